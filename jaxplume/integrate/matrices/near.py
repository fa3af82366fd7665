r"""The basis for the plume near a road, which holds the road's width exactly and knows no weather.

The plume is $A(x)\,G(y; \sqrt{(s x)^2 + \sigma_{y0}^2})$. Weather and constants enter only through its strength A and
its opening s, which depend on the distance x along the wind. So in a zone of x it is a sum of the functions

$$P_d(\ln x)\; G(y; \sqrt{(s_k x)^2 + \sigma_{y0}^2}),$$

with polynomials P and fixed openings $s_k$. Their integrals along the links are taken once for each wind
direction, and stored as Fourier series. An hour then needs the coupled state on the zone's rings alone.

A tile holds the lower half of a block of modes, for two openings and one of two groups of degrees. Only very narrow
plumes have anything in the upper half, which is the last tile. There a wider plume is the narrowest one, blurred in
direction.

AERMOD weighs meander at the radius R, and not at x. The difference is taken as $g_1(x) t + g_2(x) t^2$, with
$t = \ln[(R + c) / (x + c)]$. Each order has layers of its own, which need few prototypes, and in most hours no tile.
"""

import math
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.matrices.grid import (
    COLUMNS,
    DEGREES,
    MODE_BLOCK,
    RATIO,
    RINGS,
    TILES,
    Links,
    Rings,
    Stretches,
    degree_shares,
    judged,
    ring_polynomials,
    smooth_step,
)
from jaxplume.integrate.matrices.modes import MODES_PER_OPENING
from jaxplume.integrate.wind_table import WindTable, lagrange_weights
from jaxplume.physics.coupling import PlumeState
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE, StateAt, has_plume, held_radius
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import at_hand, pick, when
from jaxplume.runtime.pytree import Numbers, Pytree
from jaxplume.runtime.steps import step

_OPENINGS = TILES - 1
_NARROWEST, _WIDEST = 0.032, 2.5
_STENCIL = 6
_SHARP = 0.066
"""Wider plumes have next to nothing in the upper modes."""

_BLUNT = 0.11
"""Wider ones need half of the lower modes, if their meander is round and so covers the ripple."""

_DEGREES = 2 * DEGREES
_MODES = MODE_BLOCK // 2
_FEW_MODES, _ALL_MODES = _MODES // 2, 96
"""A matrix has as many directions in half a turn as it has modes. What is downwind in one is upwind in the opposite."""

_ROWS = 4
_YOUNG = 8.0
"""c [m]. Within about this distance, the initial spread keeps meander's weight from changing."""

_NEGLIGIBLE = 0.003
"""An order fades in as it adds this share to the plume's flank."""


def _stretched(opening: Numbers, log: Numbers = np.log) -> Numbers:
    """The openings are even in this, which spares nodes for the narrowest and the widest plumes."""
    return log((opening + 0.02) / (opening + 2))


def _openings() -> np.ndarray:
    ratio = np.exp(np.linspace(_stretched(_NARROWEST), _stretched(_WIDEST), _OPENINGS))
    return (2 * ratio - 0.02) / (1 - ratio)


def modes_for(model: PlumeModel, needed: float) -> int:
    """How many modes to keep, if plumes are so narrow that the polar basis would use as many as `needed`."""
    if model.weighs_by_radius and needed < MODES_PER_OPENING / _BLUNT:
        return _FEW_MODES
    return _MODES if needed < MODES_PER_OPENING / _SHARP else _ALL_MODES


def columns_for(modes: int) -> int:
    """Of a tile of a matrix with so many `modes`."""
    return COLUMNS * min(modes, _MODES) // _MODES


def fewer(columns: Array, count: int) -> Array:
    """Those that a matrix with this `count` has, from the axes (..., column, hour)."""
    if count == COLUMNS:
        return columns
    *first, _, hours = columns.shape
    return columns.reshape(*first, -1, 2, _FEW_MODES // 2, hours)[..., 0, :, :].reshape(*first, count, hours)


def layout(modes: int, prototypes: int) -> tuple[tuple[int, ...], tuple[int, int]]:
    """The shapes of the grid of a block of rows, and of a chunk of stretches, which has a lane for each row.

    The grid's axes are (row, direction, opening, column), and a column is even or odd modes, a prototype and a degree.
    """
    return (_ROWS, modes, _OPENINGS, 2 * prototypes * _DEGREES), (_ROWS, 64)


def spread(grid: Array, chunk: Stretches, links: Links, inner: Array, orders: Array | None) -> Array:
    """Add the basis functions at the middles of some stretches. In one step, XLA would compute each factor often."""
    return _add_products(grid, *_factors(chunk, links, inner, orders, grid.shape[1]))


def _vectors(chunk: Stretches, links: Links) -> tuple[Array, Array]:
    """Those whose parts along the wind are x, y, sigma_y0 and the extents in x and y. Then the emissions [g/s]."""
    _, link, along, length, across, _, weight = chunk
    east, north = jnp.sin(links.heading[link]), jnp.cos(links.heading[link])
    ahead, left = jnp.stack([east, north], axis=1), jnp.stack([-north, east], axis=1)
    along, across, width, length = (each[:, None] for each in (along, across, links.width[link], length))
    vectors = [
        along * ahead + across * left,
        across * ahead - along * left,
        width / 2 * ahead,
        length * ahead,
        length * left,
    ]
    return jnp.stack(vectors), (links.emission[link][..., None] * weight).swapaxes(1, 2)


@partial(step, static="directions")
def _factors(chunk: Stretches, links: Links, inner: Array, orders: Array | None, directions: int) -> tuple[Array, ...]:
    """With the axes (row, direction, ..., stretch)."""
    vectors, emission = _vectors(chunk, links)
    bearing = np.pi * np.arange(directions) / directions
    wind = jnp.broadcast_to(jnp.asarray(np.c_[np.sin(bearing), np.cos(bearing)], inner.dtype), (_ROWS, directions, 2))
    x, y, sigma_y0, extent, breadth = (jnp.matmul(wind, each, precision="highest")[:, :, None] for each in vectors)
    distance, opening = jnp.maximum(jnp.abs(x), MIN_DISTANCE), jnp.asarray(_openings()[:, None], x.dtype)
    # A stretch's own breadth widens its Gaussian, so that few of them add up to a smooth line.
    sharpness = 0.5 / ((opening * distance) ** 2 + sigma_y0**2 + breadth**2 / 12)
    lateral = (1 + opening) / math.sqrt(math.pi) * jnp.sqrt(sharpness) * jnp.exp(-(y**2) * sharpness)
    place, degrees = 2 * jnp.log(distance / inner) / math.log(RATIO) - 1, jnp.zeros_like(x)
    for coefficients in np.polyfit(np.linspace(-1, 1, RINGS), ring_polynomials()[:_DEGREES].T, _DEGREES - 1):
        degrees = degrees * place + jnp.asarray(coefficients[:, None], x.dtype)
    degrees = jnp.where((distance >= inner) & (distance < RATIO * inner), degrees, 0.0)
    # The plume starts abruptly, so a stretch counts by the share of its extent that is upwind.
    side = jnp.where(np.arange(2)[:, None], jnp.clip(2 * x / (jnp.abs(extent) + 1e-6), -1.0, 1.0), 1.0)
    if orders is None:
        return lateral, degrees, side[:, :, :, None] * emission[:, None, None]
    turn, order = _turn(distance, held_radius(x, y))[:, :, None], orders[:, None]
    powers = jnp.where(order > 0, turn, 1.0) * jnp.where(order > 1, turn, 1.0)
    return lateral, degrees, side[:, :, :, None] * emission[:, None, None] * powers


def _turn(distance: Array, radius: Array) -> Array:
    """t."""
    return jnp.log((radius + _YOUNG) / (distance + _YOUNG))


def _share(model: PlumeModel, air: SurfaceLayer, table: WindTable, state: PlumeState, rings: Rings) -> Array:
    """1 - f, g_1 or g_2 on the rings. The parabola is exact on the plume's axis and at two places on its flank."""
    widths = jnp.asarray([0.8, 2.0], state.wind.dtype)[:, None, None]
    radius = jnp.sqrt(rings.radii**2 + widths**2 * (state.sigma_y**2 + rings.half_width**2))
    change, turn = state.meander_weight - table.state_at(model, air, radius).meander_weight, _turn(rings.radii, radius)

    def faded(values: Array, size: Array) -> Array:
        share = jnp.max(jnp.abs(size) / (1 - judged(model, state).meander_weight), axis=0)
        return values * smooth_step(share / _NEGLIGIBLE - 1)

    inner, outer = change / turn
    second = faded((outer - inner) / jnp.maximum(turn[1] - turn[0], 1e-6), (outer - inner) * turn[1] / 2)
    first = faded(inner - second * turn[0], change[1])
    return jnp.select([rings.order == 0, rings.order == 1], [1 - state.meander_weight, first], second)


@partial(step, donated=True)
def _add_products(grid: Array, lateral: Array, degrees: Array, emission: Array) -> Array:
    forward = (emission[..., None, :] * degrees[:, :, None, None]).reshape(*grid.shape[:2], grid.shape[3], -1)
    return grid + jnp.einsum("rakn,racn->rakc", lateral, forward, precision="highest")


@step
def series(grid: Array) -> Array:
    """The integrals [g/s/m] on a grid, with the axes (prototype, tile, row, column)."""
    grid = grid.reshape(*grid.shape[:2], _OPENINGS // 2, 2, 2, -1, 2, DEGREES)
    count = columns_for(modes := grid.shape[1])
    lower, upper = jnp.asarray(_fourier_transform(modes)[..., : modes // 2, :], grid.dtype)
    tiles = [
        jnp.einsum("cema,rakjepgd->pkgrjdcem", lower, grid, precision="highest"),
        jnp.einsum("cema,raepgd->prgdcem", upper, grid[:, :, 0, 0], precision="highest"),
    ]
    return jnp.concatenate([each.reshape(len(each), -1, _ROWS, count) for each in tiles], axis=1)


class Kernel(Pytree):
    """One prototype's weights on the basis functions [s/m2].

    Attributes:
        weights: With the axes (tile, opening and degree, hour).
        strength, opening: A and s, with the axes (ring, hour).
        needed: Whether any hour has something in each tile.
    """

    weights: Array
    strength: Array
    opening: Array
    needed: Array


@step
def kernel(model: PlumeModel, air: SurfaceLayer, table: WindTable, z: Array, rings: Rings) -> Kernel:
    """For a receptor at the height `z` [m]."""
    state = table.state_at(model, air, rings.radii)
    share = 1 - state.meander_weight if rings.order is None else _share(model, air, table, state, rings)
    strength = has_plume(model) * share * state.plume_integral(z)
    opening = jnp.clip(state.sigma_y / rings.radii, 0.9 * _NARROWEST, 1.1 * _WIDEST)
    low, high = float(_stretched(_NARROWEST)), float(_stretched(_WIDEST))
    position = (_stretched(opening, jnp.log) - low) / (high - low) * (_OPENINGS - 1)
    first = jnp.clip(jnp.floor(position) - (_STENCIL // 2 - 1), 0, _OPENINGS - _STENCIL)
    offset = jnp.arange(_OPENINGS, dtype=first.dtype)[:, None, None] - first
    shares = sum(
        jnp.where(offset == k, each, 0.0) for k, each in enumerate(lagrange_weights(position - first, _STENCIL))
    )
    weights = _fitted(shares * (strength / (1 + opening))).reshape(_OPENINGS // 2, 2, 2, DEGREES, -1)
    weights = (
        (weights * degree_shares(judged(model, state), z, rings)[:2, None])
        .swapaxes(1, 2)
        .reshape(_OPENINGS, _DEGREES, -1)
    )
    # A state that has not settled is NaN, and must reach the result.
    return Kernel(weights, strength, opening, jnp.append(jnp.any(weights != 0, axis=(1, 2)), opening.min() < _SHARP))


@step
def is_held(model: PlumeModel, air: SurfaceLayer, table: WindTable, rings: Rings) -> Array:
    """Whether each hour's plume stays among the openings that matrices with these `rings` can hold."""
    return holds(partial(table.state_at, model, air), rings)


def holds(state_at: StateAt, rings: Rings, margin: float = 1.0) -> Array:
    """`is_held` from the state itself, with a factor to spare."""
    distance = rings.reach.max() ** jnp.linspace(0, 1, RINGS, dtype=rings.reach.dtype)[:, None]
    opening = state_at(distance).sigma_y / distance
    narrowest = jnp.where(
        rings.modes.min() > _MODES, _NARROWEST, 0.85 * jnp.where(rings.modes.min() < _MODES, _BLUNT, _SHARP)
    )
    return ~jnp.any((opening < margin * narrowest) | (opening > _WIDEST / margin), axis=0)


def columns(kernel: Kernel, turns: Array, tile: Numbers) -> Array:
    """A tile with the axes (column, hour). `turns` are `phases`."""
    return pick(tile // _OPENINGS, [_lower_modes, _upper_modes], kernel, turns, tile)


def sums(kernel: Kernel, turns: Array, mix: Array) -> Array:
    """All tiles, summed over the hours by a `mix`, with the axes (tile, column, sum)."""
    upper = partial(_with_upper_sums, kernel, turns, mix)
    return when(at_hand(kernel.needed)[-1], upper, _lower_sums(kernel, turns, mix))


@step
def _lower_modes(kernel: Kernel, turns: Array, tile: Array) -> Array:
    return (kernel.weights[tile][:, None] * _half(turns, 0).reshape(2 * _MODES, -1)).reshape(COLUMNS, -1)


@step
def _lower_sums(kernel: Kernel, turns: Array, mix: Array) -> Array:
    weights = (_half(turns, 0)[:, :, None] * mix.T).reshape(-1, len(mix))
    summed = jnp.einsum("dh,mh->dm", kernel.weights.reshape(-1, len(mix)), weights, precision="highest")
    return jnp.pad(summed.reshape(_OPENINGS, COLUMNS, -1), [(0, 1), (0, 0), (0, 0)])


@step
def _upper_modes(kernel: Kernel, turns: Array, _: Numbers) -> Array:
    mode = jnp.asarray(_MODES + _modes(), turns.dtype).reshape(-1, 1, 1)
    blur = jnp.exp(-(mode**2) / 2 * (kernel.opening**2 - _NARROWEST**2)) * (kernel.opening < _SHARP)
    weights = _fitted(kernel.strength * blur / (1 + _NARROWEST)).swapaxes(0, 1)
    return (weights[:, None] * _half(turns, 1)).reshape(COLUMNS, -1)


@step
def _with_upper_sums(kernel: Kernel, turns: Array, mix: Array, found: Array) -> Array:
    return found.at[-1].set(jnp.matmul(_upper_modes(kernel, turns, 0), mix, precision="highest"))


def _half(turns: Array, half: int) -> Array:
    """Of the first block of `phases`, with the axes (cosine or sine, mode, hour)."""
    return turns[0].reshape(2, 2, 2, _MODES // 2, -1)[:, :, half].reshape(2, _MODES, -1)


def _modes() -> np.ndarray:
    """Those of the lower half, with the axes (even or odd, mode)."""
    return np.arange(_MODES).reshape(-1, 2).T


def _fitted(values: Array) -> Array:
    """From the axes (..., ring, hour) to the polynomials that fit them best, with the axes (..., degree, hour)."""
    basis = jnp.asarray(ring_polynomials()[:_DEGREES], values.dtype)
    return jnp.matmul(jnp.broadcast_to(basis, (len(values), *basis.shape)), values, precision="highest")


@cache
def _fourier_transform(directions: int) -> np.ndarray:
    """From half a turn of directions, with the axes (half, cosine or sine, even or odd, mode, direction)."""
    mode = np.stack([_modes(), _MODES + _modes()])[..., None]
    angle, scale = mode * np.pi * np.arange(directions) / directions, (mode < directions) / np.where(mode, 1, 2)
    return np.stack([np.cos(angle), np.sin(angle)], axis=1) * scale[:, None] / directions
