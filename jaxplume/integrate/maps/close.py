"""The part of a map's kernel that is close to the receptor, integrated along the links.

A table holds the integral along a straight road, up to each place along it and for each distance across it. Each piece
mixes its own table from those of a few headings, widths and prototypes. A receptor then looks up the piece's two ends.
"""

import math
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.maps.bands import Bands, Pieces
from jaxplume.integrate.maps.kernels import STEP, Polar, cubics, fading
from jaxplume.integrate.wind_table import cubic_weights
from jaxplume.runtime.loops import fold, ranges, when
from jaxplume.runtime.pytree import AnyArray, ArrayKind, Floats, Pytree, as_floats, static

MOST_LANES = 64
"""A run has at most so many receptors, and may reach so far past the last."""

_DIRECTIONS = 144
"""The wind has so many directions in a whole turn. Near a road, plumes are wide."""

_HEADINGS = 36
"""The tables have so many headings in half a turn."""

_NODES = 84
"""A table has so many nodes along the road and across it."""

_NODES_IF_SHALLOW = 124
"""A plume that starts shallow reaches a receptor's height abruptly, and needs so many."""

_SHALLOW = 1.0
"""An initial spread below this [m] counts as shallow."""

_FINEST = 0.25
"""Within this distance [m] of the receptor, the nodes crowd no further."""

_INNERMOST = 0.06
"""Within this radius [m], the kernel is taken as constant."""

_WIDTH_STEP = 0.45
"""The step between the widths that have tables, in asinh(width / 1 m)."""

_LOST_MODE = 30.0
"""The tables' nodes and headings lose a kernel's Fourier modes in bearing from about this order on."""

_PIECES = 64
"""A chunk has at most so many pieces."""

_PAIRS = 2**16
"""A chunk has at most so many pairs of a piece and a receptor."""

_BATCHES = 16
"""The chunks of several groups are cut into so many batches, which can be skipped."""


class _Chunks(NamedTuple):
    """Pieces of one `group` between the same two headings, and runs of the receptors near them.

    Attributes:
        pieces: With the axes (batch, chunk, piece), their numbers.
        piece, start, length: With the axes (batch, chunk, run), the place of its piece in the chunk, and its receptors.
    """

    group: AnyArray
    heading: AnyArray
    pieces: AnyArray
    piece: AnyArray
    start: AnyArray
    length: AnyArray


class _PieceTerms(NamedTuple):
    """Each piece's link, its `geometry` (first end, direction and length), and its weights on the tables."""

    link: AnyArray
    geometry: Array
    by_heading: Array
    by_width: Array
    by_prototype: Array


class Close(Pytree):
    """The tables have `nodes` [m] that reach to a `radius` [m], and a run has at most `lanes` receptors."""

    polar: Polar
    nodes: Array
    terms: _PieceTerms
    chunks: _Chunks
    radius: Array
    lanes: int = static()

    @classmethod
    def of(
        cls,
        bands: Bands,
        pieces: Pieces,
        group: np.ndarray,
        width: np.ndarray,
        mixes: np.ndarray,
        radius: float,
        least_spread: float,
    ) -> "Close | None":
        """Each piece has a `group`, a `width` [m] and `mixes` of the prototypes. It is None if no pair is close.

        No initial spread is below the `least_spread` [m].
        """
        piece, start, count = bands.near(pieces, radius)
        if not len(piece):
            return None
        backwards = np.angle(1j * np.conj(pieces.end - pieces.start)) % (2 * np.pi) >= np.pi
        first = np.where(backwards, pieces.end, pieces.start) - bands.corner
        last = np.where(backwards, pieces.start, pieces.end) - bands.corner
        length = np.abs(last - first)
        ahead = (last - first) / length
        heading = np.abs(np.angle(1j * np.conj(ahead))) / np.pi * _HEADINGS
        lower = np.minimum(heading.astype(int), _HEADINGS - 1)
        widths, by_width = _width_nodes(width)
        geometry = np.column_stack([first.real, first.imag, ahead.real, ahead.imag, length])
        terms = _PieceTerms(pieces.link, *as_floats((geometry, cubics(heading - lower + 1, 4), by_width, mixes)))

        lanes = 2 ** int(np.log2(np.clip(math.sqrt(2) * count.mean(), 1, MOST_LANES)))
        run, place = ranges(-(-count // lanes))
        start = start[run] + lanes * place
        count = np.minimum(count[run] - lanes * place, lanes)
        chunks = _in_batches(_in_chunks(group * _HEADINGS + lower, piece[run], start, count, lanes))

        shapes = np.eye(_HEADINGS * len(widths)).reshape(-1, _HEADINGS, len(widths))
        headings = np.pi * np.arange(_HEADINGS) / _HEADINGS
        polar = Polar.of((_INNERMOST, radius), STEP, _DIRECTIONS, widths, headings, shapes)
        fine = _FINEST * np.sinh(np.linspace(-1, 1, 2**14) * math.asinh(radius / _FINEST))
        size = _NODES_IF_SHALLOW if least_spread < _SHALLOW else _NODES
        nodes = np.interp(np.arange(size) - 1, _position(fine, radius, size), fine)
        return cls(polar, as_floats(nodes), terms, chunks, as_floats(radius), lanes=lanes)

    def add(self, total: Array, kernels: Array, wanted: Array, emission: Array, places: Array) -> Array:
        """`total`, with the axes (group, sorted receptor), plus this part. It may skip groups that are not `wanted`."""
        tables = self._tables(kernels)

        def add_chunk(total: Array, chunk: _Chunks) -> Array:
            values = self._looked_up(self._mixed(tables, emission, chunk), chunk, places)
            where = jnp.stack([jnp.broadcast_to(chunk.group, chunk.start.shape), chunk.start], axis=1)
            axes = jax.lax.ScatterDimensionNumbers((1,), (0,), (0, 1))
            return jax.lax.scatter_add(total, where, values, axes, mode="promise_in_bounds")

        # A choice may copy the total, so it is made for a whole batch.
        def add_batch(total: Array, batch: _Chunks) -> Array:
            return when(wanted[batch.group].any(), partial(fold, add_chunk, items=batch), total)

        return fold(add_batch, total, self.chunks)

    def _tables(self, kernels: Array) -> Array:
        """C/q [s/m2], with the axes (heading from -1 on, width and prototype, node across and along)."""
        # Each interval along a link that heads north has two Gauss points.
        length = jnp.diff(self.nodes, prepend=self.nodes[:1])[:, None]
        along = self.nodes[:, None] - length * (0.5 + jnp.array([-1.0, 1.0]) / math.sqrt(12))
        across = self.nodes[:, None, None]
        distance = jnp.hypot(along, across)
        stencil = self.polar.stencil(distance, -jnp.arctan2(across, along))
        weight = fading(distance, self.radius) * length / 2
        by_heading = kernels.reshape(*kernels.shape[:2], _HEADINGS, -1)

        def table(heading: Array) -> Array:
            values = stencil.values(by_heading[:, :, heading % _HEADINGS], heading * (_DIRECTIONS // 2 // _HEADINGS))
            parts = jnp.sum(weight[..., None] * values, axis=2)
            found = jnp.einsum("asc,ts->cat", parts, jnp.tri(len(self.nodes), dtype=parts.dtype), precision="highest")
            return found.reshape(len(found), -1)

        return jax.lax.map(jax.checkpoint(table), jnp.arange(-1, _HEADINGS + 2, dtype=jnp.int32))

    def _mixed(self, tables: Array, emission: Array, chunk: _Chunks) -> Array:
        """The concentration [g/m3] from each piece's road, with the axes (piece, node across and along)."""
        link, _, heading, width, prototype = (column[chunk.pieces] for column in self.terms)
        weights = jnp.einsum("n,nh,nw,np->nhwp", emission[link], heading, width, prototype, precision="highest")
        near = jax.lax.dynamic_slice_in_dim(tables, chunk.heading, 4).reshape(-1, tables.shape[2])
        return jnp.matmul(weights.reshape(len(link), -1), near, precision="highest")

    def _looked_up(self, tables: Array, chunk: _Chunks, places: Array) -> Array:
        """The concentration [g/m3] from each run's piece, with the axes (run, lane)."""

        def of_run(start: AnyArray) -> Array:
            return jax.lax.dynamic_slice_in_dim(places, start, self.lanes, 1)

        x1, y1, east, north, length = self.terms.geometry[chunk.pieces[chunk.piece]].T[..., None]
        x, y = jax.vmap(of_run, out_axes=1)(chunk.start)
        foot = (x - x1) * east + (y - y1) * north
        across = (x - x1) * north - (y - y1) * east
        size = len(self.nodes)
        position = _position(jnp.stack([across, length - foot, -foot]), self.radius, size, jnp)
        node, shares = cubic_weights(position, size - 3)
        corner = (chunk.piece[:, None] * size + node[0]) * size + node[1:]
        flat = tables.ravel()

        def along_row(row: int) -> Floats:
            near = (flat.at[corner + row * size + column] for column in range(4))
            found = (each.get(mode="promise_in_bounds", wrap_negative_indices=False) for each in near)
            return sum(share[1:] * value for share, value in zip(shares, found, strict=True))

        ends = jnp.asarray(sum(share[0] * along_row(row) for row, share in enumerate(shares)))
        return jnp.where(jnp.arange(self.lanes) < chunk.length[:, None], ends[0] - ends[1], 0.0)


def close_loss(mode: np.ndarray) -> np.ndarray:
    """The share that the tables get wrong of each Fourier `mode` of a kernel in bearing."""
    return np.minimum((mode / _LOST_MODE) ** 4, 1)


def _position(distance: ArrayKind, radius: Floats, nodes: int, arrays: ModuleType = np) -> ArrayKind:
    """The place among a table's `nodes`, which crowd near the receptor and are even where the kernel fades."""

    def stretched(size: Floats) -> ArrayKind:
        return arrays.log(size / _FINEST + arrays.sqrt((size / _FINEST) ** 2 + 1)) + 6 * size / radius

    outward = stretched(arrays.minimum(arrays.abs(distance), radius)) / stretched(radius)
    return (nodes - 3) / 2 * (1 + arrays.sign(distance) * outward)


def _width_nodes(width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The widths that occur, or fewer between them, with each piece's weights on those."""
    found, index = np.unique(width, return_inverse=True)
    stretched = np.arcsinh(width)
    count = max(math.ceil(np.ptp(stretched) / _WIDTH_STEP) + 1, 4)
    if len(found) <= count:
        return found, np.eye(len(found))[index]
    position = (stretched - stretched.min()) / np.ptp(stretched) * (count - 1)
    return np.sinh(np.linspace(stretched.min(), stretched.max(), count)), cubics(position, count)


def _in_chunks(kind: np.ndarray, piece: np.ndarray, start: np.ndarray, count: np.ndarray, lanes: int) -> _Chunks:
    """The runs, whose pieces are each of some `kind`. Pieces of one kind form bundles, whose runs fill chunks."""
    used = np.unique(piece)
    used = used[np.argsort(kind[used], kind="stable")]
    slot = ranges(np.unique(kind[used], return_counts=True)[1])[1] % _PIECES
    bundle = np.cumsum(slot == 0) - 1
    pieces = np.repeat(used[slot == 0, None], _PIECES, axis=1)
    pieces[bundle, slot] = used

    rank_of_piece = np.zeros(len(kind), np.int32)
    rank_of_piece[used] = np.arange(len(used))
    order = np.argsort(rank_of_piece[piece], kind="stable")
    rank = rank_of_piece[piece[order]]
    counts = np.bincount(bundle[rank])
    size = min(2 ** math.ceil(math.log2(counts.mean())), _PAIRS // lanes)
    place = ranges(counts)[1] % size
    chunk = np.cumsum(place == 0) - 1
    runs = np.zeros((3, chunk[-1] + 1, size), np.int32)
    runs[:, chunk, place] = slot[rank], start[order], count[order]
    pieces = pieces[bundle[rank[place == 0]]].astype(np.int32)
    group, heading = np.divmod(kind[pieces[:, 0]].astype(np.int32), _HEADINGS)
    return _Chunks(group, heading, pieces, *runs)


def _in_batches(chunks: _Chunks) -> _Chunks:
    """The `chunks` with a new first axis of batches. Those that pad the last batch have no receptors."""
    size = -(-len(chunks.group) // (_BATCHES if np.ptp(chunks.group) else 1))
    padding = -len(chunks.group) % size

    def cut(column: AnyArray) -> np.ndarray:
        return np.pad(column, [(0, padding)] + [(0, 0)] * (column.ndim - 1)).reshape(-1, size, *column.shape[1:])

    return _Chunks(*map(cut, chunks))
