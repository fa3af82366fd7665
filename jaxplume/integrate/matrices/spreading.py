"""Links cut into short stretches, from which the matrix of a zone is spread. It is linear in the emissions."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.matrices import far, near
from jaxplume.integrate.matrices.grid import RATIO, RING_STEP, Links, Rings, Stretches, Zone
from jaxplume.integrate.matrices.prototypes import Prototypes
from jaxplume.integrate.matrices.ranges import Ranges, Term
from jaxplume.runtime.loops import at_hand, fold, joined, row_of, when, zeros
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static
from jaxplume.runtime.steps import driven

_NEAR_STEP = 5.8
"""A stretch of the near plume is this long, times its distance, over the number of modes."""

_RISE = 0.1
"""A stretch has one height, so a sloping one rises by at most this in asinh(height / 2 m)."""

_LINES = ((60, 1), (25, 2), (0, 4))
"""From so many widths away, a road is this many lines at Gauss-Hermite nodes, which spread as its sigma_y0 does.

A single line is a zigzag between the two sides.
"""


def basis_of(term: Term) -> ModuleType:
    """The module whose `layout`, `spread`, `series` and `kernel` serve this term."""
    return near if term == "near plume" else far


class Spreading(Pytree):
    """The geometry of one matrix, whose rows come in blocks.

    Attributes:
        chunks: With the first axes (chunk, lane, stretch).
        first, count: The chunks of each block.
        inner: The zone's radius [m].
        orders: Of each layer in the near basis, if the model has those.
        most: The largest count.
        grid: The shape of a block's grid.
    """

    chunks: Stretches
    first: Numbers
    count: Numbers
    inner: Array
    orders: Numbers
    term: Term = static()
    most: int = static()
    grid: tuple[int, ...] = static()

    @driven
    def series(self, links: Links) -> Array:
        """The matrix [g/s/m], with the axes (prototype, tile, row, column)."""
        basis, chunks = basis_of(self.term), at_hand(self.chunks)

        def add_chunk(index: Array, grid: Array) -> Array:
            return basis.spread(grid, row_of(chunks, index), links, self.inner, self.orders)

        def block(span: tuple[Array, Array]) -> Array:
            def add(grid: Array, index: Array) -> Array:
                return when(index < span[1], partial(add_chunk, span[0] + index), grid)

            return basis.series(fold(add, zeros(self.grid), np.arange(self.most, dtype=np.int32)))

        return joined(block, (self.first, self.count), axis=2)


class Candidate(NamedTuple):
    """A term in a zone that could go through a matrix, for all receptors or for those at one height."""

    term: Term
    zone: Zone
    rings: Rings
    pairs: Pairs
    prototypes: Prototypes
    row_count: int


def spreading_of(network: Network, ranges: Ranges, candidate: Candidate) -> tuple[np.ndarray, Spreading]:
    """The rows of the result that a matrix adds to, padded with one past any end, and its geometry."""
    term, zone, rings, pairs, prototypes, row_count = candidate
    grid, shape = basis_of(term).layout(rings.modes, len(prototypes.z))
    # Rows with about as many pairs share a block, which leaves little padding.
    row, size = network.rows(pairs), grid[0 if term == "near plume" else 1]
    rows = np.argsort(-np.bincount(row), kind="stable").astype(np.int32)
    place, rows = np.argsort(rows).astype(np.int32)[row], rows[:row_count]
    order = np.argsort(place, kind="stable")
    edges = np.searchsorted(place[order], np.arange(0, row_count + size, size))

    def block(ends: tuple[int, int]) -> Stretches:
        own = pairs.take(chosen := order[slice(*ends)])
        cuts = _Cuts(*map(np.concatenate, zip(*_cuts(network, ranges, candidate, own), strict=True)))
        return _in_chunks(network, own, place[chosen] % size, cuts, candidate, shape)

    blocks = list(map(block, pairwise(edges)))
    count = np.array([len(each.row) for each in blocks], np.int32)
    chunks, first = Stretches(*map(np.concatenate, zip(*blocks, strict=True))), np.cumsum(count, dtype=np.int32) - count
    found = Spreading(
        chunks, first, count, as_floats(zone.inner), rings.order, term=term, most=int(count.max()), grid=grid
    )
    return np.pad(rows, (0, -row_count % size), constant_values=np.iinfo(np.int32).max), found


class _Cuts(NamedTuple):
    """Parts of the links of some `pair`, each to be cut into so many equal `parts`, with a `share` of the emission."""

    pair: np.ndarray
    start: np.ndarray
    end: np.ndarray
    parts: np.ndarray
    share: np.ndarray
    across: np.ndarray
    aside: np.ndarray


def _cuts(network: Network, ranges: Ranges, candidate: Candidate, pairs: Pairs) -> Iterator[_Cuts]:
    """Stretches are short in bearing, ln r and height. All zones of the near plume have the same, so that they join."""
    (term, zone, rings, *_), length = candidate, network.length[pairs.link]
    radii = list(ranges.radii(term, zone, pairs))
    if term == "near plume":
        halves = np.arange(2 * zone.number, 2 * math.log(radii[1].max(), RATIO) + 1)
        radii = [np.clip(RATIO ** (half / 2), radii[0], radii[1]) for half in halves]
    chords = np.sqrt(np.maximum(np.square(radii) - pairs.across**2, 0))
    start = np.maximum(-pairs.foot, np.concatenate([-chords[1:], chords[:-1]]))
    end = np.minimum(length - pairs.foot, np.concatenate([-chords[:-1], chords[1:]]))
    pair = (kept := np.nonzero(end > start))[1]
    start, end, across = start[kept], end[kept], pairs.across[pair]
    nearest = np.sqrt(np.minimum(start**2, end**2) + across**2)
    density = np.maximum(np.abs(across) / nearest * rings.modes / 3, 1 / RING_STEP)
    parts = np.ceil((end - start) / nearest * (rings.modes / _NEAR_STEP if term == "near plume" else density))
    if network.sloping[link := pairs.link[pair]].any():
        heights = network.roads.height[link] + network.slope[link] * (pairs.foot[pair] + np.array([start, end]))
        parts = np.maximum(parts, np.ceil(np.ptp(np.arcsinh(heights / 2), axis=0) / _RISE))
    half = network.roads.width[link] / 2 * (term == "far")
    for least, lines in _LINES:
        own = np.flatnonzero(nearest >= 2 * least * half)
        nearest[own], (nodes, shares) = -1, np.polynomial.hermite_e.hermegauss(lines)
        for node, share in zip(nodes, shares / shares.sum(), strict=True):
            lateral = across[own] + node * half[own], half[own] * (lines == 1)
            yield _Cuts(pair[own], start[own], end[own], parts[own].astype(int), np.full(len(own), share), *lateral)


def _in_chunks(
    network: Network, pairs: Pairs, row: np.ndarray, cuts: _Cuts, candidate: Candidate, shape: tuple[int, int]
) -> Stretches:
    """With the first axes (chunk, lane, stretch). If there are several lanes, each holds one row."""
    (lanes, size), dtype = shape, jax.dtypes.canonicalize_dtype(float)
    if lanes > 1:
        cuts = row_of(cuts, np.argsort(row[cuts.pair], kind="stable"))
    held = np.bincount(row[cuts.pair] % lanes, cuts.parts, lanes).astype(np.int32)[:, None]
    slot = np.arange(max(-(-held.max() // size), 1) * size, dtype=np.int32).reshape(-1, 1, size)
    # The padding repeats a real stretch, so that its values are finite.
    index = (np.cumsum(held, axis=0, dtype=np.int32) - held + slot) * (real := slot < held)
    cut = np.repeat(np.arange(len(cuts.parts)), cuts.parts)[index]
    link, length = pairs.link[cuts.pair], (cuts.end - cuts.start) / cuts.parts
    columns = cuts.start, length, cuts.across, cuts.aside, cuts.share * length * network.stretch[link]
    (start, length, across, aside, weight), pair = np.array(columns, dtype).take(cut, axis=1), cuts.pair[cut]
    middle = start + length * ((index - (np.cumsum(cuts.parts) - cuts.parts)[cut]).astype(dtype) + 0.5)
    weight = (weight * real)[..., None] * candidate.prototypes.weights(
        link[cut], pairs.receptor[pair], pairs.foot[pair] + middle
    )
    return Stretches(row[pair], link[cut], middle, length, across, np.where(index & 1, aside, -aside), weight)
