"""Work whose rows are hours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxplume.execution.workload import BLOCK_SECONDS, ReceptorBlock, Workload
from jaxplume.integrate.matrices.modes import alike_first
from jaxplume.integrate.scenes.aermod import table_seconds
from jaxplume.integrate.scenes.plan import ScenePlan
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.integrate.scenes.zoning import telling_distance
from jaxplume.job.hours import averaged
from jaxplume.job.job import Job
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.site import Roads
from jaxplume.runtime.devices import in_threads, local_devices, on_all_devices, sharded
from jaxplume.runtime.loops import hours_in_block
from jaxplume.runtime.pytree import as_floats

MOST_SUMS = 32
"""With more profiles of time factors, their sums take longer than the hours."""

_TABLE_SHARE = 0.15
"""The most of a block's time that should go to the links' own tables."""


class HourWorkload(Workload):
    """Concentrations with the axes (hour, receptor, group). If `summed`, a block's hours are added into one row."""

    def __init__(self, job: Job, summed: bool, in_order: bool = False) -> None:
        self.job, self._summed, self.order = job, summed, np.flatnonzero(job.good)
        self.atlas, rows = job.atlas(final=True) if summed else None, len(job.usable_rows()[0])
        self._cut(rows if self.atlas else hours_in_block(rows))
        if not in_order and job.method == "fast" and isinstance(job.sources, Roads) and len(self.order) > self.step:
            distance = telling_distance(job.sources, job.receptors)
            people = 0.0 if job.sources.urban_population is None else np.median(job.sources.urban_population)
            model = job.model.for_roads(people) if isinstance(job.model, Aermod) else job.model
            order = np.asarray(alike_first(*as_floats((model, job.met[job.hours.first], distance))))
            self.order = order[job.good[order]]
        self.row_values = 1 if summed else len(job.sources.groups)
        self._profiles, self._followed = job.profiles()

    def plan(self, part: ReceptorBlock) -> ScenePlan:
        return self.job.plan(part.receptors, self._summed, atlas=self.atlas, final=True)

    def begin(self, order: np.ndarray | None, limit: int, speed: float) -> None:
        """Where quadrature takes every link, even one receptor may need shorter blocks.

        So do links with tables of their own. Each part computes those again, and fewer hours allow larger parts.
        """
        super().begin(order, limit, speed)
        job, most = self.job, float(self._size)
        if job.method != "fast":
            most = speed * BLOCK_SECONDS / self.plan(ReceptorBlock(0, 1, 1)).hour_seconds()
        if isinstance(job.model, Aermod) and isinstance(job.sources, Roads):
            tables = table_seconds(job.sources, job.receptors)
            most = min(most, max(speed * BLOCK_SECONDS * _TABLE_SHARE / tables, 16)) if tables else most
        if most < self._size:
            self._cut(2 ** (max(int(most), 1).bit_length() - 1))

    def _cut(self, size: int) -> None:
        counts = self.job.hours.counts[self.job.good]
        self._size = max(size, int(counts.max()))
        self.step = self._size * len(counts) // int(counts.sum())

    def values(self, scene: Scene, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All blocks have one shape, to compile once."""
        model = as_floats(self.job.model)
        devices = 1 if scene.prefers_python(model) else len(local_devices())
        counts = self.job.hours.counts
        each = max(-(-int(counts[self.order].sum()) // devices), int(counts.max()))
        size = self._size if devices == 1 else devices * min(self._size, each)
        shared = on_all_devices((scene, model)) if devices > 1 else (scene, model)

        def block(hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            periods, owner = (np.pad(own, (0, size - len(own)), mode="edge") for own in self.job.hours.within(hours))
            shares = (np.arange(size) < counts[hours].sum()) / counts[owner]
            split = as_floats(
                (self.job.met[periods], self._profiles[owner] * shares[:, None] if self._summed else None)
            )
            return self._fetched(hours, (sharded(_block) if devices > 1 else _block)(shared, split))

        # One block's small steps leave cores idle, and so does storing its result.
        width = 1 if devices > 1 or scene.prefers_python(model) else 2
        yield from in_threads(block, _filling(rows, counts[rows], size), width)

    def _fetched(self, hours: np.ndarray, computed: Array) -> tuple[np.ndarray, np.ndarray]:
        values = np.asarray(computed)
        if self._summed:
            sums = values.reshape(-1, self._profiles.shape[1], *values.shape[1:]).sum(axis=0)
            return hours, np.take_along_axis(sums, self._followed[None, None], axis=0)
        counts = self.job.hours.counts[hours]
        values, activity = averaged(values[: counts.sum()], counts), self.job.activity
        return hours, values if activity is None else values * activity[hours, None].astype(values.dtype)


def _filling(hours: np.ndarray, counts: np.ndarray, size: int) -> list[np.ndarray]:
    """Runs of whole `hours`, each with at most `size` rows of weather."""
    reached, cuts = np.r_[0, np.cumsum(counts)], [0]
    while cuts[-1] < len(hours):
        cuts.append(int(np.searchsorted(reached, reached[cuts[-1]] + size, "right")) - 1)
    return np.split(hours, cuts[1:-1])


def _block(shared: tuple[Scene, Any], split: tuple[Any, Array | None]) -> Array:
    """Each hour, or with factors on the hours their sums."""
    (scene, model), (met, factors) = shared, split
    return scene.concentration(model, met) if factors is None else scene.mean(model, met, len(met) * factors.T)
