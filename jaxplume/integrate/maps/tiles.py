"""The rest of a map's kernel, as convolutions on grids. Each grid is coarser than the last, and takes a wider ring.

Cubic B-splines take emissions to the nodes and concentrations back, and their blur is divided out. The grids are cut
into tiles, and a batch of tiles is all that is held at once.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batches import chunks_of
from jaxplume.integrate.maps.bands import Bands, Pieces
from jaxplume.integrate.maps.kernels import STEP, Polar, fading
from jaxplume.runtime.loops import even_size, fold, ranges, row_of, when
from jaxplume.runtime.pytree import AnyArray, Pytree, as_floats, static

_SIZE = 768
"""The side of a Fourier transform in cells. It holds a tile, and the kernel's reach on either side."""

_OVERHANG = 3
"""By so many cells a cubic B-spline reaches past its first node."""

_HEADINGS = 12
"""The harmonics of a link's heading are found from so many headings in half a turn."""

_LONGEST = 1.5
"""Two Gauss points stand for a part of a link that is at most so many cells long."""

_POINTLIKE = 0.2
"""One point in its middle stands for a part that is at most so many cells long."""

_TRANSFORM_IN_POINTS = 2**16
"""A tile's Fourier transforms take as much work as spreading so many points."""

_TILES_IN_BATCH = 32
"""A batch has at most so many tiles. Each takes 1 MB, and each batch visits all receptors once."""

_PIECES_AT_ONCE = 2**14
"""So many pieces are cut into points together, which keeps the work space small."""

_POINTS_AT_ONCE = 2048
"""The splines of so many points fit in a CPU's caches."""

_RECEPTORS_AT_ONCE = 2**16
"""The look-ups of so many receptors fit in a CPU's caches."""

_CUBIC_LOSS = 0.04
"""Cubics between directions that are h apart lose this times (m h)^4 of a Fourier mode m."""


class Resolution(NamedTuple):
    """How finely a map follows its kernel.

    Attributes:
        directions: Of the wind, in a whole turn.
        step: Between rings, in the logarithm.
        reach: How far each grid's kernel reaches, in its own cells.
        ratios: Of each grid's outer radius to that of the grid before. The last ratio repeats.
    """

    directions: int
    step: float
    reach: int
    ratios: tuple[float, ...]

    @property
    def tile(self) -> int:
        """The side of a tile in cells."""
        return _SIZE - 2 * self.reach - _OVERHANG - 1

    def edges(self, inner: float, farthest: float) -> list[float]:
        """The radii [m] at which one grid has faded into the next, from the `inner` one until none is needed."""
        edges = [inner, inner * self.ratios[0]]
        while edges[-1] / 2 < farthest:
            edges.append(edges[-1] * self.ratios[min(len(edges), len(self.ratios)) - 1])
        return edges

    def loss(self, mode: np.ndarray, radius: np.ndarray, inner: float, width: float) -> np.ndarray:
        r"""The error in each Fourier `mode` of a kernel in bearing at each `radius` [m], as a share of that mode.

        At $\nu$ waves in a cell, cubic B-splines alias $(\nu / (1 - \nu))^4$ of a wave, on the way in and out.
        A link of this `width` w [m] damps the mode m by up to $e^{-b}$, with $b = (m w / 2 R)^2 / 2$, and the shapes
        hold that to the first order in b.
        """
        found = np.zeros(np.broadcast_shapes(mode.shape, radius.shape))
        between_directions = _CUBIC_LOSS * (2 * np.pi * mode / self.directions) ** 4
        between_shapes = ((mode * width / (2 * radius)) ** 2 / 2) ** 2 / 8
        for near, far in pairwise(self.edges(inner, radius.max())):
            waves = np.minimum(mode * (far / self.reach) / (2 * np.pi * radius), 0.5)
            lost = np.minimum(between_directions + between_shapes + 2 * (waves / (1 - waves)) ** 4, 1)
            found += (fading(radius, far) - fading(radius, near)) * lost
        return found


RESOLUTIONS = (Resolution(360, STEP, 126, (8, 4)), Resolution(720, STEP / 2, 252, (8, 4, 2)))
"""The resolutions run from the quickest to the finest. Winds in whole degrees lie on the directions of both."""


class _Points(NamedTuple):
    """Points along the pieces: each one's piece, the length [m] that it stands for, and its place in a tile [cells].

    The axes are (load, point). A load is as many points as are transformed together. A crowded tile has several.
    """

    piece: AnyArray
    length: AnyArray
    x: AnyArray
    y: AnyArray


class _Batches(NamedTuple):
    """Loads of one grid and one `group`, with the axes (grid, batch) and (grid, batch, place).

    Attributes:
        load: Its number, or -1 in the padding.
        tile: The number of its tile, which counts along the rows.
        slot: The first place in the batch that has the same tile.
    """

    group: AnyArray
    load: AnyArray
    tile: AnyArray
    slot: AnyArray


class Tiles(Pytree):
    """The grids, and what is spread on them.

    Attributes:
        edges: With the axes (grid, inner or outer), the radii [m] between which each takes the kernel.
        link, by_shape, by_prototype: Each piece's link, and its weights on the kernels.
        extent: The counts of rows and columns of the finest grid's tiles.
    """

    polar: Polar
    edges: Array
    link: AnyArray
    by_shape: Array
    by_prototype: Array
    points: _Points
    batches: _Batches
    resolution: Resolution = static()
    extent: tuple[int, int] = static()

    @classmethod
    def of(
        cls,
        bands: Bands,
        pieces: Pieces,
        group: np.ndarray,
        width: np.ndarray,
        mixes: np.ndarray,
        edges: list[float],
        resolution: Resolution,
    ) -> "Tiles":
        """The pieces are as for `Close`, and the `edges` [m] are those of the `resolution`."""
        cells = np.array(edges[1:]) / resolution.reach
        side = cells[0] * resolution.tile
        extent = int(bands.y.max() / side) + 2, int(bands.x.max() / side) + 2
        found = []
        for number, cell in enumerate(cells):
            for tile, points in _in_tiles(bands, pieces, cell, resolution, extent):
                kind = np.ravel_multi_index((number, group[points.piece]), (len(cells), group.max() + 1))
                found.append((kind * math.prod(extent) + tile, *points))
        key, *columns = map(np.concatenate, zip(*found, strict=True))
        order, real = chunks_of(key, 2 * _TRANSFORM_IN_POINTS, _TRANSFORM_IN_POINTS)
        points = row_of(_Points(*columns), order)
        points = points._replace(length=points.length * real)
        kind, tile = np.divmod(key[order[:, 0]], math.prod(extent))
        grid, load_group = np.divmod(kind, group.max() + 1)
        used, grid = np.unique(grid, return_inverse=True)
        polar, by_shape = _shapes((edges[0] / 2, edges[-1]), resolution, width, pieces)
        return cls(
            polar,
            as_floats(np.column_stack([edges[:-1], edges[1:]])[used]),
            pieces.link,
            as_floats(by_shape),
            as_floats(mixes),
            points,
            _in_batches(grid, load_group, tile),
            resolution=resolution,
            extent=extent,
        )

    def add(self, total: Array, kernels: Array, wanted: Array, emission: Array, places: Array) -> Array:
        """`total`, with the axes (group, sorted receptor), plus this part. It skips groups that are not `wanted`."""
        weights = self.by_shape[:, :, None] * (emission[self.link][:, None] * self.by_prototype)[:, None]
        weights = weights.reshape(len(weights), -1)

        def add_grid(total: Array, grid: tuple[Array, _Batches]) -> Array:
            edges, batches = grid
            spectra = self._spectra(kernels, *edges)
            cell = edges[1] / self.resolution.reach

            def values_of(batch: _Batches, _: Array) -> Array:
                return self._at_receptors(self._fields(spectra, weights, batch), batch, places, cell)

            def add_batch(total: Array, batch: _Batches) -> Array:
                needed = wanted[batch.group] & (batch.load[0] >= 0)
                return total.at[batch.group].add(when(needed, partial(values_of, batch), jnp.zeros(total.shape[1])))

            return fold(add_batch, total, batches)

        return fold(add_grid, total, (self.edges, self.batches))

    def _spectra(self, kernels: Array, inner: Array, outer: Array) -> Array:
        """One grid's kernels without the splines' blur, with the axes (shape and prototype, row, column)."""
        reach = self.resolution.reach
        east = -outer / reach * jnp.arange(-reach, reach + 1)
        north = east[:, None]
        radius = jnp.hypot(east, north)
        stencil = self.polar.stencil(radius, jnp.arctan2(east, north))
        values = jax.lax.map(lambda row: row.values(kernels), stencil)
        values *= (fading(radius, outer) - fading(radius, inner))[..., None]
        blur = jnp.asarray(np.sinc(np.fft.fftfreq(_SIZE)) ** 8, values.dtype)
        return jnp.fft.rfft2(jnp.moveaxis(values, 2, 0), (_SIZE, _SIZE)) * (1 / jnp.outer(blur, blur[: _SIZE // 2 + 1]))

    def _fields(self, spectra: Array, weights: Array, batch: _Batches) -> Array:
        """Concentrations [g/m3] with the axes (slot, row, column). The first node lies one cell before its tile."""
        side = self.resolution.tile + _OVERHANG
        valid = slice(2 * self.resolution.reach, 2 * self.resolution.reach + side)
        size = min(self.points.piece.shape[1], _POINTS_AT_ONCE)

        def convolved(load: Array, _: Array) -> Array:
            points = jax.tree.map(lambda column: column[load].reshape(-1, size), self.points)
            empty = jnp.zeros((_SIZE + 2 * _OVERHANG, _SIZE + 2 * _OVERHANG, len(spectra)))
            nodes = fold(partial(_spread, weights), empty, points)[_OVERHANG:-_OVERHANG, _OVERHANG:-_OVERHANG]
            spectrum = fold(_add_product, jnp.zeros_like(spectra[0]), (jnp.moveaxis(nodes, 2, 0), spectra))
            return jnp.fft.irfft2(spectrum, (_SIZE, _SIZE))[valid, valid]

        def add_load(fields: Array, place: tuple[Array, Array]) -> Array:
            load, slot = place
            return fields.at[slot].add(when(load >= 0, partial(convolved, load), jnp.zeros((side, side))))

        return fold(add_load, jnp.zeros((len(batch.load), side, side)), (batch.load, batch.slot))

    def _at_receptors(self, fields: Array, batch: _Batches, places: Array, cell: Array) -> Array:
        """The `fields` at all `places`. It is 0 at those whose tile is not in the `batch`."""
        side = fields.shape[1]
        flat = fields.ravel()
        tiles = math.prod(self.extent)
        slots = jnp.full(tiles, -1, jnp.int32).at[jnp.where(batch.load >= 0, batch.tile, tiles)]
        slot_of_tile = slots.set(batch.slot, mode="drop")

        def at_block(block: Array) -> Array:
            column, across = _splines(block[0] / cell)
            row, down = _splines(block[1] / cell)
            tile_column, column = jnp.divmod(column, self.resolution.tile)
            tile_row, row = jnp.divmod(row, self.resolution.tile)
            slot = slot_of_tile[tile_row * self.extent[1] + tile_column]
            corner = (jnp.maximum(slot, 0) * side + row) * side + column
            values = jnp.zeros(len(corner))
            for below, right in product(range(4), repeat=2):
                node = flat.at[corner + below * side + right]
                values += down[below] * across[right] * node.get(mode="promise_in_bounds", wrap_negative_indices=False)
            return jnp.where(slot >= 0, values, 0.0)

        blocks = places.reshape(2, -1, even_size(places.shape[1], _RECEPTORS_AT_ONCE))
        return jax.lax.map(
            jax.checkpoint(lambda index: at_block(blocks[:, index])), jnp.arange(blocks.shape[1])
        ).ravel()


def padded_count(receptors: int) -> int:
    """So many `receptors` and a few more fill equal blocks."""
    size = even_size(receptors, _RECEPTORS_AT_ONCE)
    return -(-receptors // size) * size


def _shapes(
    span: tuple[float, float], resolution: Resolution, width: np.ndarray, pieces: Pieces
) -> tuple[Polar, np.ndarray]:
    """The kernels' shapes, and each piece's weights on them.

    A width changes this part little, in proportion to the square of sigma_y0. So a thin link will do, with the mean
    and the second harmonics in the heading of the widest link.
    """
    if not width.any():
        polar = Polar.of(span, resolution.step, resolution.directions, np.zeros(1), np.zeros(1), np.ones((1, 1, 1)))
        return polar, np.ones((len(width), 1))

    def harmonics(heading: np.ndarray) -> np.ndarray:
        return np.array([np.ones(len(heading)), np.cos(2 * heading), np.sin(2 * heading)])

    headings = np.pi * np.arange(_HEADINGS) / _HEADINGS
    shapes = np.zeros((4, _HEADINGS, 2))
    shapes[0, :, 0] = 1 / _HEADINGS
    shapes[1:, :, 1] = np.linalg.pinv(harmonics(headings)).T
    polar = Polar.of(span, resolution.step, resolution.directions, np.array([0, width.max()]), headings, shapes)
    wide = (width / width.max()) ** 2
    return polar, np.column_stack([1 - wide, *(wide * harmonics(np.angle(1j * np.conj(pieces.end - pieces.start))))])


def _in_tiles(
    bands: Bands, pieces: Pieces, cell: float, resolution: Resolution, extent: tuple[int, int]
) -> Iterator[tuple[np.ndarray, _Points]]:
    """Points along the `pieces`, once for each tile with receptors that they reach, and the numbers of those tiles."""
    side = resolution.tile
    needed = _tiles_with_receptors(bands, cell, side, extent)
    margin = (resolution.reach + _OVERHANG) * (1 + 1j)
    for first in range(0, len(pieces.link), _PIECES_AT_ONCE):
        piece, length, place = _gauss_points(row_of(pieces, slice(first, first + _PIECES_AT_ONCE)), cell)
        place = (place - bands.corner) / cell + margin
        last_row = np.floor(place.imag / side).astype(int)
        last_column = np.floor(place.real / side).astype(int)
        for down, left in product(range(math.ceil((_SIZE + _OVERHANG) / side)), repeat=2):
            row = last_row - down
            column = last_column - left
            local = place - side * (column + 1j * row)
            kept = np.maximum(local.real, local.imag) < _SIZE + _OVERHANG
            kept &= (row >= 0) & (row < extent[0]) & (column >= 0) & (column < extent[1])
            kept[kept] = needed[row[kept], column[kept]]
            sizes = (each[kept].astype(np.float32) for each in (length, local.real, local.imag))
            yield row[kept] * extent[1] + column[kept], _Points(first + piece[kept], *sizes)


def _tiles_with_receptors(bands: Bands, cell: float, side: int, extent: tuple[int, int]) -> np.ndarray:
    """Whether each tile has any. Rounding may move a receptor across an edge, so there both tiles count."""
    needed = np.zeros(extent, bool)
    for first in range(0, len(bands.x), _RECEPTORS_AT_ONCE):
        x = bands.x[first : first + _RECEPTORS_AT_ONCE] / (cell * side)
        y = bands.y[first : first + _RECEPTORS_AT_ONCE] / (cell * side)
        rows = [(y * rounding).astype(np.int32) for rounding in (1 - 1e-6, 1 + 1e-6)]
        columns = [(x * rounding).astype(np.int32) for rounding in (1 - 1e-6, 1 + 1e-6)]
        for row, column in product(rows, columns):
            needed[row, column] = True
    return needed


def _gauss_points(pieces: Pieces, cell: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The piece of each point, the length [m] that it stands for, and its place."""
    parts, piece = pieces.cut(np.ceil(np.abs(pieces.end - pieces.start) / (_LONGEST * cell)))
    run = parts.end - parts.start
    count = np.where(np.abs(run) > _POINTLIKE * cell, 2, 1)
    part, index = ranges(count)
    offset = (2 * index + 1 - count[part]) / math.sqrt(12)
    return piece[part], np.abs(run[part]) / count[part], parts.start[part] + (0.5 + offset) * run[part]


def _in_batches(grid: np.ndarray, group: np.ndarray, tile: np.ndarray) -> _Batches:
    """The batches of the loads, from each one's `grid`, `group` and `tile`. The loads are sorted in that order."""
    counts = np.unique(grid * (group.max() + 1) + group, return_counts=True)[1]
    size = even_size(counts.max(), _TILES_IN_BATCH)
    place = ranges(counts)[1] % size
    begins = place == 0
    batch = ranges(np.bincount(grid[begins]))[1][np.cumsum(begins) - 1]
    new_tile = begins | (tile != np.roll(tile, 1))
    shape = grid.max() + 1, batch.max() + 1, size
    found = _Batches(np.zeros(shape[:2], np.int32), np.full(shape, -1, np.int32), *np.zeros((2, *shape), np.int32))
    found.group[grid, batch] = group
    found.load[grid, batch, place] = np.arange(len(tile))
    found.tile[grid, batch, place] = tile
    found.slot[grid, batch, place] = place[new_tile][np.cumsum(new_tile) - 1]
    return found


def _splines(place: AnyArray) -> tuple[Array, list[Array]]:
    """The second of the four nodes around each `place`, and their weights."""
    node = jnp.floor(place)
    past = jnp.subtract(place, node)
    shares = [(1 - past) ** 3, 4 - 3 * past**2 * (2 - past), 4 - 3 * (1 - past) ** 2 * (1 + past), past**3]
    return node.astype(jnp.int32), [share / 6 for share in shares]


def _add_product(spectrum: Array, pair: tuple[Array, Array]) -> Array:
    """The `spectrum` plus that of some emissions times that of their kernel. One pair at a time stays in a cache."""
    emissions, kernel = pair
    return spectrum + jnp.fft.rfft2(emissions) * kernel


def _spread(weights: Array, nodes: Array, points: _Points) -> Array:
    """The `nodes` plus the emissions [g/s] of the `points`, for each shape and prototype."""
    column, across = _splines(points.x.astype(nodes.dtype))
    row, down = _splines(points.y.astype(nodes.dtype))
    shares = jnp.stack(down, 1)[:, :, None] * jnp.stack(across, 1)[:, None]
    updates = shares[..., None] * (weights[points.piece] * points.length[:, None])[:, None, None]
    axes = jax.lax.ScatterDimensionNumbers((1, 2, 3), (), (0, 1))
    return jax.lax.scatter_add(nodes, jnp.stack([row, column], 1), updates, axes, mode="clip")
