"""Stacks with known inputs, where Python can spare most of the work.

Each hour goes only through the model that applies to it. For one stack, hour and receptor height, the costly part
depends on distance alone, so `fast` takes it from a table in ln x. The model has jumps and kinks in distance;
values near one are found by the table's fourth differences, and are computed in full.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.wind_table import cubic_weights
from jaxplume.physics.aermod.hours import Hours
from jaxplume.physics.aermod.model import Aermod, StackHours, blend, column_of
from jaxplume.physics.aermod.profiles import profile_table
from jaxplume.physics.model import Spot
from jaxplume.physics.plume import MIN_DISTANCE, held_radius
from jaxplume.runtime.devices import with_settings
from jaxplume.runtime.pytree import Numbers

_NODES = 160
_AT_ONCE = 8192
_TOLERANCE = 1.5e-3
_NEGLIGIBLE = 1e-13
"""No relative accuracy is asked of a C/Q below this [s/m3]."""

_SIDEWAYS = 30
"""The table starts at the least radius divided by this. Nearer to a right angle, the coherent plume is 0."""


class _Parts(NamedTuple):
    """What the concentration needs of a `Section`."""

    mixed: Array
    sigma_y: Array
    penetrated: Array
    penetrated_sigma_y: Array
    meander_weight: Array


def stack_chunks(model: Aermod, hours: Hours, spots: Spot, real: np.ndarray, tabulate: bool) -> Iterator[np.ndarray]:
    """`_one_stack` for each chunk along the first axis. Its steps are small, so two threads keep the cores busy."""

    @with_settings
    def chunk(index: int) -> np.ndarray:
        return _one_stack(model, hours, jax.tree.map(itemgetter(index), spots), real[index], tabulate)

    with ThreadPoolExecutor(2) as pool:
        for first in range(0, len(real), 12):
            yield from pool.map(chunk, range(first, min(first + 12, len(real))))


def _one_stack(model: Aermod, hours: Hours, spots: Spot, real: np.ndarray, tabulate: bool) -> np.ndarray:
    """C/Q [s/m3] with the axes (pair, hour), for `spots` of one stack. Only the `real` ones are computed."""
    first = jax.tree.map(itemgetter(0), spots)
    stack, profiles = _prepare(model, hours, first)
    sections = partial(_sections, model, stack, profiles, first)
    count = len(hours.bearing)
    values, wanted = np.zeros((len(real), count), spots.z.dtype), np.repeat(real[:, None], count, axis=1)
    levels = np.column_stack([0 * spots.z if own is None else own for own in (spots.z, spots.terrain, spots.hill)])
    kinds, kind = np.unique(levels, axis=0, return_inverse=True)
    for index in np.flatnonzero(np.bincount(kind.ravel(), real) > _NODES) if tabulate else ():
        alike = real & (kind.ravel() == index)
        radius = np.maximum(np.hypot(spots.east, spots.north)[alike], MIN_DISTANCE)
        start = np.log(max(radius.min() / _SIDEWAYS, MIN_DISTANCE))
        step = (np.log(radius.max()) - start + 0.01) / (_NODES - 5)
        hour, node = np.indices((count, _NODES)).reshape(2, -1)
        table = sections(hour, np.exp(start + step * (node - 2)), np.broadcast_to(kinds[index], (len(hour), 3)))
        found, doubtful = map(np.asarray, _looked_up(table, start, step, hours.bearing, spots.east, spots.north))
        values[alike], wanted[alike] = found[alike], doubtful[alike]

    pair, hour = np.nonzero(wanted)
    if len(pair):
        bearing, east, north = np.asarray(hours.bearing)[hour], spots.east[pair], spots.north[pair]
        x, y = east * np.sin(bearing) + north * np.cos(bearing), north * np.sin(bearing) - east * np.cos(bearing)
        ahead, radial = np.flatnonzero(x >= MIN_DISTANCE), np.arange(len(pair))
        needed, downwind = np.r_[radial, ahead], radial.copy()
        both = sections(hour[needed], np.r_[np.maximum(np.hypot(x, y), MIN_DISTANCE), x[ahead]], levels[pair[needed]])
        downwind[ahead] = np.arange(len(pair), len(needed))
        along, around = (jax.tree.map(itemgetter(rows), both) for rows in (downwind, radial))
        values[pair, hour] = _in_blocks(_blended, along, around, x, y)
    return values


@jax.jit
def _prepare(model: Aermod, hours: Hours, spot: Spot) -> tuple[StackHours, Array]:
    table = profile_table(hours, spot.terrain is not None)
    return model.stack_hours(
        hours, column_of(table, jnp.arange(len(hours.bearing), dtype=jnp.int32), hours, spot.elevation), spot
    ), table


def _sections(
    model: Aermod,
    stack: StackHours,
    table: Array,
    spot: Spot,
    hour: np.ndarray,
    distance: np.ndarray,
    levels: np.ndarray,
) -> _Parts:
    """At each `distance` in its `hour`, for a receptor whose z, terrain and hill are its row of `levels`."""
    result, mixed = np.empty((len(_Parts._fields), len(hour)), table.dtype), np.asarray(stack.mixed)[hour]
    columns = hour.astype(np.int32), *(part.astype(table.dtype) for part in (distance, *levels.T))
    for regime, chosen in (("mixed", mixed), ("stable", ~mixed)):
        if chosen.any():
            compute = partial(_section, model, stack, table, spot, regime=regime)
            result[:, chosen] = _in_blocks(compute, *(column[chosen] for column in columns))
    return _Parts(*result)


def _in_blocks(function: Numbers, *arguments: Numbers) -> np.ndarray:
    """An elementwise `function` of flat arrays, in blocks of one size, so that it compiles once."""
    count = len(jax.tree.leaves(arguments)[0])
    padded = jax.tree.map(
        lambda leaf: np.pad(leaf, (0, -count % _AT_ONCE), mode="edge").reshape(-1, _AT_ONCE), arguments
    )
    results = [function(*jax.tree.map(itemgetter(block), padded)) for block in range(-(-count // _AT_ONCE))]
    return np.concatenate([np.asarray(result) for result in results], axis=-1)[..., :count]


@partial(jax.jit, static_argnames="regime")
def _section(
    model: Aermod,
    stack: StackHours,
    table: Array,
    spot: Spot,
    hour: Array,
    distance: Array,
    z: Array,
    terrain: Array,
    hill: Array,
    regime: Literal["mixed", "stable"],
) -> _Parts:
    spot = spot.replace(z=z) if spot.terrain is None else spot.replace(z=z, terrain=terrain, hill=hill)
    stack = jax.tree.map(lambda leaf: leaf.at[hour].get(mode="promise_in_bounds", wrap_negative_indices=False), stack)
    found = model.section(stack, column_of(table, hour, stack.hours, spot.elevation), spot, distance, regime)
    return _Parts(
        found.direct + found.indirect, found.sigma_y, found.penetrated, found.penetrated_sigma_y, found.meander_weight
    )


@jax.jit
def _blended(along: _Parts, around: _Parts, x: Array, y: Array) -> Array:
    mixed = blend(along.mixed, along.sigma_y, around.mixed, around.meander_weight, x, y)
    return mixed + blend(along.penetrated, along.penetrated_sigma_y, around.penetrated, around.meander_weight, x, y)


@jax.jit
def _looked_up(
    table: _Parts, start: float, step: float, bearing: Array, east: Array, north: Array
) -> tuple[Array, Array]:
    """C/Q by cubics in the logarithms, and whether its error may be above the tolerance."""
    count, intervals = len(bearing), _NODES - 5
    logs = jnp.log(jnp.stack([*table, table.mixed + table.penetrated]) + 1e-30).reshape(-1, count, _NODES)
    # A jump shifts a cubic by at most a fifth of the larger of the two fourth differences around it.
    fourth = jnp.abs(jnp.diff(logs, 4))
    bounds = jnp.maximum(fourth[..., :-1], fourth[..., 1:]) / 5
    rows = jnp.stack([*(logs[:4, :, 1 + k : 1 + k + intervals] for k in range(4)), bounds[:4]], axis=-1)
    rows, sin, cos = rows.transpose(1, 2, 0, 3).reshape(count * intervals, -1), jnp.sin(bearing), jnp.cos(bearing)

    def nodes_at(distance: Array) -> tuple[Array, tuple[Array, ...]]:
        return cubic_weights((jnp.log(distance) - start) / step, intervals)

    # The radius is the same in all hours, so its look-ups are matrix products.
    interval, weights = nodes_at(held_radius(east, north)[:, None])
    cubics = sum(jnp.where(jnp.arange(_NODES) == interval + 1 + k, part, 0.0) for k, part in enumerate(weights))
    radial = jnp.exp(jnp.einsum("pn,qhn->pqh", cubics, logs[4:], precision="highest"))
    radial_errors = bounds[4:].transpose(2, 0, 1)[interval[:, 0]]

    def tile(receptors: tuple[Array, ...]) -> tuple[Array, Array]:
        east, north, (weight, around), (weight_error, around_error) = receptors
        x, y, zero = east * sin + north * cos, north * sin - east * cos, jnp.zeros_like(sin)
        interval, weights = nodes_at(jnp.maximum(x, MIN_DISTANCE))
        index = interval + intervals * jnp.arange(count, dtype=jnp.int32)
        near = rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False).T
        total = blend(zero, zero + 1, around, weight, x, y)
        error = total * _grown(around_error + weight_error)
        for first in (0, 10):  # The mixed layer's sources, and the penetrated one.
            strength, sigma_y = (
                jnp.exp(sum(w * near[at + k] for k, w in enumerate(weights))) for at in (first, first + 5)
            )
            coherent = blend(strength, sigma_y, zero, zero, x, y)
            total += (1 - weight) * coherent
            error += coherent * (
                _grown(near[first + 4] + near[first + 9] * (1 + (y / sigma_y) ** 2)) + weight * weight_error
            )
        return jnp.maximum(total, 0.0), ~(error <= _TOLERANCE * (total + _NEGLIGIBLE))

    return jax.lax.map(tile, (east, north, radial, radial_errors), batch_size=16)


def _grown(log_error: Array) -> Array:
    """The relative error that goes with an error in the logarithm."""
    return jnp.exp(jnp.minimum(log_error, 30.0)) - 1
