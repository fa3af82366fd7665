"""The roads of one zone as some receptors see them, from which its columns are built for any emissions."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.table.basis import DIRECTIONS, Basis
from jaxplume.integrate.table.design import Band, Design
from jaxplume.integrate.table.direct import direct_integrals, half_turn, point_vectors
from jaxplume.integrate.table.polar import Grid, by_direction, lowest_gains
from jaxplume.integrate.table.stretches import Links, Stretches, cut, direct_radius, widened
from jaxplume.runtime.loops import even_size, fold, in_blocks, joined, row_of, usual_size, when
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

_POLAR_CHUNK = 2048
_DIRECT_CHUNK = 48
"""Stretches."""

_MOST_GAINS = 3 * 2**26
"""Columns whose gains would be more numbers than this are built in parts."""

_MOST_ROWS = 64
_GRID_CELLS = 2**25
"""So many rows are built at once, unless their polar grids would have more cells than this."""


class Chunks(Pytree):
    """`stretches` with the axes (chunk, stretch). Each block of rows has a `count` of chunks, from its `first` on."""

    stretches: Stretches
    first: Numbers
    count: Numbers
    most: int = static()

    @classmethod
    def of(cls, blocks: list[Stretches], size: int) -> "Chunks":
        """Each has this `size`, and is padded with zeros."""
        count = np.array([-(-len(block.link) // size) for block in blocks])
        first = np.cumsum(count) - count
        whole = Stretches(*(np.zeros((usual_size(count.sum() + 1), size), column.dtype) for column in blocks[0]))
        for start, block in zip(first * size, blocks, strict=True):
            for target, column in zip(whole, block, strict=True):
                target.ravel()[start : start + len(column)] = column
        return cls(whole, first, count, most=usual_size(count.max() + 1))

    def fold(self, body: Callable[[Array, Array], Array], carry: Array, block: Array) -> Array:
        """`carry = body(chunk, carry)` for the number of each chunk of one `block`."""

        def step(carry: Array, place: Array) -> Array:
            return when(place < self.count[block], partial(body, self.first[block] + place), carry)

        return fold(step, carry, jnp.arange(self.most))


class Layout(Pytree):
    """What a `Design` has for the build, and the stretches of each block of rows.

    Attributes:
        receptor: Of each of the table's rows.
        polar: Each polar grid with its stretches, in passes whose gains fit in memory together.
        direct: The plume's nearest stretches, for which each row is a block.
    """

    basis: Basis
    combined: Numbers
    turn: Numbers
    links: Links
    receptor: Numbers
    polar: list[list[tuple[Grid, Chunks]]]
    direct: Chunks | None
    turns: int = static()

    @program
    def columns(self, emission: Array) -> Array:
        """The integrals [g/s/m2] with the axes (direction, row, column)."""
        count = len(self.turn)
        gains = max(_gains([grid for grid, _ in grids], len(self.combined), self.turns) for grids in self.polar)
        size = even_size(count, max(_MOST_GAINS // gains, 1))
        if size == count:
            return self._columns(emission)

        def of_some(columns: Array) -> Array:
            return self.replace(combined=self.combined[..., columns], turn=self.turn[columns])._columns(emission).T

        return joined(of_some, in_blocks(jnp.arange(count), size))[:count].T

    def _columns(self, emission: Array) -> Array:
        points = partial(self.links.points, emission=emission, receptor=self.receptor)
        lowest = lowest_gains(self.basis, self.combined)

        def with_pass(grids: list[tuple[Grid, Chunks]], table: Array) -> Array:
            parts = [self._modes(grid, chunks, points, lowest) for grid, chunks in grids]

            def of_block(block: Array) -> Array:
                return by_direction(jnp.asarray(sum(part(block) for part in parts)), self.turns > 1)

            return _added(table, of_block, len(grids[0][1].count))

        table = jnp.zeros((DIRECTIONS, len(self.receptor), len(self.turn)))
        for grids in self.polar:
            # The condition also keeps XLA from holding the gains of all passes at once.
            has_roads = jnp.any(sum(chunks.count for _, chunks in grids))
            table = when(has_roads, partial(with_pass, grids), table)
        if self.direct:
            table = _added(table, self._direct_columns(self.direct, points), len(self.receptor))
        return table

    def _modes(self, grid: Grid, chunks: Chunks, points: Callable, lowest: Array) -> Callable[[Array], Array]:
        """From a block's number to the modes of its part from one `grid`."""
        gains = grid.gains(self.combined, lowest, self.turn if self.turns > 1 else None)
        rows = len(self.receptor) // len(chunks.count)

        def gather(chunk: Array, cells: Array) -> Array:
            places, strengths = points(row_of(chunks.stretches, chunk))
            return grid.gathered(cells, places, strengths, self.links, self.basis.rings)

        def of_block(block: Array) -> Array:
            empty = jnp.zeros((rows, len(self.combined), len(grid.rings), grid.bins + 3))
            return grid.folded(chunks.fold(gather, empty, block), gains)

        return of_block

    def _direct_columns(self, chunks: Chunks, points_of: Callable) -> Callable[[Array], Array]:
        """From a row's number to its direct part."""
        points, strengths = jax.vmap(points_of)(chunks.stretches)
        vectors = jax.vmap(point_vectors, (0, None))(points, self.links)
        strengths = strengths.swapaxes(1, 2)
        combined = jax.lax.collapse(self.combined[:, : self.basis.plume_count], 0, 3)
        lookup = self.basis.rings.lookup()
        turns = as_floats((np.arange(self.turns) / self.turns, half_turn(self.turns)))

        def of_row(row: Array) -> Array:
            def add_turn(columns: Array, turn: tuple[Array, Array]) -> Array:
                def add_chunk(chunk: Array, sums: Array) -> Array:
                    return sums + direct_integrals(vectors[chunk], strengths[chunk], turn[1], self.basis, lookup)

                empty = jnp.zeros((DIRECTIONS // 2, 2 * len(combined) // lookup.shape[1], lookup.shape[1]))
                sums = chunks.fold(add_chunk, empty, row).reshape(DIRECTIONS, -1)
                halves = jnp.matmul(sums, combined, precision="highest").reshape(-1, 2, len(self.turn))
                return jnp.where(self.turn == turn[0], jax.lax.collapse(halves.swapaxes(0, 1), 0, 2), columns)

            empty = jnp.zeros((DIRECTIONS, len(self.turn)))
            return when(chunks.count[row] > 0, lambda empty: fold(add_turn, empty, turns), empty)[:, None]

        return of_row


def _added(table: Array, part_of: Callable[[Array], Array], blocks: int) -> Array:
    """The `table` plus a part for each of so many `blocks` of its rows, in place."""
    rows = table.shape[1] // blocks

    def add(table: Array, block: Array) -> Array:
        found = jax.lax.dynamic_slice_in_dim(table, block * rows, rows, axis=1) + part_of(block)
        return jax.lax.dynamic_update_slice_in_dim(table, found, block * rows, axis=1)

    return fold(add, table, jnp.arange(blocks))


def _gains(grids: list[Grid], prototypes: int, turns: int) -> int:
    """How many numbers their gains have for each column."""
    return prototypes * sum(grid.cells for grid in grids) * min(turns, 2) // 3


def _passes(design: Design) -> list[list[Band]]:
    """Each pass ends with a transform of all columns, so there are as few as memory allows."""
    passes = [design.bands[:1]]
    for band in design.bands[1:]:
        grids = [each.grid for each in (*passes[-1], band)]
        if _gains(grids, len(design.combined), design.columns.turns.max()) * len(design.columns.turn) > _MOST_GAINS:
            passes.append([])
        passes[-1].append(band)
    return passes


def layout_of(design: Design, network: Network, pairs: Pairs, distances: np.ndarray, receptor: np.ndarray) -> Layout:
    """Each of the `pairs` has its row of the table in place of its receptor, and they come in that order."""
    nearest, farthest = distances
    links = design.links
    edge = direct_radius(links.width)

    def blocks(
        inner: np.ndarray, outer: np.ndarray, rows: int, width: np.ndarray, resolution: float
    ) -> list[Stretches]:
        """Those between two radii of each link, for each block of so many `rows`."""
        own = pairs.take(np.flatnonzero((nearest < outer[pairs.link]) & (farthest > inner[pairs.link])))
        edges = np.searchsorted(own.receptor, np.arange(0, len(receptor) + 1, rows))
        given = network.length, links._replace(width=width), inner, outer, design.step, resolution
        return [cut(own.take(slice(*ends)), *given) for ends in pairwise(edges)]

    def polar_pass(bands: list[Band]) -> list[tuple[Grid, Chunks]]:
        cells = links.mixes.shape[1] * sum(band.grid.cells for band in bands)
        most_rows = np.clip(_GRID_CELLS // cells, 1, _MOST_ROWS)
        rows = max(size for size in range(1, most_rows + 1) if len(receptor) % size == 0)
        return [polar(band, rows) for band in bands]

    def polar(band: Band, rows: int) -> tuple[Grid, Chunks]:
        inner = np.full_like(edge, band.inner)
        outer = np.full_like(edge, band.outer)
        if band.grid.shapes.start > 0:  # Meander has no width, and no direct part.
            return band.grid, Chunks.of(blocks(inner, outer, rows, 0 * edge, band.resolution), _POLAR_CHUNK)
        found = blocks(np.maximum(inner, edge), outer, rows, links.width, band.resolution)
        if links.width.any():
            found = [widened(each, links.width, band.resolution) for each in found]
        return band.grid, Chunks.of(found, _POLAR_CHUNK)

    direct = None
    if design.bands[-1].inner == 0 and np.any(nearest < edge[pairs.link]):
        direct = Chunks.of(blocks(0 * edge, edge, 1, links.width, design.resolution), _DIRECT_CHUNK)
    columns = design.columns
    return Layout(
        design.zone.basis,
        design.combined[..., columns.combination],
        columns.turn / columns.turns,
        links,
        receptor,
        list(map(polar_pass, _passes(design))),
        direct,
        turns=int(columns.turns.max()),
    )
