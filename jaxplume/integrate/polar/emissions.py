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

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.polar.grid import DEGREES, MODE_BLOCK, RING_STEP, RINGS, Zone, ring_polynomials
from jaxplume.integrate.polar.prototypes import WIDTHS_AWAY, Prototype, Prototypes

BINS_PER_MODE = 3
_GRID_CELLS = 2**22
"""A block of rows has about this many numbers on its grid."""

_GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


class _Segments(NamedTuple):
    """Parts of links, from `start` to `end` [m] as counted from the foot of the perpendicular."""

    pairs: Pairs
    start: np.ndarray
    end: np.ndarray
    share: np.ndarray

    def take(self, index: np.ndarray) -> "_Segments":
        return _Segments(self.pairs.take(index), self.start[index], self.end[index], self.share[index])


class _Nodes(NamedTuple):
    """Quadrature points. `ring` and `bin` are positions on the grid, and `weight` has one for each prototype."""

    row: np.ndarray
    ring: np.ndarray
    bin: np.ndarray
    link: np.ndarray
    weight: np.ndarray


def prototypes_for(network: Network, zone: Zone, pairs: Pairs, wind_kink: float | None, stretch: float) -> Prototypes:
    """The prototypes for these pairs, which must be those that reach into the zone."""
    links = np.flatnonzero(np.bincount(pairs.link))
    roads, sloping = network.roads, bool(network.sloping[links].any())
    height = roads.height[links]
    seen = Prototype(
        height=np.concatenate([height, roads.height2[links]]) if sloping else height,
        sigma_z0=roads.sigma_z0[links],
        z=network.receptors.z[np.flatnonzero(np.bincount(pairs.receptor))],
        width=_resolved_width(network, zone)[links],
        heading=None,
    )
    return Prototypes(zone, seen, sloping, wind_kink, stretch)


def _resolved_width(network: Network, zone: Zone) -> np.ndarray:
    """Each road's width, or 0 if the zone is so far away that spreading it sideways will do."""
    return np.where(network.roads.width * WIDTHS_AWAY > zone.inner, network.roads.width, 0.0)


def emission_series(network: Network, zone: Zone, pairs: Pairs, prototypes: Prototypes) -> tuple[np.ndarray, Array]:
    """The rows of the result that the zone adds to, and their series [g/s/m], which are linear in emissions.

    The series have the axes (prototype, tile, row, column). A column is a cosine or sine, a mode and
    a degree within the tile. Rows are padded with zeros to fill the last block.
    """
    segments = _segments(network, zone, pairs)
    rows, place = np.unique(network.rows(segments.pairs), return_inverse=True)
    order = np.argsort(place, kind="stable")
    bins = BINS_PER_MODE * zone.modes
    block = min(max(_GRID_CELLS // (bins * RINGS * prototypes.count), 1), 64)
    edges = np.searchsorted(place[order], np.arange(0, len(rows) + block, block))
    strength = network.strength()
    blocks = []
    for low, high in pairwise(edges):
        chosen = order[low:high]
        grid = jnp.zeros((block, bins + 3, RINGS, prototypes.count))
        for nodes in _nodes(network, zone, segments.take(chosen), place[chosen] % block, prototypes):
            grid = _spread(grid, nodes, strength)
        blocks.append(_fourier_series(grid, zone.modes))
    return rows, jnp.concatenate(blocks, axis=2)


def _segments(network: Network, zone: Zone, pairs: Pairs) -> _Segments:
    """The parts of links inside the zone, on either side of the foot.

    A far road's width is put in as two lines, half a width to each side of the axis. They have the same
    variance across the wind as the model's sigma_y0.
    """
    first, last = -pairs.foot, network.length[pairs.link] - pairs.foot
    near, far = (np.sqrt(np.maximum(radius**2 - pairs.across**2, 0)) for radius in (zone.inner, zone.outer))
    start = np.concatenate([np.maximum(first, -far), np.maximum(first, near)])
    end = np.concatenate([np.minimum(last, -near), np.minimum(last, far)])
    kept = np.flatnonzero(end > start)
    segments = _Segments(pairs.take(kept % len(first)), start[kept], end[kept], np.ones(len(kept)))

    shift = (network.roads.width - _resolved_width(network, zone))[segments.pairs.link] / 2
    wide = np.flatnonzero(shift)
    if not len(wide):
        return segments
    both = segments.take(np.concatenate([np.arange(len(shift)), wide]))
    shift = np.concatenate([shift, -shift[wide]])
    return both._replace(pairs=both.pairs._replace(across=both.pairs.across + shift), share=np.where(shift, 0.5, 1.0))


def _nodes(
    network: Network, zone: Zone, segments: _Segments, row: np.ndarray, prototypes: Prototypes
) -> Iterator[_Nodes]:
    """Two Gauss points in each step that is short in bearing and in ln r, in chunks of one size."""
    pairs, length = segments.pairs, segments.end - segments.start
    nearest = np.sqrt(np.minimum(segments.start**2, segments.end**2) + pairs.across**2)
    turn = np.abs(pairs.across) / nearest * zone.modes / 3
    steps = np.ceil(length / nearest * np.maximum(turn, 1 / RING_STEP)).astype(np.int64)
    owners = np.repeat(np.arange(len(steps)), steps)
    within = np.arange(len(owners)) - np.repeat(np.cumsum(steps) - steps, steps)
    step_length, heading = length / steps, np.arctan2(network.east, network.north)
    width, bins = _resolved_width(network, zone), BINS_PER_MODE * zone.modes

    size = max(2**14 // prototypes.count, 256)
    for low in range(0, len(owners), size):
        owner = np.repeat(owners[low : low + size], 2)
        link, across, step = pairs.link[owner], pairs.across[owner], step_length[owner]
        along = segments.start[owner] + step * (within[low : low + size, None] + _GAUSS_NODES).ravel()
        radius = np.sqrt(along**2 + across**2)
        bearing = heading[link] - np.arctan2(across, along)
        weight = (segments.share[owner] * step / (2 * radius))[:, None]
        if prototypes.count > 1:
            links = Prototype(
                height=network.roads.height[link] + network.slope[link] * (along + pairs.foot[owner]),
                sigma_z0=network.roads.sigma_z0[link],
                z=network.receptors.z[pairs.receptor[owner]],
                width=width[link],
                heading=heading[link],
            )
            weight = weight * prototypes.weights(links)
        turns = bearing / (2 * np.pi)
        ring, bin_ = np.log(radius / zone.inner) / RING_STEP, (turns - np.floor(turns)) * bins
        columns = (row[owner], ring, bin_, link, weight)
        spare = 2 * size - len(owner)
        yield _Nodes(*(np.pad(c, [(0, spare)] + [(0, 0)] * (c.ndim - 1)) if spare else c for c in columns))


@partial(jax.jit, donate_argnums=0)
def _spread(grid: Array, nodes: _Nodes, strength: Array) -> Array:
    """Add points to a grid with the axes (row, bin, ring, prototype). Bin 0 is one step before north."""
    ring = jnp.clip(jnp.floor(nodes.ring) - 1, 0, RINGS - 4)
    bin_ = jnp.minimum(jnp.floor(nodes.bin), grid.shape[1] - 4)
    r, b = nodes.ring - ring, nodes.bin - bin_
    lagrange = [
        (1 - r) * (r - 2) * (r - 3),
        3 * r * (r - 2) * (r - 3),
        3 * r * (1 - r) * (r - 3),
        r * (r - 1) * (r - 2),
    ]
    spline = [(1 - b) ** 3, 4 - 3 * b**2 * (2 - b), 4 - 3 * (1 - b) ** 2 * (1 + b), b**3]
    weight = strength[nodes.link, None] * nodes.weight / 36
    updates = jnp.einsum("bn,rn,np->nbrp", jnp.stack(spline), jnp.stack(lagrange), weight, precision="highest")
    corner = jnp.stack([part.astype(jnp.int32) for part in (nodes.row, bin_, ring)], axis=-1)
    layout = jax.lax.ScatterDimensionNumbers((1, 2, 3), (0,), (0, 1, 2))
    return jax.lax.scatter_add(grid, corner, updates, layout, mode="promise_in_bounds")


@partial(jax.jit, static_argnames="modes")
def _fourier_series(grid: Array, modes: int) -> Array:
    rows, bins, count = grid.shape[0], grid.shape[1] - 3, grid.shape[3]
    basis = jnp.asarray(ring_polynomials(), grid.dtype)
    by_degree = jnp.einsum("dr,nbrp->pndb", basis, grid, precision="highest")
    wrapped = by_degree[..., 1:-2].at[..., -1].add(by_degree[..., 0]).at[..., :2].add(by_degree[..., -2:])
    series = jnp.fft.rfft(wrapped)[..., :modes]
    sharpening = jnp.asarray(np.sinc(np.arange(modes) / bins) ** -4, grid.dtype)
    parts = jnp.stack([series.real, -series.imag], axis=2) * sharpening
    tiles = jnp.concatenate([parts[..., DEGREES:, :MODE_BLOCK], parts[..., :DEGREES, :]], axis=-1)
    tiles = tiles.reshape(count, rows, 2, DEGREES, -1, MODE_BLOCK).transpose(0, 4, 1, 2, 5, 3)
    return tiles.reshape(count, -1, rows, 2 * MODE_BLOCK * DEGREES)
