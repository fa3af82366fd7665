"""Links cut into short stretches, from which the matrix of a zone is spread. It is linear in the emissions."""

import math
from collections.abc import Iterator
from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxplume.integrate.devices import in_threads
from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.loops import at_hand, fold, joined, row_of, when, zeros
from jaxplume.integrate.matrices import far, near
from jaxplume.integrate.matrices.grid import RATIO, RING_STEP, Links, Stretches, Zone
from jaxplume.integrate.matrices.prototypes import Prototypes
from jaxplume.integrate.matrices.ranges import Ranges, Term
from jaxplume.integrate.steps import driven
from jaxplume.physics.pytree import Pytree, as_floats, static

_NEAR_STEP = 0.06
"""The length of a stretch of the near plume, over its distance."""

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
        most: The largest count.
        grid: The shape of a block's grid.
    """

    chunks: Stretches
    first: Array
    count: Array
    inner: Array
    term: Term = static()
    most: int = static()
    grid: tuple[int, ...] = static()

    @driven
    def series(self, links: Links) -> Array:
        """The matrix [g/s/m], with the axes (prototype, tile, row, column)."""
        basis, chunks = basis_of(self.term), at_hand(self.chunks)

        def block(span: tuple[Array, Array]) -> Array:
            def add(grid: Array, index: Array) -> Array:
                chunk = span[0] + index
                return when(
                    index < span[1], lambda own: basis.spread(own, row_of(chunks, chunk), links, self.inner), grid
                )

            return basis.series(fold(add, zeros(self.grid), np.arange(self.most, dtype=np.int32)))

        return joined(block, (self.first, self.count), axis=2)


def spreading_of(
    network: Network, term: Term, zone: Zone, pairs: Pairs, prototypes: Prototypes, ranges: Ranges
) -> tuple[np.ndarray, Spreading]:
    """The rows of the result that a matrix adds to, padded with one past any end, and the geometry of its `pairs`."""
    counts = np.bincount(row := network.rows(pairs))
    rows = np.argsort(-counts, kind="stable")[
        : np.count_nonzero(counts)
    ]  # Alike rows share a block with little padding.
    place = np.zeros(len(counts), np.int32)
    place[rows] = np.arange(len(rows))
    place, (grid, shape) = place[row], basis_of(term).layout(zone.modes, len(prototypes.z))
    order, size = np.argsort(place, kind="stable"), grid[0 if term == "near plume" else 1]
    edges = np.searchsorted(place[order], np.arange(0, len(rows) + size, size))

    def block(ends: tuple[int, int]) -> Stretches:
        chosen = order[slice(*ends)]
        own = pairs.take(chosen)
        cuts = _Cuts(
            *map(np.concatenate, zip(*_cuts(network, term, zone, own, *ranges.radii(term, zone, own)), strict=True))
        )
        return _in_chunks(network, term, own, place[chosen] % size, cuts, prototypes, shape)

    blocks = list(in_threads(block, pairwise(edges), 2))
    count = np.array([len(each.row) for each in blocks], np.int32)
    chunks, first = Stretches(*map(np.concatenate, zip(*blocks, strict=True))), np.cumsum(count, dtype=np.int32) - count
    found = Spreading(chunks, first, count, as_floats(zone.inner), term=term, most=int(count.max()), grid=grid)
    return np.pad(rows, (0, -len(rows) % size), constant_values=np.iinfo(np.int32).max).astype(np.int32), found


class _Cuts(NamedTuple):
    """Parts of the links of some `pair`, each to be cut into `count` equal stretches.

    They carry a `share` of the emission, and lie so many half widths `aside`, or else so many to each side in turn.
    """

    pair: np.ndarray
    start: np.ndarray
    end: np.ndarray
    count: np.ndarray
    share: np.ndarray
    aside: np.ndarray
    zigzag: np.ndarray


def _cuts(
    network: Network, term: Term, zone: Zone, pairs: Pairs, inner: np.ndarray, outer: np.ndarray
) -> Iterator[_Cuts]:
    """Stretches are short in bearing and in ln r. All zones of the near plume have the same ones, so that they join."""
    radii, length = [inner, outer], network.length[pairs.link]
    if term == "near plume":
        halves = np.arange(2 * zone.number, 2 * math.log(outer.max(), RATIO) + 1)
        radii = [np.clip(RATIO ** (half / 2), inner, outer) for half in halves]
    chords = [np.sqrt(np.maximum(radius**2 - pairs.across**2, 0)) for radius in radii]
    for near_chord, far_chord in pairwise(chords):
        for low, high in ((-far_chord, -near_chord), (near_chord, far_chord)):
            start, end = np.maximum(-pairs.foot, low), np.minimum(length - pairs.foot, high)
            pair = np.flatnonzero(end > start)
            start, end, across = start[pair], end[pair], pairs.across[pair]
            nearest = np.sqrt(np.minimum(start**2, end**2) + across**2)
            density = np.maximum(np.abs(across) / nearest * zone.modes / 3, 1 / RING_STEP)
            count = np.ceil((end - start) / nearest * (1 / _NEAR_STEP if term == "near plume" else density)).astype(int)
            width = network.roads.width[pairs.link[pair]] * (term == "far")
            for least, lines in _LINES:
                own = np.flatnonzero(nearest >= least * width)
                nodes, shares = np.polynomial.hermite_e.hermegauss(lines)
                for node, share in zip(nodes, shares / shares.sum(), strict=True):
                    alike = np.outer([share, node, lines == 1], np.ones(len(own)))
                    yield _Cuts(pair[own], start[own], end[own], count[own], *alike)
                nearest[own] = -1


def _in_chunks(
    network: Network,
    term: Term,
    pairs: Pairs,
    row: np.ndarray,
    cuts: _Cuts,
    prototypes: Prototypes,
    shape: tuple[int, int],
) -> Stretches:
    """With the first axes (chunk, lane, stretch). If there are several lanes, each holds one row."""
    (lanes, size), dtype = shape, jax.dtypes.canonicalize_dtype(float)
    if lanes > 1:
        cuts = _Cuts(*(column[np.argsort(row[cuts.pair], kind="stable")] for column in cuts))
    held = np.bincount(row[cuts.pair] % lanes, cuts.count, lanes).astype(int)
    slot = np.arange(max(-(-held.max() // size), 1) * size).reshape(-1, 1, size)
    real = slot < held[:, None]
    # The padding repeats a real stretch, so that its values are finite.
    index = ((np.cumsum(held) - held)[:, None] + slot) * real
    cut = np.repeat(np.arange(len(cuts.count)), cuts.count)[index]
    length, link = ((cuts.end - cuts.start) / cuts.count).astype(dtype), pairs.link[cuts.pair]
    weight = (cuts.share * length * network.stretch[link]).astype(dtype)[cut] * real
    half = network.roads.width[link] / 2 * (term == "far")
    across, zigzag = (
        each.astype(dtype)[cut] for each in (pairs.across[cuts.pair] + half * cuts.aside, half * cuts.zigzag)
    )
    pair, link, length = cuts.pair[cut], link[cut], length[cut]
    middle = cuts.start.astype(dtype)[cut] + length * (index + 0.5 - (np.cumsum(cuts.count) - cuts.count)[cut]).astype(
        dtype
    )
    weight = weight[..., None] * prototypes.weights(link, pairs.receptor[pair], pairs.foot[pair] + middle)
    return Stretches(row[pair], link, middle, length, across, np.where(index & 1, zigzag, -zigzag), weight)
