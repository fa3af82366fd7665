"""Work whose rows are hours."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxplume.execution.workload import BLOCK_SECONDS, ReceptorBlock, Workload
from jaxplume.integrate.part import HOURS_AT_ONCE, hours_in_block
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.integrate.scenes.ways import ByDirection, Convolution
from jaxplume.job.hours import averaged
from jaxplume.job.job import Job
from jaxplume.runtime.devices import in_threads, local_devices, on_each_device
from jaxplume.runtime.pytree import as_floats

MOST_SUMS = 32
"""With more profiles of time factors, their sums take longer than the hours."""

_TABLE_HOURS = 9216
"""A table takes a whole year at once, so that each of its directions serves many hours."""

_SHARED_PART = 0.15
"""The most of a block's time that should go to work which every block of receptors does again."""


class HourWorkload(Workload):
    """Concentrations with the axes (hour, receptor, group). If `summed`, a block's hours are added into one row."""

    def __init__(self, job: Job, summed: bool) -> None:
        self.job = job
        self.plan = job.plan(summed)
        self.order = np.flatnonzero(job.good)
        self.row_values = 1 if summed else len(job.sources.groups)
        self._summed = summed
        self._profiles, self._followed = job.profiles()

    def begin(self, order: np.ndarray | None, limit: int, rate: float) -> None:
        """Blocks are shorter where one receptor would take too long, or where much work is shared among receptors."""
        super().begin(order, limit, rate)
        counts = self.job.hours.counts[self.job.good]
        size = int(counts.sum())
        if not self.plan.uses(Convolution):
            size = hours_in_block(size, _TABLE_HOURS if self.plan.uses(ByDirection) else HOURS_AT_ONCE)
            cost = self.plan.cost
            most = rate * BLOCK_SECONDS / max(cost.hour, cost.shared / _SHARED_PART)
            size = size if size <= most else 2 ** (max(int(most), 1).bit_length() - 1)
        self._size = max(size, int(counts.max()))
        self.step = self._size * len(counts) // int(counts.sum())

    def prepared(self, part: ReceptorBlock) -> list[Scene]:
        """The devices share out the receptors."""
        receptors = self.job.receptors[part.receptors]
        edges = np.unique(np.linspace(0, len(receptors), len(local_devices()) + 1).astype(int))
        return on_each_device(lambda ends: self.plan.scene(receptors[slice(*ends)]).fixed(), [*pairwise(edges)])

    def values(self, scenes: list[Scene], rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All blocks have one shape, to compile once."""
        job = self.job
        counts = job.hours.counts

        def block(hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            periods, owner = (np.pad(own, (0, self._size - len(own)), mode="edge") for own in job.hours.within(hours))
            shares = (np.arange(self._size) < counts[hours].sum()) / counts[owner]
            inputs = job.model, job.met[periods], self._profiles[owner].T * shares if self._summed else None
            found = on_each_device(lambda scene: np.asarray(scene.completed(*as_floats(inputs))), scenes)
            values = found[0] if len(found) == 1 else np.concatenate(found, axis=1)
            return hours, self._reported(hours, np.maximum(values, 0))

        # One block's small loops leave a core idle, and so does storing its result.
        return in_threads(block, _filling(rows, counts[rows], self._size), 2)

    def _reported(self, hours: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self._summed:
            return np.take_along_axis(values, self._followed[None, None], axis=0)
        counts = self.job.hours.counts[hours]
        values = averaged(values[: counts.sum()], counts)
        activity = self.job.activity
        return values if activity is None else values * activity[hours, None].astype(values.dtype)


def _filling(hours: np.ndarray, counts: np.ndarray, size: int) -> list[np.ndarray]:
    """Runs of whole `hours`, each with at most `size` rows of weather."""
    reached, cuts = np.r_[0, np.cumsum(counts)], [0]
    while cuts[-1] < len(hours):
        cuts.append(int(np.searchsorted(reached, reached[cuts[-1]] + size, "right")) - 1)
    return np.split(hours, cuts[1:-1])
