"""Work whose rows are hours."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batching import hours_in_block
from jaxplume.integrate.devices import in_threads, local_devices, on_all_devices, sharded, with_settings
from jaxplume.integrate.evaluation import evaluate_hours, prepare
from jaxplume.integrate.geometry import localise
from jaxplume.integrate.plan import Outline, Plan
from jaxplume.integrate.steps import step
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.pytree import as_floats
from jaxplume.physics.site import Receptors, Roads
from jaxplume.physics.stack.model import Aermod
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.study.job import Job
from jaxplume.study.work import Part, Work


class HourWork(Work):
    """Concentrations with the axes (hour, receptor, group). If `summed`, a block's hours are added into one row."""

    def __init__(self, job: Job, summed: bool, in_order: bool = False) -> None:
        self.job, self._summed = job, summed
        self._air = jax.device_get(prepare(*as_floats((job.model, job.met)))[0])
        self.order = np.flatnonzero(job.good) if in_order else alike_hours(job, self._air)
        self.step = hours_in_block(len(self.order))
        self.row_values = 1 if summed else len(job.sources.groups)
        self._profiles, self._followed = job.profiles()

    def outline(self, part: Part) -> Outline:
        return self.job.outline(part.receptors, self._summed, varied=False)

    def first_plan(self, outline: Outline) -> Plan:
        """Spreading the emissions and tracing each keep only one core busy, so they go side by side."""
        rehearsal = outline.rehearsal() if self._devices() == 1 else None
        if rehearsal is None:
            return outline.build()
        with ThreadPoolExecutor(1) as pool:
            plan = pool.submit(with_settings(outline.build))
            next(self.values(rehearsal, self.order[: self.step]))
            return plan.result()

    def values(self, plan: Plan, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All blocks have one shape, to compile once."""
        devices, model = self._devices(), as_floats(self.job.model)
        size = self.step if devices == 1 else devices * min(self.step, -(-len(self.order) // devices))
        shared = on_all_devices((plan, model)) if devices > 1 else (plan, model)

        def block(hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            padded = np.pad(hours, (0, size - len(hours)), mode="edge")
            mix = as_floats(self._profiles[padded] * (np.arange(size)[:, None] < len(hours))) if self._summed else None
            split = jax.device_put(jax.tree.map(itemgetter(padded), self._air)), mix
            return self._fetched(hours, (sharded(_block) if devices > 1 else _block)(shared, split))

        # One block's small steps leave cores idle, and so does storing its result. Stacks have threads of their own.
        width = 1 if devices > 1 or isinstance(model, Aermod) else 2
        yield from in_threads(block, np.split(rows, range(size, len(rows), size)), width)

    def _devices(self) -> int:
        """Python drives the tables of stacks, which no other device can share."""
        return 1 if isinstance(self.job.model, Aermod) and self.job.method == "fast" else len(local_devices())

    def _fetched(self, hours: np.ndarray, computed: Array) -> tuple[np.ndarray, np.ndarray]:
        values = np.asarray(computed)
        if self._summed:
            sums = values.reshape(-1, self._profiles.shape[1], *values.shape[1:]).sum(axis=0)
            return hours, np.take_along_axis(sums, self._followed[None, None], axis=0)
        values, activity = values[: len(hours)], self.job.activity
        return hours, values if activity is None else values * activity[hours, None].astype(values.dtype)


def _block(shared: tuple[Plan, Any], split: tuple[Any, Array | None]) -> Array:
    return evaluate_hours(*shared, *split)


def alike_hours(job: Job, air: Any = None) -> np.ndarray:
    """The usable hours. Narrow plumes need more Fourier modes than wide ones, so alike hours go together."""
    hours, model = np.flatnonzero(job.good), as_floats(job.model)
    if job.method != "fast" or not isinstance(job.sources, Roads) or len(hours) < 64:
        return hours
    air = prepare(model, as_floats(job.met))[0] if air is None else air
    spread = _far_spread(model, air, as_floats(_reach(job.sources, job.receptors)))
    return hours[np.argsort(np.asarray(spread)[hours], kind="stable")]


def _reach(roads: Roads, receptors: Receptors) -> float:
    """About the farthest that a receptor is from a road [m]."""
    _, links, homes = localise(roads, receptors)
    assert isinstance(links, Roads)
    sides = [(np.append(links.x1, links.x2), homes.x), (np.append(links.y1, links.y2), homes.y)]
    return math.hypot(*(max(ends.max() - at.min(), at.max() - ends.min(), 1.0) for ends, at in sides))


@step
def _far_spread(model: PlumeModel, air: SurfaceLayer, distance: Array) -> Array:
    """Roughly sigma_y [m] at a `distance` [m] far from a source."""
    wind = 2 * air.sigma_v + 6 * air.wind_scale
    growth = jnp.minimum(model.vertical_spread(distance, wind, air), 0.8 * air.mixing_height)
    return model.lateral_spread(distance, wind, growth, air)
