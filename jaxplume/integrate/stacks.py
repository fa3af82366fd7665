"""Stacks with known inputs, where Python can spare most of the work.

Each hour goes only through the model that applies to it. For one stack, hour and receptor height, the costly part
depends on distance alone, so `fast` takes it from a table in ln x. The model has jumps and kinks in distance;
values near one are found by the table's fourth differences, and are computed in full.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.wind_table import cubic_weights
from jaxplume.physics.aermod.column import Column
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.model import Aermod, StackHours, blend, surroundings
from jaxplume.physics.model import Spot
from jaxplume.physics.plume import MIN_DISTANCE, held_radius
from jaxplume.runtime.devices import with_settings
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import Floats

_NODES = 160
"""A table has so many distances. It pays only if more receptors than that share it."""

_INTERVALS = _NODES - 5
"""A table serves so many intervals. Two more nodes at either end give the fourth differences."""

_TOLERANCE = 1.5e-3
"""A value from the table is computed in full if its relative error may be above this."""

_NEGLIGIBLE = 1e-13
"""No relative accuracy is asked of a C/Q below this [s/m3]."""

_SIDEWAYS = 30
"""The table starts at the least radius divided by this. Nearer to a right angle, the coherent plume is 0."""

_VALUES_AT_ONCE = 8192
"""Sections are computed in blocks of this one size, which fit in a CPU's caches and compile once."""

_RECEPTORS_AT_ONCE = 16
"""So many receptors look up the table together, in all hours."""

_CHUNKS_AT_ONCE = 12
"""The threads get so many chunks at a time, which bounds the results that wait in memory."""


class _SectionTerms(NamedTuple):
    """What the concentration needs of a `Section`. `mixed` is the sum of its direct and its indirect source."""

    mixed: Array
    sigma_y: Array
    penetrated: Array
    penetrated_sigma_y: Array
    meander_weight: Array


class _PreparedStack(NamedTuple):
    """One stack in all hours. It is that of the `spot`, and `profiles` is its `profile_table`."""

    model: Aermod
    spot: Spot
    by_hour: StackHours
    profiles: Array


def stack_chunks(
    model: Aermod, hours: ScreenedHours, spots: Spot, real: np.ndarray, tabulate: bool
) -> Iterator[np.ndarray]:
    """`_one_stack` for each chunk along the first axis. Its steps are small, so two threads keep the cores busy."""

    @with_settings
    def chunk(index: int) -> np.ndarray:
        return _one_stack(model, hours, row_of(spots, index), real[index], tabulate)

    with ThreadPoolExecutor(2) as pool:
        for first in range(0, len(real), _CHUNKS_AT_ONCE):
            yield from pool.map(chunk, range(first, min(first + _CHUNKS_AT_ONCE, len(real))))


def _one_stack(model: Aermod, hours: ScreenedHours, spots: Spot, real: np.ndarray, tabulate: bool) -> np.ndarray:
    """C/Q [s/m3] with the axes (pair, hour), for `spots` of one stack. Only the `real` ones are computed."""
    first_spot = row_of(spots, 0)
    stack = _PreparedStack(model, first_spot, *_prepare(model, hours, first_spot))
    values = np.zeros((len(real), len(hours.bearing)), spots.z.dtype)
    lacking = np.repeat(real[:, None], len(hours.bearing), axis=1)
    heights = np.column_stack([0 * spots.z if part is None else part for part in (spots.z, spots.terrain, spots.hill)])
    if tabulate:
        distinct_heights, kind = np.unique(heights, axis=0, return_inverse=True)
        for crowded in np.flatnonzero(np.bincount(kind.ravel(), real) > _NODES):
            alike = real & (kind.ravel() == crowded)
            found, doubtful = _from_table(stack, stack.by_hour.bearing, spots, alike, distinct_heights[crowded])
            values[alike] = found[alike]
            lacking[alike] = doubtful[alike]
    pair, hour = np.nonzero(lacking)
    if len(pair):
        bearing = np.asarray(stack.by_hour.bearing)[hour]
        x = spots.east[pair] * np.sin(bearing) + spots.north[pair] * np.cos(bearing)
        y = spots.north[pair] * np.sin(bearing) - spots.east[pair] * np.cos(bearing)
        values[pair, hour] = _in_full(stack, hour, x, y, heights[pair])
    return values


def _from_table(
    stack: _PreparedStack, bearing: Array, spots: Spot, alike: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The results of `_looked_up`. They hold for the spots that are `alike` in having these `heights`."""
    radius = np.maximum(np.hypot(spots.east, spots.north)[alike], MIN_DISTANCE)
    start = np.log(max(radius.min() / _SIDEWAYS, MIN_DISTANCE))
    step = (np.log(radius.max()) - start + 0.01) / _INTERVALS
    hour, node = np.indices((len(bearing), _NODES)).reshape(2, -1)
    table = _sections(stack, hour, np.exp(start + step * (node - 2)), np.broadcast_to(heights, (len(hour), 3)))
    found, doubtful = _looked_up(table, start, step, bearing, spots.east, spots.north)
    return np.asarray(found), np.asarray(doubtful)


def _in_full(stack: _PreparedStack, hour: np.ndarray, x: np.ndarray, y: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """C/Q [s/m3] at each `x` and `y` [m] in its `hour`, from sections at the radius and, downwind, at x."""
    every = np.arange(len(hour))
    downwind = np.flatnonzero(x >= MIN_DISTANCE)
    served = np.concatenate([every, downwind])
    distance = np.concatenate([np.maximum(np.hypot(x, y), MIN_DISTANCE), x[downwind]])
    sections = _sections(stack, hour[served], distance, heights[served])
    # Upwind the coherent plume is 0, so any section can stand in for that at x.
    at_x = every.copy()
    at_x[downwind] = np.arange(len(every), len(served))
    return _by_blocks(_blended, row_of(sections, at_x), row_of(sections, every), x, y)


@jax.jit
def _prepare(model: Aermod, hours: ScreenedHours, spot: Spot) -> tuple[StackHours, Array]:
    hours, profiles = surroundings(hours, spot)
    return model.stack_hours(hours, Column.of(profiles, hours, spot.elevation), spot), profiles


def _sections(stack: _PreparedStack, hour: np.ndarray, distance: np.ndarray, heights: np.ndarray) -> _SectionTerms:
    """The plume at each `distance` [m] in its `hour`. Each row of `heights` is a receptor's z, terrain and hill [m]."""
    dtype = stack.profiles.dtype
    terms = np.empty((len(_SectionTerms._fields), len(hour)), dtype)
    mixed = np.asarray(stack.by_hour.mixed)[hour]
    columns = [hour.astype(np.int32), distance.astype(dtype), *heights.T.astype(dtype)]
    for regime, chosen in (("mixed", mixed), ("stable", ~mixed)):
        if chosen.any():
            compute = partial(_section, stack, regime=regime)
            terms[:, chosen] = _by_blocks(compute, *(column[chosen] for column in columns))
    return _SectionTerms(*terms)


def _by_blocks(function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    """An elementwise `function` of pytrees of flat arrays, in blocks of one size, so that it compiles once."""
    count = len(jax.tree.leaves(arguments)[0])

    def in_blocks(leaf: np.ndarray) -> np.ndarray:
        return np.pad(leaf, (0, -count % _VALUES_AT_ONCE), mode="edge").reshape(-1, _VALUES_AT_ONCE)

    blocks = jax.tree.map(in_blocks, arguments)
    results = [function(*row_of(blocks, block)) for block in range(-(-count // _VALUES_AT_ONCE))]
    return np.concatenate([np.asarray(result) for result in results], axis=-1)[..., :count]


@partial(jax.jit, static_argnames="regime")
def _section(
    stack: _PreparedStack,
    hour: Array,
    distance: Array,
    z: Array,
    terrain: Array,
    hill: Array,
    regime: Literal["mixed", "stable"],
) -> _SectionTerms:
    """`_sections` for one block, whose hours are all of one `regime`."""
    spot = stack.spot.replace(z=z)
    if spot.terrain is not None:
        spot = spot.replace(terrain=terrain, hill=hill)

    def in_its_hour(leaf: Array) -> Array:
        return leaf.at[hour].get(mode="promise_in_bounds", wrap_negative_indices=False)

    by_element = jax.tree.map(in_its_hour, stack.by_hour)
    column = Column.of(stack.profiles, by_element.hours, spot.elevation, hour)
    found = stack.model.section(by_element, column, spot, distance, regime)
    return _SectionTerms(
        found.direct + found.indirect, found.sigma_y, found.penetrated, found.penetrated_sigma_y, found.meander_weight
    )


@jax.jit
def _blended(along: _SectionTerms, around: _SectionTerms, x: Array, y: Array) -> Array:
    mixed = blend(along.mixed, along.sigma_y, around.mixed, around.meander_weight, x, y)
    return mixed + blend(along.penetrated, along.penetrated_sigma_y, around.penetrated, around.meander_weight, x, y)


@jax.jit
def _looked_up(
    table: _SectionTerms, start: Floats, step: Floats, bearing: Array, east: Array, north: Array
) -> tuple[Array, Array]:
    """C/Q [s/m3] by cubics in the logarithms, and whether its error may be above the tolerance.

    Both have the axes (pair, hour). The table's first interval begins at the `start`, and each is a `step` in ln x.
    """
    hours = len(bearing)
    # The first four terms are needed at x. Meander's weight and the sum of all sources are needed at the radius.
    logs = jnp.log(jnp.stack([*table, table.mixed + table.penetrated]) + 1e-30).reshape(-1, hours, _NODES)
    # A jump shifts a cubic by at most a fifth of the larger of the two fourth differences around it.
    fourth_differences = jnp.abs(jnp.diff(logs, 4))
    bounds = jnp.maximum(fourth_differences[..., :-1], fourth_differences[..., 1:]) / 5
    # One row holds an interval of an hour: for each of the four terms, the cubic's four nodes and its bound.
    cubic_nodes = [logs[:4, :, 1 + node : 1 + node + _INTERVALS] for node in range(4)]
    rows = jnp.stack([*cubic_nodes, bounds[:4]], axis=-1).transpose(1, 2, 0, 3).reshape(hours * _INTERVALS, -1)
    sin = jnp.sin(bearing)
    cos = jnp.cos(bearing)

    def cubic_at(distance: Array) -> tuple[Array, tuple[Array, ...]]:
        return cubic_weights((jnp.log(distance) - start) / step, _INTERVALS)

    # The radius is the same in all hours, so its look-ups are matrix products.
    interval, weights = cubic_at(held_radius(east, north)[:, None])
    by_node = sum(
        jnp.where(jnp.arange(_NODES) == interval + 1 + node, weight, 0.0) for node, weight in enumerate(weights)
    )
    at_radius = jnp.exp(jnp.einsum("pn,qhn->pqh", by_node, logs[4:], precision="highest"))
    bounds_at_radius = bounds[4:].transpose(2, 0, 1)[interval[:, 0]]

    def of_receptor(receptor: tuple[Array, ...]) -> tuple[Array, Array]:
        east, north, (meander_weight, around), (weight_bound, around_bound) = receptor
        x = east * sin + north * cos
        y = north * sin - east * cos
        interval, weights = cubic_at(jnp.maximum(x, MIN_DISTANCE))
        index = interval + _INTERVALS * jnp.arange(hours, dtype=jnp.int32)
        row = rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False).T

        def value_and_bound(name: str) -> tuple[Array, Array]:
            first = 5 * _SectionTerms._fields.index(name)
            return jnp.exp(sum(weight * row[first + node] for node, weight in enumerate(weights))), row[first + 4]

        zero = jnp.zeros_like(sin)
        total = blend(zero, zero + 1, around, meander_weight, x, y)
        error = total * _relative_error(around_bound + weight_bound)
        for source, spread in (("mixed", "sigma_y"), ("penetrated", "penetrated_sigma_y")):
            along, along_bound = value_and_bound(source)
            sigma_y, sigma_y_bound = value_and_bound(spread)
            coherent = blend(along, sigma_y, zero, zero, x, y)
            total += (1 - meander_weight) * coherent
            coherent_bound = along_bound + sigma_y_bound * (1 + (y / sigma_y) ** 2)
            error += coherent * (_relative_error(coherent_bound) + meander_weight * weight_bound)
        return jnp.maximum(total, 0.0), ~(error <= _TOLERANCE * (total + _NEGLIGIBLE))

    return jax.lax.map(of_receptor, (east, north, at_radius, bounds_at_radius), batch_size=_RECEPTORS_AT_ONCE)


def _relative_error(log_error: Array) -> Array:
    """The relative error that goes with an error in the logarithm."""
    return jnp.exp(jnp.minimum(log_error, 30.0)) - 1
