"""A job cut into blocks of receptors and of hours that fit a fixed amount of memory."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batching import HOURS_AT_ONCE, even_size
from jaxplume.integrate.plan import Outline, Plan, evaluate_hours, prepare
from jaxplume.physics.model import Model, PlumeModel
from jaxplume.physics.pytree import as_floats
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.physics.weather import Weather

_PAIRS = 2**22
_ROWS = 2**15
_PLAN_NUMBERS = 2**27


def receptor_blocks(
    model: Model,
    sources: Sources,
    receptors: Receptors,
    method: str,
    met: Weather,
    hours: np.ndarray,
    rows: int,
    summed: bool,
) -> Iterator[Plan]:
    """Plans for one run of receptors after another. Each has at most `rows` receptors times groups."""
    size = max(min(_PAIRS // len(sources), min(rows, _ROWS) // len(sources.groups)), 1)
    start = 0
    while start < len(receptors):
        count = even_size(len(receptors) - start, size)
        outline = Outline(model, sources, receptors[start : start + count], method, len(hours), summed)
        if outline.size > _PLAN_NUMBERS and count > 1:
            size = max(int(0.9 * count * _PLAN_NUMBERS / outline.size), 1)
        else:
            yield outline.build() if start else _built_while_compiling(outline, model, met, hours, summed)
            start += count


def _built_while_compiling(outline: Outline, model: Model, met: Weather, hours: np.ndarray, summed: bool) -> Plan:
    """Spreading the emissions and tracing each keep only one core busy, so they go side by side."""
    rehearsal, double = outline.rehearsal(), jax.dtypes.canonicalize_dtype(float) == np.float64
    if rehearsal is None:
        return outline.build()

    def build() -> Plan:
        with jax.enable_x64(double):  # The caller's setting does not reach another thread.
            return outline.build()

    with ThreadPoolExecutor(1) as pool:
        plan = pool.submit(build)
        next(hour_blocks(rehearsal, model, met, hours[: even_size(len(hours), HOURS_AT_ONCE)], summed))
        return plan.result()


def hour_blocks(
    plan: Plan, model: Model, met: Weather, hours: np.ndarray, summed: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some of the `hours` at a time, and their concentrations. All blocks have one shape, to compile once.

    Narrow plumes need more Fourier modes than wide ones, so alike hours go together.
    If `summed`, the concentrations of a block are added into one row.
    """
    size, model = even_size(len(hours), HOURS_AT_ONCE), as_floats(model)
    air, _ = prepare(model, as_floats(met))
    if plan.matrices and size < len(hours):
        hours = hours[np.argsort(np.asarray(_opening(model, air))[hours], kind="stable")]
    air, waiting = jax.device_get(air), None
    for start in range(0, len(hours), size):
        block = hours[start : start + size]
        padded = itemgetter(np.pad(block, (0, size - len(block)), mode="edge"))
        mix = as_floats(np.arange(size)[:, None] < len(block)) if summed else None
        started = block, evaluate_hours(plan, model, jax.device_put(jax.tree.map(padded, air)), mix)
        if waiting:  # Store one block while the device computes the next.
            yield waiting[0], np.asarray(waiting[1])[: len(waiting[0])]
        waiting = started
    if waiting:
        yield waiting[0], np.asarray(waiting[1])[: len(waiting[0])]


@jax.jit
def _opening(model: PlumeModel, air: SurfaceLayer) -> Array:
    """Roughly sigma_y [m] far from a source."""
    distance, wind = jnp.asarray(1e4), 2 * air.sigma_v + 6 * air.wind_scale
    growth = jnp.minimum(model.vertical_spread(distance, wind, air), 0.8 * air.mixing_height)
    return model.lateral_spread(distance, wind, growth, air)
