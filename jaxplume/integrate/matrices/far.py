"""The polar basis, for parts of links whose width is small beside their distance, and for all meander.

The emissions on each ring are a Fourier series in bearing. Points along the links are spread by cubic Lagrange weights
in ln r, and by cubic B-splines onto fine bins of bearing. After an FFT the splines' blur is divided out, as in a
non-uniform FFT. Each hour's unit plume is evaluated on the same rings in the wind's frame, and turned into the map's.

Tile 0 has the third group of degrees for the first block of modes. Then each block has a tile for either other group.
Hours are the last axis in every step, so that all loops vectorise.
"""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.matrices.grid import (
    COLUMNS,
    DEGREES,
    MAX_MODES,
    MODE_BLOCK,
    RATIO,
    RING_STEP,
    RINGS,
    TILES,
    Links,
    Rings,
    Stretches,
    block_modes,
    degree_shares,
    judged,
    ring_polynomials,
    smooth_step,
)
from jaxplume.integrate.matrices.modes import last_mode
from jaxplume.integrate.wind_table import WindTable, lagrange_weights
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE, has_meander, has_plume, plume_term
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import at_hand, fold, when, zeros
from jaxplume.runtime.pytree import Numbers, Pytree
from jaxplume.runtime.steps import step

BINS_PER_MODE = 3

_TAPER = 0.15
_ANGLES = 56
_NODES = 48
_GRID_CELLS = 2**20


def layout(modes: int, prototypes: int) -> tuple[tuple[int, ...], tuple[int, int]]:
    """The shapes of the grid of a block of rows, (prototype, row, ring, bin), and of a chunk of stretches."""
    row = RINGS, BINS_PER_MODE * modes + 3
    rows = min(max(_GRID_CELLS // (prototypes * math.prod(row)), 1), 32)
    return (prototypes, rows, *row), (1, 4096)


@partial(step, donated=True)
def spread(grid: Array, chunk: Stretches, links: Links, inner: Array, _: None) -> Array:
    """Add two Gauss points of each stretch to a grid. A point covers four bins, from its own on."""
    row, link, middle, length, across, aside, weight = (jnp.concatenate([each[0], each[0]]) for each in chunk)
    side = jnp.asarray(np.repeat([-1, 1], chunk.row.size), length.dtype)
    along, across = middle + side * length / math.sqrt(12), across + side * aside
    radius, bins = jnp.sqrt(along**2 + across**2), grid.shape[3] - 3
    turns = (links.heading[link] - jnp.arctan2(across, along)) / (2 * np.pi) - 1 / bins
    r, b = jnp.log(radius / inner) / RING_STEP, (turns - jnp.floor(turns)) * bins
    ring, bin_ = jnp.clip(jnp.floor(r) - 1, 0, RINGS - 4), jnp.minimum(jnp.floor(b), bins - 1)
    b -= bin_
    spline = jnp.stack([(1 - b) ** 3, 4 - 3 * b**2 * (2 - b), 4 - 3 * (1 - b) ** 2 * (1 + b), b**3], axis=1)
    rings = jnp.stack(lagrange_weights(r - ring, 4), axis=1) * (links.emission[link] / (12 * radius))[:, None]
    updates = weight[:, :, None, None] * rings[:, None, :, None] * spline[:, None, None]
    corner = jnp.stack([row, ring.astype(row.dtype), bin_.astype(row.dtype)], axis=1)
    axes = jax.lax.ScatterDimensionNumbers((1, 2, 3), (1,), (1, 2, 3))
    return jax.lax.scatter_add(grid, corner, updates, axes, mode="promise_in_bounds")


@step
def series(grid: Array) -> Array:
    """The emissions [g/s/m] on a grid, with the axes (prototype, tile, row, column)."""
    (count, rows), bins = grid.shape[:2], grid.shape[3] - 3
    wrapped = grid[..., :bins] + jnp.pad(grid[..., bins:], [(0, 0)] * 3 + [(0, bins - 3)])
    modes = np.arange(0, bins // BINS_PER_MODE, MODE_BLOCK)[:, None] + block_modes()
    found = jnp.fft.rfft(wrapped)[..., : modes.size].reshape(count, rows, RINGS, -1, MODE_BLOCK // 2, 2)
    sharpening = jnp.asarray(np.sinc(modes / bins) ** -4, grid.dtype).reshape(-1, 2, MODE_BLOCK // 2)
    found = found.swapaxes(-1, -2) * sharpening  # The modes of a block go in the order of `block_modes`.
    parts = jnp.stack([found.real, -found.imag], axis=2).reshape(count, rows, 2, RINGS, -1)
    basis = jnp.broadcast_to(jnp.asarray(ring_polynomials(), grid.dtype), (count, rows, 2, RINGS, RINGS))
    pairs = (basis[..., 2 * DEGREES : 3 * DEGREES, :], parts[..., :MODE_BLOCK]), (basis[..., : 2 * DEGREES, :], parts)
    tiles = [jnp.matmul(*pair, precision="highest") for pair in pairs]
    tiles = [each.reshape(count, rows, 2, each.shape[3] // DEGREES, DEGREES, -1, MODE_BLOCK) for each in tiles]
    return jnp.concatenate([each.transpose(0, 5, 3, 1, 2, 4, 6).reshape(count, -1, rows, COLUMNS) for each in tiles], 1)


class Kernel(Pytree):
    """One prototype's r C/Q [s/m2] in the wind's frame.

    Attributes:
        even, odd: What those modes see, with the axes (group of degrees, degree, angle, hour). The plume is zero behind
            the source and the meander is as ahead. So odd modes see the plume, and even ones twice the meander too.
        shares: Of each group, in each hour.
        last_mode: Where each hour's series has faded to zero. So an hour is the same beside any others.
        needed: Whether any hour has something in each tile.
    """

    even: Array
    odd: Array
    shares: Array
    last_mode: Array
    needed: Array


@step
def kernel(model: PlumeModel, air: SurfaceLayer, table: WindTable, z: Array, rings: Rings) -> Kernel:
    """For a receptor at the height `z` [m]: the values at `_angles()`, as polynomials across the rings.

    The state is taken at a few distances, the first of which are the rings, and is interpolated between them.
    """
    nodes, matrix = (jnp.asarray(each, z.dtype) for each in _state_nodes())
    state, radius = table.state_at(model, air, jnp.maximum(rings.inner * nodes, MIN_DISTANCE)), rings.radii[:, None]
    on_rings = jax.tree.map(lambda leaf: leaf[RINGS - 1 :: -1], state)
    if model.weighs_by_radius:
        state = state.replace(meander_weight=0 * state.wind)
    peak, sharpness, weight = (
        jnp.matmul(matrix, each, precision="highest").reshape(RINGS, _ANGLES, -1)
        for each in (plume_term(state, 0.0, z), 0.5 / state.sigma_y**2, state.meander_weight)
    )
    aside = radius * jnp.asarray(np.sin(_angles())[:, None], z.dtype)
    plume = has_plume(model) * rings.plume * radius * peak * jnp.exp(-(aside**2) * jnp.abs(sharpness))
    if model.weighs_by_radius:
        weight += on_rings.meander_weight[:, None]
        plume *= 1 - weight
    meander = has_meander(model) * on_rings.crosswind_integral(z)[:, None] / np.pi * weight
    basis = jnp.asarray(ring_polynomials()[: 3 * DEGREES], z.dtype)
    even, odd = (
        jnp.matmul(basis, each.reshape(RINGS, -1), precision="highest").reshape(3, DEGREES, _ANGLES, -1)
        for each in (plume + meander, plume)
    )
    last = last_mode(*jax.lax.stop_gradient((on_rings, rings.radii, weight[0, -1], rings)))
    shares, (block, group) = degree_shares(judged(model, on_rings), z, rings), _place(np.arange(TILES))
    needed = jnp.any((MODE_BLOCK * block[:, None] < last) & (shares[group] > 0), axis=1)
    return Kernel(even, odd, shares, last, needed)


def _place(tile: Numbers) -> tuple[Numbers, Numbers]:
    """Its block of modes and its group of degrees."""
    return (tile > 0) * ((tile - 1) // 2), (tile - 1) % 2 + (tile == 0)


@step
def columns(kernel: Kernel, turns: Array, tile: Array) -> Array:
    """A tile with the axes (column, hour). `turns` are `phases`."""
    block, group = _place(tile)
    transform = jnp.asarray(_cosine_transform(), turns.dtype)[block]
    transform = jnp.broadcast_to(transform, (DEGREES, *transform.shape))
    cosines = jnp.matmul(transform, jnp.stack([kernel.even[group], kernel.odd[group]], 1), precision="highest")
    faded = _faded(kernel, turns, block) * kernel.shares[group]
    return (faded[:, None] * cosines.reshape(DEGREES, MODE_BLOCK, -1)).reshape(COLUMNS, -1)


def sums(kernel: Kernel, turns: Array, mix: Array) -> Array:
    """All tiles, summed over the hours by a `mix`, with the axes (tile, column, sum)."""

    def add_block(found: Array, block: tuple[Numbers, Numbers]) -> Array:
        return when(block[1], lambda own: _with_block(own, kernel, turns, mix, block[0]), found)

    found, needed = _with_block(zeros((TILES, COLUMNS, mix.shape[1])), kernel, turns, mix, 0), at_hand(kernel.needed)
    further = np.arange(1, TILES // 2, dtype=np.int32), needed[3::2]
    return when(needed[3], lambda own: fold(add_block, own, further), found)


@partial(step, donated=True)
def _with_block(found: Array, kernel: Kernel, turns: Array, mix: Array, block: Array) -> Array:
    """The hours are summed first, which leaves little for the cosine transform."""
    faded, parts = _faded(kernel, turns, block).reshape(2, 2, MODE_BLOCK // 2, 1, -1), []
    for parity, degrees in enumerate((kernel.even, kernel.odd)):
        pair = degrees * kernel.shares[:, None, None], faded[:, parity] * mix.T
        summed = jnp.einsum("ah,mh->am", *(each.reshape(-1, len(mix)) for each in pair), precision="highest")
        transform = jnp.asarray(_cosine_transform(), turns.dtype)[block, parity].T
        transform = jnp.tile(jnp.repeat(transform, mix.shape[1], axis=1), 2)
        # Few axes here: under `vmap`, a sum over one of seven crashes the CPU backend of JAX 0.10.
        cosines = (summed.reshape(-1, *transform.shape) * transform).sum(axis=1)
        parts.append(cosines.reshape(3, DEGREES, 2, MODE_BLOCK // 2, -1))
    tiles = jnp.stack(parts, axis=3).swapaxes(1, 2).reshape(3, COLUMNS, -1)
    found = jax.lax.dynamic_update_slice_in_dim(found, tiles[:2], 1 + 2 * block, axis=0)
    return found.at[0].add(jnp.where(block == 0, tiles[2], 0.0))


def _faded(kernel: Kernel, turns: Array, block: Array) -> Array:
    mode = (block * MODE_BLOCK + block_modes()).astype(turns.dtype)[:, None]
    return turns[block] * smooth_step((1 - mode / kernel.last_mode) / _TAPER)


@cache
def _state_nodes() -> tuple[np.ndarray, np.ndarray]:
    """Distances over a zone's inner radius, and cubics from them to x at each ring and angle.

    They fall in the rings' steps, and then ever faster. The last is 0, for the right angle.
    """
    number = np.linspace(0, _NODES - 2, 64 * (_NODES - 2) + 1)
    depth = RING_STEP * number + 0.005 * np.maximum(number - 20, 0) ** 2
    wanted = RING_STEP * np.arange(RINGS)[::-1, None] - np.log(np.cos(_angles()[:-1]))
    matrix = np.pad(_local_polynomials(np.interp(wanted, depth, number), _NODES - 1, 4), [(0, 0), (0, 1), (0, 1)])
    matrix[:, -1, -1] = 1
    return np.append(RATIO * np.exp(-depth[::64]), 0)[:, None], matrix.reshape(-1, _NODES)


def _local_polynomials(position: np.ndarray, count: int, stencil: int) -> np.ndarray:
    """The weights on `count` nodes, along a new last axis, of the polynomial through the `stencil` nearest ones."""
    first = np.clip(position.astype(int) - (stencil // 2 - 1), 0, count - stencil)
    matrix, weights = np.zeros((*position.shape, count)), np.stack(lagrange_weights(position - first, stencil), axis=-1)
    np.put_along_axis(matrix, first[..., None] + np.arange(stencil), weights, axis=-1)
    return matrix


def _position(angle: np.ndarray) -> np.ndarray:
    """Even steps of this crowd the angles at the plume's axis, and a little at a right angle to it."""
    angle = np.append([0, np.pi / 2], angle)
    low, high, *_ = stretched = np.arcsinh(angle / 0.005) - 0.45 * np.arcsinh((np.pi / 2 - angle) / 0.01)
    return (stretched[2:] - low) / (high - low) * (_ANGLES - 1)


@cache
def _angles() -> np.ndarray:
    """From the wind, up to a right angle [radians], at which the kernel is evaluated."""
    fine = np.linspace(0, np.pi / 2, 2**16)
    return np.interp(np.arange(_ANGLES), _position(fine), fine)


@cache
def _cosine_transform() -> np.ndarray:
    """From a kernel at `_angles()` to its cosine series, with the axes (block, even or odd, mode, angle).

    The kernel is taken as zero behind the source, and between the angles as a local polynomial through 8 of them.
    """
    steps = 4 * MAX_MODES
    basis = _local_polynomials(_position(np.linspace(0, np.pi / 2, steps + 1)), _ANGLES, 8)
    basis[[0, -1]] /= 2  # the trapezoidal rule
    ahead = np.fft.rfft(basis, 4 * steps, axis=0)[:MAX_MODES].real / steps
    ahead[0] /= 2
    return ahead.reshape(-1, MODE_BLOCK, _ANGLES)[:, block_modes()].reshape(-1, 2, MODE_BLOCK // 2, _ANGLES)
