"""The rest of a map's kernel, as convolutions on grids. Each level is four times as coarse and as wide as the last.

Cubic B-splines take emissions to the nodes and concentrations back, and their blur is divided out. The grids are cut
into tiles, and a strip of tiles is all that is held at once.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.maps.bands import Bands, Pieces, ranges
from jaxplume.integrate.maps.kernels import STEP, Polar, fading, flattening, kernel, stencils
from jaxplume.runtime.loops import fold, joined, row_of, when
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

_REACH, TILE = 126, 512
"""In cells: how far a level's kernel reaches, and the side of a tile."""

CELLS_IN_RADIUS = _REACH / 8
"""Of the finest grid, in the radius within which the kernel is close."""

BAND = 4
"""The height of a band of receptors, in cells of the finest grid."""

_SIZE, _DIRECTIONS, _HEADINGS = 768, 288, 12
_PIECES, _POINTS, _RECEPTORS = 2**14, 2048, 2**16
"""In a chunk."""


class _Points(NamedTuple):
    """With the axes (chunk, point): the piece, the length [m] that each stands for, and its place in a tile."""

    piece: Numbers
    length: Numbers
    x: Numbers
    y: Numbers


class _Strips(NamedTuple):
    """Each strip of each level and group. Its `tiles` are the column, first chunk and count of chunks of each."""

    level: Numbers
    group: Numbers
    row: Numbers
    start: Numbers
    stop: Numbers
    tiles: Numbers


class Tiles(Pytree):
    """`weights` are each piece's on the shapes and the prototypes, and `cell` [m] is that of the finest grid.

    Attributes:
        most: The greatest counts of chunks in a tile, of chunks of receptors in a strip, of columns and of levels.
    """

    polar: Polar
    stencil: tuple[Numbers, ...]
    link: Numbers
    weights: tuple[Numbers, Numbers]
    points: _Points
    strips: _Strips
    cell: Numbers
    most: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, bands: Bands, pieces: Pieces, group: np.ndarray, width: np.ndarray, weights: np.ndarray, cell: float
    ) -> "Tiles":
        """As for `Close`."""
        ends = np.r_[pieces.start, pieces.end] - bands.corner
        reach = math.hypot(np.ptp(np.r_[ends.real, 0, bands.x.max()]), np.ptp(np.r_[ends.imag, 0, bands.y.max()]))
        levels = 1 + max(math.ceil(math.log(max(reach, 1) / (_REACH / 2 * cell), 4)), 0)
        radii = _REACH / 16 * cell * np.exp(STEP * np.arange(-1, 6 * levels + 8))
        polar, by_shape = _shapes(radii, width, np.angle(1j * np.conj(pieces.end - pieces.start)))
        points, strips, chunks = list[_Points](), list[tuple](), 0
        for level in range(levels):
            own, found = _level(bands, pieces, group, level, cell, chunks)
            points, strips, chunks = [*points, own], strips + found, chunks + len(own.piece)
        tiles = np.zeros((len(strips), max(len(strip[-1]) for strip in strips), 3), np.int32)
        for index, strip in enumerate(strips):
            tiles[index, : len(strip[-1])] = strip[-1]
        every = _Strips(*np.array([strip[:-1] for strip in strips], np.int32).T, tiles)  # type: ignore[call-arg]
        most = tiles[..., 2].max(), -(-(every.stop - every.start).max() // _RECEPTORS), tiles[..., 0].max() + 1, levels
        offsets = cell * np.arange(-_REACH, _REACH + 1)
        east, north = -offsets, -offsets[:, None]
        radius = np.hypot(east, north)
        turns, rings, shares = stencils(radius, np.arctan2(east, north), radii[:15], _DIRECTIONS)
        # The finest level begins at the close radius, and each other one where the last has ended.
        windows = [fading(radius, _REACH * cell) - fading(radius, _REACH * cell / part) for part in (8, 4)]
        stencil = turns, rings, *as_floats((shares, radius, np.array(windows)))
        joint = _Points(*map(np.concatenate, zip(*points, strict=True)))
        sizes = tuple(map(int, most))
        return cls(
            polar, stencil, pieces.link, as_floats((by_shape, weights)), joint, every, as_floats(cell), most=sizes
        )

    def add(self, total: Array, sums: Array, which: Numbers, wanted: Numbers, emission: Array, places: Array) -> Array:
        """As `Close.add`."""
        chunks, parts, columns, levels = (np.arange(count, dtype=np.int32) for count in self.most)
        kernels = joined(partial(kernel, self.polar, sums, which), np.arange(sums.shape[1], dtype=np.int32), axis=3)
        spectra, points = joined(partial(_spectrum, kernels, self.stencil), levels, axis=0), (self.points)
        size = min(_RECEPTORS, places.shape[1])

        def add_strip(strip: _Strips, total: Array) -> Array:
            def convolved(tile: Numbers, field: Array) -> Array:
                def spread(index: Numbers, grid: Array) -> Array:
                    return _spread(grid, row_of(points, tile[1] + index), self.link, self.weights, emission)

                grid = _while_below(tile[2], chunks, spread((_SIZE + 6, _SIZE + 6, spectra.shape[2])))
                return _with_tile(field, grid, spectra, strip.level, tile[0])

            def add_part(index: Numbers, total: Array) -> Array:
                return _add_receptors(total, field, places, strip[:5], index, self.cell, size)

            field = jnp.zeros((TILE + 3, len(columns) * TILE + 3))
            field = fold(lambda own, tile: when(tile[2] > 0, partial(convolved, tile), own), field, strip.tiles)
            return _while_below(-((strip.start - strip.stop) // size), parts, add_part, total)

        return fold(lambda own, strip: when((wanted)[strip.group], partial(add_strip, strip), own), total, self.strips)


def _while_below(count: Numbers, indices: np.ndarray, body: Numbers, carry: Array) -> Array:
    return fold(lambda own, index: when(index < count, partial(body, index), own), carry, indices)


def _shapes(radii: np.ndarray, width: np.ndarray, heading: np.ndarray) -> tuple[Polar, np.ndarray]:
    """A width changes this part little. So a thin link, and two harmonics of the heading at two widths, will do."""
    widths = np.unique(np.r_[0, width]) if len(np.unique(width[width > 0])) < 3 else width.max() * np.array([0, 0.6, 1])
    by_width = np.vander(width**2, len(widths)) @ np.linalg.inv(np.vander(widths**2))
    headings, mix, weights = np.pi * np.arange(_HEADINGS) / _HEADINGS, [], []
    for index, own in enumerate(np.eye(len(widths))):
        for order, phase in ((0, 0), (2, 0), (2, np.pi / 2))[: 3 if index else 1]:
            mix.append(np.outer(np.cos(order * headings - phase), own) * (2 if order else 1) / _HEADINGS)
            weights.append(np.cos(order * heading - phase) * by_width[:, index])
    return Polar.of(radii, _DIRECTIONS, widths, headings, np.array(mix)), np.transpose(weights)


def _level(
    bands: Bands, pieces: Pieces, group: np.ndarray, level: int, finest: float, before: int
) -> tuple[_Points, list[tuple]]:
    """Its points, in chunks that count on from those `before`, and its strips. A tile with no receptor is left out."""
    cell, bands_in_strip = finest * 4**level, TILE * 4**level // BAND
    rows, columns = (int(each.max() // (TILE * cell)) + 1 for each in (bands.y, bands.x))
    edges, needed = bands.first_in(bands_in_strip * np.arange(rows + 1)), np.zeros((rows + 2, columns + 2), bool)
    for row in range(rows):
        needed[row + 1, 1 + (bands.x[edges[row] : edges[row + 1]] / (TILE * cell)).astype(np.int32)] = True
    found = list[tuple[np.ndarray, ...]]()
    for some in np.array_split(np.arange(len(pieces.link), dtype=np.int32), 1 + len(pieces.link) // _PIECES):
        found += _in_tiles(row_of(pieces, some), some, group, bands.corner, cell, needed)
    key, piece, length, local = map(np.concatenate, zip(*found, strict=True))
    del found
    order, (keys, counts) = np.argsort(key, kind="stable"), np.unique(key, return_counts=True)
    sizes = -(-counts // _POINTS)
    (tile, within), first = ranges(counts), np.cumsum(sizes) - sizes

    def padded(values: np.ndarray) -> np.ndarray:
        whole = np.zeros(sizes.sum() * _POINTS, values.dtype)
        whole[first[tile] * _POINTS + within] = values[order]
        return whole.reshape(-1, _POINTS)

    strips, tiles = [], np.column_stack([keys % columns, before + first, sizes])
    for strip in np.unique(keys // columns):
        row = strip % rows
        strips.append((level, strip // rows, row, edges[row], edges[row + 1], tiles[keys // columns == strip]))
    return _Points(*map(padded, (piece, length, local.real, local.imag))), strips


def _in_tiles(
    pieces: Pieces, numbers: np.ndarray, group: np.ndarray, corner: complex, cell: float, needed: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """Points along the `pieces`, once for each tile that they reach: its key, their piece, length and place."""
    (parts, owner), (rows, columns) = (
        pieces.cut(np.ceil(np.abs(pieces.end - pieces.start) / cell)),
        np.subtract(needed.shape, 2),
    )
    place, length, piece = (
        ((parts.start + parts.end) / 2 - corner) / cell,
        np.abs(parts.end - parts.start),
        numbers[owner],
    )
    last_row, last_column = (np.floor((each + _REACH + 3) / TILE).astype(int) for each in (place.imag, place.real))
    for row, column in ((last_row - down, last_column - left) for down in (0, 1) for left in (0, 1)):
        local = place - TILE * (column + 1j * row) + (_REACH + 3) * (1 + 1j)
        own = np.maximum(local.real, local.imag) < _SIZE + 3
        own &= needed[np.clip(row, -1, rows) + 1, np.clip(column, -1, columns) + 1]
        key = (group[piece[own]].astype(int) * rows + row[own]) * columns + column[own]
        yield key, piece[own], length[own].astype(np.float32), local[own].astype(np.complex64)


def _splines(place: Array) -> tuple[Array, list[Array]]:
    """The second of the four nodes around each `place`, and their weights."""
    node = jnp.floor(place)
    b = place - node
    shares = [(1 - b) ** 3, 4 - 3 * b**2 * (2 - b), 4 - 3 * (1 - b) ** 2 * (1 + b), b**3]
    return node.astype(jnp.int32), [share / 6 for share in shares]


def _spectrum(kernels: Array, stencil: tuple[Array, ...], level: Array) -> Array:
    """With the axes (1, real or imaginary, shape and prototype, row, column)."""
    turns, rings, weights, radius, windows = stencil
    own = jnp.moveaxis(kernels, 0, 2).reshape(*kernels.shape[1:3], -1)
    near = own[turns, rings + 6 * level].reshape(*radius.shape, 16, -1)
    window = windows[jnp.minimum(level, 1)] * flattening(radius) / flattening(4**level * radius)
    weights = weights.reshape(*radius.shape, 16) * window[..., None]
    square = jnp.einsum("yxnc,yxn->cyx", near, weights, precision="highest")
    spline = np.sinc(np.fft.fftfreq(_SIZE)) ** 8
    found = jnp.fft.rfft2(square, (_SIZE, _SIZE)) / jnp.asarray(np.outer(spline, spline[: _SIZE // 2 + 1]), own.dtype)
    return jnp.stack([found.real, found.imag])[None]


def _spread(grid: Array, points: _Points, link: Array, weights: tuple[Array, Array], emission: Array) -> Array:
    shape, prototype = (each[points.piece] for each in weights)
    own = (shape[:, :, None] * prototype[:, None]).reshape(len(shape), -1) * (
        emission[link[points.piece]] * points.length
    )[:, None]
    (column, across), (row, down) = (_splines(each.astype(grid.dtype)) for each in (points.x, points.y))
    updates = (jnp.stack(down, 1)[:, :, None] * jnp.stack(across, 1)[:, None])[..., None] * own[:, None, None]
    axes = jax.lax.ScatterDimensionNumbers((1, 2, 3), (), (0, 1))
    return jax.lax.scatter_add(grid, jnp.stack([row, column], 1), updates, axes, mode="clip")


def _with_tile(field: Array, grid: Array, spectra: Array, level: Array, column: Array) -> Array:
    """The field's first node lies one cell before the strip."""
    emissions = jnp.fft.rfft2(jnp.moveaxis(grid[3:-3, 3:-3], 2, 0))
    found = jnp.fft.irfft2((emissions * jax.lax.complex(*spectra[level])).sum(axis=0), (_SIZE, _SIZE))
    valid = slice(2 * _REACH, 2 * _REACH + TILE + 3)
    return jax.lax.dynamic_update_slice_in_dim(field, found[valid, valid], column * TILE, axis=1)


def _add_receptors(
    total: Array, field: Array, places: Array, strip: tuple[Array, ...], index: Array, cell: Array, size: int
) -> Array:
    level, group, row, start, stop = strip
    first = jnp.minimum(start + index * size, places.shape[1] - size)
    x, y = jax.lax.dynamic_slice_in_dim(places, first, size, axis=1) / (cell * 4**level)
    (column, across), (line, down) = _splines(x), _splines(jnp.clip(y - row * TILE, 0, TILE - 1e-4))
    corner, flat = line * field.shape[1] + jnp.minimum(column, field.shape[1] - 4), field.ravel()
    values = sum(
        down[i]
        * across[j]
        * flat.at[corner + i * field.shape[1] + j].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for i in range(4)
        for j in range(4)
    )
    number = first + jnp.arange(size)
    values = jnp.where((number >= start + index * size) & (number < stop) & (column < field.shape[1] - 2), values, 0.0)
    return jax.lax.dynamic_update_slice(
        total, jax.lax.dynamic_slice(total, (group, first), (1, size)) + values, (group, first)
    )
