"""The emissions of a zone around each receptor, as a Fourier series in bearing on each ring.

Quadrature points along the links are spread by cubic Lagrange weights in ln r, and by cubic B-splines onto
fine bins of bearing. After an FFT the splines' blur is divided out, as in a non-uniform FFT.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.devices import in_threads
from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.polar.grid import DEGREES, MODE_BLOCK, RING_STEP, RINGS, Zone, ring_polynomials
from jaxplume.integrate.polar.prototypes import Prototype, Prototypes, resolved_width
from jaxplume.integrate.steps import step
from jaxplume.physics.pytree import is_traced

BINS_PER_MODE = 3
_GRID_CELLS = 2**22
"""A block of rows has about this many numbers on its grid."""

_GAUSS_NODES = 0.5 + np.array([[-0.5], [0.5]]) / math.sqrt(3)


class _Segments(NamedTuple):
    """Parts of links, from `start` to `end` [m] as counted from the foot of the perpendicular."""

    pairs: Pairs
    start: np.ndarray
    end: np.ndarray
    share: np.ndarray
    row: np.ndarray

    def take(self, index: np.ndarray) -> "_Segments":
        return _Segments(self.pairs.take(index), *(column[index] for column in self[1:]))


class _Nodes(NamedTuple):
    """Quadrature points. `ring` and `bin` are positions on the grid, and `weight` has one for each prototype."""

    row: np.ndarray
    ring: np.ndarray
    bin: np.ndarray
    link: np.ndarray
    weight: np.ndarray


def emission_series(network: Network, zone: Zone, pairs: Pairs, prototypes: Prototypes) -> tuple[np.ndarray, Array]:
    """The rows of the result that the zone adds to, and their series [g/s/m], which are linear in emissions.

    The series have the axes (prototype, tile, row, column). A column is a cosine or sine, a mode and
    a degree within the tile. Rows are padded with zeros to fill the last block.
    """
    used = np.bincount(row := network.rows(pairs)) > 0
    rows, place = np.flatnonzero(used), (np.cumsum(used) - 1)[row]
    order, bins = np.argsort(place, kind="stable"), BINS_PER_MODE * zone.modes
    size = min(max(_GRID_CELLS // (bins * RINGS * prototypes.total), 1), 64)
    edges, strength = np.searchsorted(place[order], np.arange(0, len(rows) + size, size)), network.strength()

    def block(ends: tuple[int, int]) -> Array:
        chosen, grid = order[slice(*ends)], _zeros((prototypes.total, size, RINGS, bins + 3))
        segments = _segments(network, zone, pairs.take(chosen), place[chosen] % size)
        for nodes in _nodes(network, zone, segments, prototypes):
            grid = _spread(grid, nodes, strength)
        return _fourier_series(grid, zone.modes)

    series = _zeros((prototypes.total, zone.tiles, size * (len(edges) - 1), RINGS * MODE_BLOCK))
    blocks = map(block, pairwise(edges)) if is_traced(strength, series) else in_threads(block, pairwise(edges), 2)
    for index, values in enumerate(blocks):
        series = _with_rows(series, values, index * size)
    return rows, series


@partial(step, static="shape")
def _zeros(shape: tuple[int, ...]) -> Array:
    return jnp.zeros(shape)


@partial(step, donated=True)
def _with_rows(series: Array, rows: Array, first: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(series, rows, first, axis=2)


def _segments(network: Network, zone: Zone, pairs: Pairs, row: np.ndarray) -> _Segments:
    """The parts of links inside the zone, on either side of the foot.

    A far road's width is put in as two lines, half a width to each side of the axis. They have the same
    variance across the wind as the model's sigma_y0.
    """
    first, last = -pairs.foot, network.length[pairs.link] - pairs.foot
    near, far = (np.sqrt(np.maximum(radius**2 - pairs.across**2, 0)) for radius in (zone.inner, zone.outer))
    start = np.concatenate([np.maximum(first, -far), np.maximum(first, near)])
    end = np.concatenate([np.minimum(last, -near), np.minimum(last, far)])
    kept = np.flatnonzero(end > start)
    owner = np.where(kept < len(first), kept, kept - len(first))
    segments = _Segments(pairs.take(owner), start[kept], end[kept], np.ones(len(kept)), row[owner])

    shift = (network.roads.width - resolved_width(network, zone))[segments.pairs.link] / 2
    wide = np.flatnonzero(shift)
    if not len(wide):
        return segments
    both = segments.take(np.concatenate([np.arange(len(shift)), wide]))
    shift = np.concatenate([shift, -shift[wide]])
    return both._replace(pairs=both.pairs._replace(across=both.pairs.across + shift), share=np.where(shift, 0.5, 1.0))


def _nodes(network: Network, zone: Zone, segments: _Segments, prototypes: Prototypes) -> Iterator[_Nodes]:
    """Two Gauss points in each step that is short in bearing and in ln r, in chunks of one size."""
    pairs, length, dtype = segments.pairs, segments.end - segments.start, jax.dtypes.canonicalize_dtype(float)
    nearest = np.sqrt(np.minimum(segments.start**2, segments.end**2) + pairs.across**2)
    turn = np.abs(pairs.across) / nearest * zone.modes / 3
    steps = np.ceil(length / nearest * np.maximum(turn, 1 / RING_STEP)).astype(np.int64)
    owners = np.repeat(np.arange(len(steps)), steps)
    within = (np.arange(len(owners)) - np.repeat(np.cumsum(steps) - steps, steps)).astype(dtype)
    heading, width = np.arctan2(network.east, network.north), resolved_width(network, zone)
    columns = np.array([segments.start, length / steps, pairs.across, heading[pairs.link], segments.share], dtype)
    indices, bins = np.array([segments.row, pairs.link], np.int32), BINS_PER_MODE * zone.modes

    size = max(2**13 // math.isqrt(prototypes.total), 256)
    for low in range(0, len(owners), size):
        real = np.arange(low, low + size) < len(owners)
        picked = np.minimum(np.arange(low, low + size), len(owners) - 1)
        owner = owners[picked]
        (start, stride, across, facing, share), (row, link) = columns.take(owner, 1), indices.take(owner, 1)
        along = start + stride * (within[picked] + _GAUSS_NODES.astype(dtype))
        radius = np.sqrt(along**2 + across**2)
        weight = (real * share * stride / (2 * radius)).reshape(-1, 1)
        if prototypes.total > 1:
            links = Prototype(
                height=network.roads.height[link] + network.slope[link] * (along + pairs.foot[owner]),
                sigma_z0=network.roads.sigma_z0[link],
                z=network.receptors.z[pairs.receptor[owner]],
                width=width[link],
                heading=facing,
            )
            weight = weight * prototypes.weights(_flat(links, along.shape), np.tile(link, 2)).astype(dtype)
        turns = (facing - np.arctan2(across, along)) / (2 * np.pi) - 1 / bins
        ring, bin_ = np.log(radius / zone.inner) / RING_STEP, (turns - np.floor(turns)) * bins
        yield _Nodes(np.tile(row, 2), ring.ravel(), bin_.ravel(), np.tile(link, 2), weight)


def _flat(links: Prototype, shape: tuple[int, ...]) -> Prototype:
    return jax.tree.map(lambda values: np.broadcast_to(values, shape).ravel(), links)


@partial(step, donated=True)
def _spread(grid: Array, nodes: _Nodes, strength: Array) -> Array:
    """Add points to a grid with the axes (prototype, row, ring, bin). Each covers four bins, from its own on."""
    ring = jnp.clip(jnp.floor(nodes.ring) - 1, 0, RINGS - 4)
    bin_ = jnp.minimum(jnp.floor(nodes.bin), grid.shape[3] - 4)
    r, b = nodes.ring - ring, nodes.bin - bin_
    lagrange = [
        (1 - r) * (r - 2) * (r - 3),
        3 * r * (r - 2) * (r - 3),
        3 * r * (1 - r) * (r - 3),
        r * (r - 1) * (r - 2),
    ]
    spline = [(1 - b) ** 3, 4 - 3 * b**2 * (2 - b), 4 - 3 * (1 - b) ** 2 * (1 + b), b**3]
    weight = strength[nodes.link, None] * nodes.weight / 36
    updates = weight[:, :, None, None] * jnp.stack(lagrange, 1)[:, None, :, None] * jnp.stack(spline, 1)[:, None, None]
    corner = jnp.stack([part.astype(jnp.int32) for part in (nodes.row, ring, bin_)], axis=-1)
    layout = jax.lax.ScatterDimensionNumbers((1, 2, 3), (1,), (1, 2, 3))
    return jax.lax.scatter_add(grid, corner, updates, layout, mode="promise_in_bounds")


@partial(step, static="modes")
def _fourier_series(grid: Array, modes: int) -> Array:
    (count, rows), bins = grid.shape[:2], grid.shape[3] - 3
    basis = jnp.broadcast_to(jnp.asarray(ring_polynomials(), grid.dtype), (count, rows, RINGS, RINGS))
    wrapped = grid[..., :bins] + jnp.pad(grid[..., bins:], [(0, 0)] * 3 + [(0, bins - 3)])
    series = jnp.fft.rfft(wrapped)[..., :modes]
    sharpening = jnp.asarray(np.sinc(np.arange(modes) / bins) ** -4, grid.dtype)
    parts = jnp.stack(
        [jnp.matmul(basis, part * sharpening, precision="highest") for part in (series.real, -series.imag)], 2
    )
    tiles = jnp.concatenate([parts[..., DEGREES:, :MODE_BLOCK], parts[..., :DEGREES, :]], axis=-1)
    # The modes of a block go in the order of `block_modes`.
    tiles = tiles.reshape(count, rows, 2, DEGREES, -1, MODE_BLOCK // 2, 2).transpose(0, 4, 1, 2, 6, 5, 3)
    return tiles.reshape(count, -1, rows, 2 * MODE_BLOCK * DEGREES)
