"""The roads of one zone as some receptors see them, from which its columns are built for any emissions."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.table import polar
from jaxplume.integrate.table.basis import DIRECTIONS, Basis
from jaxplume.integrate.table.design import Design
from jaxplume.integrate.table.direct import direct_integrals, half_turn, point_vectors
from jaxplume.integrate.table.stretches import Links, Stretches, cut, direct_radius, widened
from jaxplume.runtime.loops import even_size, fold, row_of, usual_size, when
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

_POLAR_CHUNK = 2048
_DIRECT_CHUNK = 32
"""Stretches."""

_GRID_CELLS = 2**23
"""The rows that are built at once have at most so many cells in their polar grids."""


class Chunks(Pytree):
    """`stretches` with the axes (chunk, stretch). Each block of rows has a `count` of chunks, from its `first` on."""

    stretches: Stretches
    first: Numbers
    count: Numbers
    most: int = static()

    @classmethod
    def of(cls, blocks: list[Stretches], size: int) -> "Chunks":
        """Each with this `size`, and padded with zeros."""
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
    """All that `Design` has for the build, and the stretches of each block of `rows`.

    Attributes:
        receptor: Of each of the table's rows.
        polar: The stretches that go onto a polar grid. Wide roads have some for the plume, and others for meander.
        direct: The plume's other stretches, for which each row is a block.
    """

    basis: Basis
    synthesis: Numbers
    spectra: Numbers
    turn: Numbers
    links: Links
    receptor: Numbers
    polar: tuple[Chunks, ...]
    direct: Chunks | None
    rows: int = static()
    bins: int = static()
    most_turns: int = static()

    @jax.jit
    def columns(self, emission: Array) -> Array:
        """The integrals [g/s/m2] with the axes (direction, row, column)."""
        prototypes, _, rings, columns = self.synthesis.shape
        turn = self.turn if self.most_turns > 1 else None
        gains = polar.gains_of(self.basis, self.synthesis, self.spectra, turn, len(self.polar) > 1)
        points = partial(self.links.points, emission=emission, receptor=self.receptor)

        direct = self.direct and self._direct_rows(*jax.vmap(points)(self.direct.stretches))

        def grid_of(chunks: Chunks, block: Array) -> Array:
            def gather(chunk: Array, grid: Array) -> Array:
                return polar.gathered(grid, *points(row_of(chunks.stretches, chunk)), self.links, self.basis.rings)

            return chunks.fold(gather, jnp.zeros((self.rows, prototypes, rings, self.bins + 3)), block)

        def add_block(table: Array, block: Array) -> Array:
            found = polar.polar_columns([grid_of(chunks, block) for chunks in self.polar], gains)
            if direct:
                found += jax.lax.map(direct, block * self.rows + jnp.arange(self.rows)).swapaxes(0, 1)
            return jax.lax.dynamic_update_slice_in_dim(table, found, block * self.rows, axis=1)

        table = jnp.zeros((DIRECTIONS, len(self.receptor), columns))
        return fold(add_block, table, jnp.arange(len(self.receptor) // self.rows))

    def _direct_rows(self, points: Stretches, strengths: Array) -> Callable[[Array], Array]:
        """From a row to its direct columns, with the axes (direction, column)."""
        vectors = jax.vmap(point_vectors, (0, None))(points, self.links)
        strengths = strengths.swapaxes(1, 2)
        synthesis = jax.lax.collapse(self.synthesis[:, : self.basis.plume_count], 0, 3)
        lookup = self.basis.rings.lookup()
        turns = as_floats((np.arange(self.most_turns) / self.most_turns, half_turn(self.most_turns)))

        @jax.checkpoint
        def of_row(row: Array) -> Array:
            def add_turn(columns: Array, turn: tuple[Array, Array]) -> Array:
                def add_chunk(chunk: Array, sums: Array) -> Array:
                    return sums + direct_integrals(vectors[chunk], strengths[chunk], turn[1], self.basis, lookup)

                empty = jnp.zeros((DIRECTIONS // 2, 2 * len(synthesis) // lookup.shape[1], lookup.shape[1]))
                sums = self.direct.fold(add_chunk, empty, row).reshape(DIRECTIONS, -1)
                found = jnp.matmul(sums, synthesis, precision="highest").reshape(-1, 2, len(self.turn))
                return jnp.where(self.turn == turn[0], jax.lax.collapse(found.swapaxes(0, 1), 0, 2), columns)

            empty = jnp.zeros((DIRECTIONS, len(self.turn)))
            return when(self.direct.count[row] > 0, lambda empty: fold(add_turn, empty, turns), empty)

        return of_row


def layout_of(design: Design, network: Network, pairs: Pairs, receptor: np.ndarray) -> Layout:
    """Each of the `pairs` has its row of the table in place of its receptor, and they come in that order."""
    nearest, farthest = network.distances(pairs)
    inside = (nearest < design.outer) & (farthest > design.inner)
    basis, links = design.zone.basis, design.links
    inner, outer = (np.full(len(network.length), radius) for radius in (design.inner, design.outer))
    edge = np.clip(direct_radius(links.width), inner, outer)
    bins = polar.bins_for(design.resolution)
    cells = links.mixes.shape[1] * len(basis.rings.nodes) * bins
    rows = max(size for size in range(1, 33) if size == 1 or (len(receptor) % size == 0 and size * cells <= _GRID_CELLS))

    def blocks(chosen: np.ndarray, rows: int) -> list[Pairs]:
        own = pairs.take(np.flatnonzero(chosen))
        return [own.take(slice(*ends)) for ends in pairwise(np.searchsorted(own.receptor, np.arange(0, len(receptor) + 1, rows)))]

    def stretches(pairs: Pairs, inner: np.ndarray, outer: np.ndarray, width: np.ndarray) -> Stretches:
        return cut(pairs, network.length, links._replace(width=width), inner, outer, design.step, design.resolution)

    near = inside & (nearest < edge[pairs.link]) & (edge[pairs.link] > design.inner)
    found = [[stretches(own, inner, outer, 0 * links.width) for own in blocks(inside, rows)]]
    if links.width.any() or near.any():
        lines = [stretches(own, edge, outer, links.width) for own in blocks(inside, rows)]
        found.insert(0, [widened(each, links.width, design.resolution) for each in lines])
    direct = None
    if near.any():
        direct = Chunks.of([stretches(own, inner, edge, links.width) for own in blocks(near, 1)], _DIRECT_CHUNK)
    return Layout(
        basis,
        design.combined[..., design.columns.combination],
        design.spectra,
        design.columns.turn / design.columns.turns,
        links,
        receptor,
        tuple(Chunks.of(each, _POLAR_CHUNK) for each in found),
        direct,
        rows=rows,
        bins=bins,
        most_turns=int(design.columns.turns.max()),
    )
