"""The roads as some receptors see them, from which the table's columns are built for any emissions."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.table.basis import DIRECTIONS, Basis
from jaxplume.integrate.table.columns import Sections
from jaxplume.integrate.table.design import Band, Design
from jaxplume.integrate.table.direct import Near, near_of
from jaxplume.integrate.table.polar import FOLDED, Grid, by_direction, synthesis_of
from jaxplume.integrate.table.stretches import Annulus, Chunks, Links, Stretches, cut, widened
from jaxplume.runtime.loops import even_size, fold, row_of
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import AnyArray, Pytree, static

_POLAR_CHUNK = 4096
_DIRECT_CHUNK = 96
"""So many Gauss points are gathered on a polar grid at once, and so many are integrated directly."""

_MOST_GAINS = 2**27
"""The polar grids are convolved in passes, whose gains are so many numbers, or twice as many for a small table."""

_MOST_ROWS = 64
_GRID_CELLS = 2**25
"""So many rows are built at once, unless a polar grid or their columns would be more numbers than this."""


class TableLayout(Pytree):
    """All that builds the columns: a part of the `Design`, and the stretches of each block of rows.

    Attributes:
        receptor: The receptor of each of the table's rows.
        polar: Each polar grid with its stretches.
        passes: The prototypes and the folded modes that each pass over those grids takes.
        direct: The plume's nearest stretches, for which each row is a block.
        turned: Whether any column is for other than whole degrees.
    """

    basis: Basis
    sections: Sections
    links: Links
    receptor: AnyArray
    polar: list[tuple[Grid, Chunks]]
    passes: tuple[AnyArray, AnyArray]
    direct: list[tuple[Near, Chunks]]
    turned: bool = static()

    @program
    def columns(self, emission: Array) -> Array:
        """The integrals [g/s/m2] with the axes (direction, row, column)."""
        table = jnp.zeros((DIRECTIONS, len(self.receptor), sum(self.sections.counts)))
        section_rings = self.sections.weights.shape[3]
        polar = [(grid.with_flanks(self.basis, section_rings), chunks) for grid, chunks in self.polar]
        with_flanks = self.replace(polar=polar)
        table = fold(partial(with_flanks._with_pass, emission), table, self.passes)
        for near, chunks in self.direct:
            of_row = near.columns(chunks, self.links, emission, self.receptor)
            table = _added(table, of_row, len(self.receptor))
        return table

    def _with_pass(self, emission: Array, table: Array, taken: tuple[Array, Array]) -> Array:
        prototypes, modes = taken
        links = self.links.replace(mixes=jnp.asarray(self.links.mixes).at[:, prototypes].get(mode="fill", fill_value=0))
        sections = self.sections.replace(weights=self.sections.weights[:, prototypes])
        in_pass = self.replace(links=links, sections=sections)
        parts = [in_pass._modes(grid.in_modes(modes), chunks, emission) for grid, chunks in self.polar]
        synthesis = synthesis_of(modes)

        def of_block(block: Array) -> Array:
            return by_direction(jnp.asarray(sum(part(block) for part in parts)), synthesis)

        return _added(table, of_block, len(self.polar[0][1].count))

    def _modes(self, grid: Grid, chunks: Chunks, emission: Array) -> Callable[[Array], Array]:
        """A function that gives the Fourier modes that one `grid` adds to a block of rows, from the block's number."""
        convolved = grid.convolution(self.sections, self.turned)
        rows = len(self.receptor) // len(chunks.count)

        def gather(chunk: Array, cells: Array) -> Array:
            points, strengths = self.links.points(row_of(chunks.stretches, chunk), emission, self.receptor)
            return grid.gathered(cells, points, strengths, self.basis.rings)

        def of_block(block: Array) -> Array:
            empty = jnp.zeros((rows, self.links.mixes.shape[1], len(grid.rings), grid.bins + 3))
            return convolved(chunks.fold(gather, empty, block))

        return of_block


def _added(table: Array, part_of: Callable[[Array], Array], blocks: int) -> Array:
    """The `table` plus a part for each of so many `blocks` of its rows, in place."""
    rows = table.shape[1] // blocks

    def add(table: Array, block: Array) -> Array:
        found = jax.lax.dynamic_slice_in_dim(table, block * rows, rows, axis=1) + part_of(block)
        return jax.lax.dynamic_update_slice_in_dim(table, found, block * rows, axis=1)

    return fold(add, table, jnp.arange(blocks))


def _passes(design: Design, rows: int, turned: bool) -> tuple[np.ndarray, np.ndarray]:
    """The `passes` of a layout, as few as memory allows.

    Each pass over some of the modes gathers the roads again, so the prototypes are shared out first.
    """
    feeds = [feed for grid, _ in design.bands for feed in grid.feeds]
    gains = sum(feed.inputs * design.sections.some(feed.sections).turn.shape[1] for feed in feeds)
    gains *= len(FOLDED) * (1 + turned)
    most = _MOST_GAINS * (2 if DIRECTIONS * rows * len(design.columns.turn) < _MOST_GAINS else 1)
    count = design.links.mixes.shape[1]
    size = even_size(count, max(most // gains, 1))
    prototypes = np.arange(math.ceil(count / size) * size).reshape(-1, size)
    shares = math.ceil(gains / most)
    pairs = np.minimum(np.arange(2 * shares * math.ceil(len(FOLDED) / 2 / shares)), FOLDED[-1]).reshape(shares, -1, 2)
    modes = pairs.swapaxes(1, 2).reshape(shares, -1)
    return np.repeat(prototypes, shares, axis=0), np.tile(modes, (len(prototypes), 1))


def layout_of(design: Design, network: Network, pairs: Pairs, receptor: np.ndarray) -> TableLayout:
    """Cut the links into stretches for a table whose rows belong to these numbers of a `receptor`.

    Each of the `pairs` has its row of the table in place of its receptor, and they are sorted by it.
    """
    nearest, farthest = network.distances(pairs)
    links = design.links
    edge = design.near[-1].annulus.outer
    turned = bool(design.columns.turn.any())
    passes = _passes(design, len(receptor), turned)
    cells = passes[0].shape[1] * max(grid.cells for grid, _ in design.bands)
    most_rows = np.clip(_GRID_CELLS // max(cells, DIRECTIONS * len(design.columns.turn)), 1, _MOST_ROWS)
    polar_rows = max(size for size in range(1, most_rows + 1) if len(receptor) % size == 0)

    def blocks(annulus: Annulus[np.ndarray], rows: int, width: AnyArray) -> list[Stretches]:
        """The stretches of an `annulus` that has its radii for each link, in blocks of so many `rows`."""
        inside = (nearest <= annulus.outer[pairs.link]) & (farthest >= annulus.inner[pairs.link])
        touching = pairs.take(np.flatnonzero(inside))
        edges = np.searchsorted(touching.receptor, np.arange(0, len(receptor) + 1, rows))
        with_width = links.replace(width=width)
        return [cut(network, touching.take(slice(*ends)), with_width, annulus) for ends in pairwise(edges)]

    def lines(annulus: Annulus[float], is_plume: bool) -> list[Stretches]:
        """The thin lines for the plume or for meander, in blocks of rows. Meander has no width and no direct part."""
        width = links.width * is_plume
        inner = np.maximum(annulus.inner, edge * is_plume)
        outer = np.full_like(edge, annulus.outer)
        found = blocks(Annulus(inner, outer, annulus.step, annulus.resolution), polar_rows, width)
        return [widened(each, width, annulus.resolution) for each in found] if width.any() else found

    def polar(band: Band) -> tuple[Grid, Chunks]:
        by_annulus = [lines(annulus, band.grid.shapes.start == 0) for annulus in band.annuli]
        return band.grid, Chunks.of(
            jax.tree.map(lambda *each: np.concatenate(each), *by_annulus), _POLAR_CHUNK // len(links.sides)
        )

    basis = design.projection.basis
    direct = []
    for annulus, directions in design.near:
        if np.any(nearest < annulus.outer[pairs.link]):
            near = near_of(basis, design.sections, annulus.outer.max(), directions)
            direct.append((near, Chunks.of(blocks(annulus, 1, links.width), _DIRECT_CHUNK // len(links.sides))))
    return TableLayout(
        basis, design.sections, links, receptor, list(map(polar, design.bands)), passes, direct, turned=turned
    )
