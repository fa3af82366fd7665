"""A zone's rows and their stretches, from which its table is built for any emissions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.maps.bands import ranges
from jaxplume.integrate.table import polar
from jaxplume.integrate.table.basis import DIRECTIONS, Basis, Shapes
from jaxplume.integrate.table.design import SHEET_ROWS, Design
from jaxplume.integrate.table.direct import direct_columns
from jaxplume.integrate.table.stretches import Links, Stretches, cut, direct_radius, in_chunks, widened
from jaxplume.integrate.table.weights import Terms
from jaxplume.runtime.loops import even_size, fold, row_of, usual_size, when
from jaxplume.runtime.pytree import Numbers, Pytree, static

_POLAR_CHUNK = 4096
_DIRECT_CHUNK = 48
"""Stretches."""

_BLOCK_NUMBERS = 2**23
"""The rows that are built at once hold about so many."""


class Chunks(Pytree):
    """`stretches` with the axes (chunk, stretch). Each block of rows has a `count` of chunks, from its `first` on."""

    stretches: Stretches
    first: Numbers
    count: Numbers
    most: int = static()


class Layout(Pytree):
    """The table's rows are `slots`, which come in sheets of one height and are built in blocks.

    Attributes:
        receptor: Of each slot, with the axes (sheet, row).
        polar: For each term, the stretches that go onto a polar grid.
        direct: The plume's other stretches, in chunks of one slot.
    """

    links: Links
    receptor: Numbers
    polar: Terms
    direct: Stretches | None

    @jax.jit
    def table(self, basis: Basis, emission: Array) -> Terms:
        """The integrals [g/s/m2] with the axes (direction, sheet, row, column)."""
        plume = self._convolved(basis, emission, self.polar.plume, basis.plume, polar.plume_filter(basis))
        meander = basis.meander and self._convolved(
            basis, emission, self.polar.meander, basis.meander, polar.meander_filter(basis)
        )
        if self.direct is not None:
            lookup = basis.rings.lookup()

            def add_chunk(table: Array, chunk: Stretches) -> Array:
                columns = direct_columns(*self._points(chunk, emission), self.links, basis, lookup)
                row = jax.lax.dynamic_slice_in_dim(table, chunk.slot[0], 1, axis=1)
                return jax.lax.dynamic_update_slice_in_dim(table, row + columns[:, None], chunk.slot[0], axis=1)

            plume = fold(add_chunk, plume, self.direct)
        return jax.tree.map(lambda table: table.reshape(len(table), *self.receptor.shape, -1), Terms(plume, meander))

    def _points(self, chunk: Stretches, emission: Array) -> tuple[Stretches, Array]:
        return self.links.points(chunk, emission, self.receptor.ravel())

    def _convolved(self, basis: Basis, emission: Array, chunks: Chunks, shapes: Shapes, filter_: polar.Filter) -> Array:
        rows = self.receptor.size // len(chunks.first)
        empty = jnp.zeros(
            (rows, self.links.mixes.shape[1], len(basis.rings.nodes), polar.bins_for(shapes.resolution) + 3)
        )

        def add_chunk(index: Array, grid: Array) -> Array:
            return polar.gathered(grid, *self._points(row_of(chunks.stretches, index), emission), self.links, basis)

        def add_block(table: Array, block: Array) -> Array:
            def add_if_real(grid: Array, place: Array) -> Array:
                return when(place < chunks.count[block], partial(add_chunk, chunks.first[block] + place), grid)

            grid = fold(add_if_real, empty, jnp.arange(chunks.most))
            return jax.lax.dynamic_update_slice_in_dim(table, filter_.columns(grid), block * rows, axis=1)

        directions = polar.HALF_TURN * filter_.modes.shape[1]
        table = jnp.zeros((directions, self.receptor.size, empty[0, :, :, 0].size * len(shapes.function)))
        return fold(add_block, table, jnp.arange(len(chunks.first)))


def layout_of(design: Design, network: Network, pairs: Pairs) -> tuple[Layout, np.ndarray, np.ndarray] | None:
    """With the height of each sheet [m], and the slot of each row of the result."""
    nearest, farthest = network.distances(pairs)
    pairs = pairs.take(np.flatnonzero((nearest < design.outer) & (farthest > design.inner)))
    if not len(pairs.link):
        return None
    basis, links, row = design.basis, design.links, network.rows(pairs)
    rows = np.flatnonzero(np.bincount(row))
    most_rows = max(_BLOCK_NUMBERS // int(design.row_numbers), 1)
    z, size, block_rows, slot = _sheets(network.receptors.z[rows // network.group_count], most_rows)
    slots = np.full(len(network.receptors) * network.group_count, len(z) * size, np.int32)
    slots[rows] = slot
    receptor = np.zeros(len(z) * size, np.int32)
    receptor[slot] = rows // network.group_count
    pairs = pairs._replace(receptor=slots[row])
    pairs = pairs.take(np.argsort(pairs.receptor, kind="stable"))

    inner, outer = (np.full(len(network.length), radius) for radius in (design.inner, design.outer))
    edge = np.clip(direct_radius(links.width), inner, outer)
    blocks = len(receptor) // block_rows
    block_pairs = [
        pairs.take(slice(*np.searchsorted(pairs.receptor, [block * block_rows, (block + 1) * block_rows])))
        for block in range(blocks)
    ]

    def stretches(
        pairs: Pairs, inner: np.ndarray, outer: np.ndarray, resolution: float, width: np.ndarray
    ) -> Stretches:
        found = cut(pairs, network.length, links._replace(width=width), inner, outer, design.step, resolution)
        return found

    def chunks(of_block) -> Chunks:
        found = [of_block(own) for own in block_pairs]
        count = np.array([-(-len(each.link) // _POLAR_CHUNK) for each in found], np.int32)
        first = np.cumsum(count, dtype=np.int32) - count
        size = usual_size(max(count.sum(), 1)) * _POLAR_CHUNK
        whole = Stretches(*(np.zeros(size, column.dtype) for column in found[0]))
        for start, each in zip(first * _POLAR_CHUNK, found, strict=True):
            for target, column in zip(whole, each, strict=True):
                target[start : start + len(column)] = column
        whole = Stretches(*(column.reshape(-1, _POLAR_CHUNK) for column in whole))
        return Chunks(whole, first, count, most=usual_size(max(count.max(), 1)))

    def lines(pairs: Pairs) -> Stretches:
        found = stretches(pairs, edge, outer, basis.plume.resolution, links.width)
        return widened(found, links.width, basis.plume.resolution) if links.width.any() else found

    plume = chunks(lines)
    meander = basis.meander and chunks(
        lambda own: stretches(own, inner, outer, basis.meander.resolution, 0 * links.width)
    )
    direct = None
    if design.inner < edge.max():
        near = stretches(pairs, inner, edge, basis.plume.resolution, links.width)
        near = row_of(near, np.argsort(near.slot, kind="stable"))
        if len(near.link):
            direct = in_chunks(near, near.slot, _DIRECT_CHUNK)[0]
    return Layout(links, receptor.reshape(len(z), size), Terms(plume, meander), direct), z, slots


def _sheets(z: np.ndarray, most_rows: int) -> tuple[np.ndarray, int, int, np.ndarray]:
    """For rows at these heights: each sheet's height, the rows of a sheet and of a block, and each row's slot."""
    heights, level, counts = np.unique(z, return_inverse=True, return_counts=True)
    sizes = np.unique(-(-np.unique(counts)[:, None] // np.arange(1, 9)))
    size = usual_size(min(sizes, key=lambda size: np.ceil(counts / size).sum() * (size + SHEET_ROWS)))
    block_rows = even_size(size, min(most_rows, 32))
    size = -(-size // block_rows) * block_rows
    sheets = -(-counts // size)
    owner, place = ranges(counts)
    slot = np.zeros(len(z), np.int32)
    slot[np.argsort(level, kind="stable")] = (np.cumsum(sheets) - sheets)[owner] * size + place
    return np.repeat(heights, sheets), size, block_rows, slot
