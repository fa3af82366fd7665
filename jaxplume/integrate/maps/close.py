"""The part of a map's kernel that is close to the receptor, integrated along the links.

A table holds the integral along a straight road, up to each place along it and for each distance across it. Each piece
mixes its own table from those of a few headings, widths and prototypes. A receptor then looks up the piece's two ends.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.maps.bands import Bands, Pieces, ranges
from jaxplume.integrate.maps.kernels import STEP, Polar, cubics, fading, kernel, stencils
from jaxplume.integrate.wind_table import cubic_weights
from jaxplume.runtime.loops import fold, joined, when
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

_DIRECTIONS, _HEADINGS = 144, 36
"""In a whole turn, and in half of one."""

_NODES = 84
_FINEST, _INNERMOST = 0.25, 0.05
_PIECES, _PAIRS = 64, 2**16
"""The most in a chunk."""


def _position(distance: Numbers, radius: Numbers, xp: Numbers = np) -> Numbers:
    """Among a table's nodes, which crowd near the receptor and are even where the kernel fades."""

    def stretched(size: Numbers) -> Numbers:
        return xp.log(size / _FINEST + xp.sqrt((size / _FINEST) ** 2 + 1)) + 6 * size / radius

    return (
        (_NODES - 3) / 2 * (1 + xp.sign(distance) * stretched(xp.minimum(xp.abs(distance), radius)) / stretched(radius))
    )


class _Chunks(NamedTuple):
    """Pieces of one `group` between the same two headings, and runs of the receptors near them.

    Attributes:
        pieces: With the axes (chunk, piece), their numbers.
        piece, start, count: With the axes (chunk, run), the place of its piece in the chunk, and its receptors.
    """

    group: Numbers
    heading: Numbers
    pieces: Numbers
    piece: Numbers
    start: Numbers
    count: Numbers


class _Links(NamedTuple):
    """For each piece: its first end, direction and length, and its weights on the tables."""

    link: Numbers
    geometry: Numbers
    by_heading: Numbers
    by_width: Numbers
    by_prototype: Numbers


class Close(Pytree):
    """`stencil` takes a kernel to the Gauss points of a table, and a run has at most `lanes` receptors."""

    polar: Polar
    stencil: tuple[Numbers, ...]
    links: _Links
    chunks: _Chunks
    radius: Numbers
    lanes: int = static()

    @classmethod
    def of(
        cls, bands: Bands, pieces: Pieces, group: np.ndarray, width: np.ndarray, weights: np.ndarray, radius: float
    ) -> "Close | None":
        """Each piece has a `group`, a `width` [m] and `weights` on the prototypes. It is None if no pair is close."""
        piece, start, count = bands.near(pieces, radius)
        if not len(piece):
            return None
        backwards = np.angle(1j * np.conj(pieces.end - pieces.start)) % (2 * np.pi) >= np.pi
        first, last = np.where(backwards, [pieces.end, pieces.start], [pieces.start, pieces.end]) - bands.corner
        length = np.abs(last - first)
        ahead = (last - first) / length
        heading = np.abs(np.angle(1j * np.conj(ahead))) / np.pi * _HEADINGS
        lower, (widths, by_width) = np.minimum(heading.astype(int), _HEADINGS - 1), _width_nodes(width)
        geometry = np.column_stack([first.real, first.imag, ahead.real, ahead.imag, length])
        links = _Links(pieces.link, *as_floats((geometry, cubics(heading - lower + 1, 4), by_width, weights)))
        lanes = 2 ** int(np.clip(np.log2(count.mean()) + 0.5, 0, 6))
        run, place = ranges(-(-count // lanes))
        runs = piece[run], start[run] + lanes * place, np.minimum(count[run] - lanes * place, lanes)
        radii = _INNERMOST * np.exp(STEP * np.arange(math.log(radius / _INNERMOST) / STEP + 2))
        shapes = np.eye(_HEADINGS * len(widths)).reshape(-1, _HEADINGS, len(widths))
        polar = Polar.of(radii, _DIRECTIONS, widths, np.pi * np.arange(_HEADINGS) / _HEADINGS, shapes)
        chunks = _in_chunks(group * _HEADINGS + lower, *runs, lanes)
        return cls(polar, _stencil(radius, radii), links, chunks, as_floats(radius), lanes=lanes)

    def add(self, total: Array, sums: Array, which: Numbers, wanted: Numbers, emission: Array, places: Array) -> Array:
        """`total`, with the axes (group, sorted receptor), plus the sum number `which` of the groups `wanted`."""
        kernels = joined(partial(kernel, self.polar, sums, which), np.arange(sums.shape[1], dtype=np.int32), axis=3)
        tables = joined(partial(_table, kernels, self.stencil), np.arange(-1, _HEADINGS + 2, dtype=np.int32), axis=0)

        def add_chunk(total: Array, chunk: _Chunks) -> Array:
            def added(total: Array) -> Array:
                own = _mixed(tables, self.links, emission, chunk)
                return _add_runs(total, own, self.links.geometry, chunk, places, self.radius, self.lanes)

            return when((wanted)[chunk.group], added, total)

        return fold(add_chunk, total, self.chunks)


def _width_nodes(width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The widths that occur, or fewer between them, with each piece's weights on those."""
    (found, index), stretched = np.unique(width, return_inverse=True), np.arcsinh(width)
    count = max(math.ceil(np.ptp(stretched) / 0.45) + 1, 4)
    if len(found) <= count:
        return found, np.eye(len(found))[index]
    position = (stretched - stretched.min()) / np.ptp(stretched) * (count - 1)
    return np.sinh(np.linspace(stretched.min(), stretched.max(), count)), cubics(position, count)


def _stencil(radius: float, radii: np.ndarray) -> tuple[Numbers, ...]:
    """With the first axes (across, interval along, Gauss point), for a link that heads north."""
    fine = _FINEST * np.sinh(np.linspace(-1, 1, 2**14) * math.asinh(radius / _FINEST))
    nodes = np.interp(np.arange(_NODES) - 1, _position(fine, radius), fine)
    length = np.diff(nodes, prepend=nodes[0])[:, None]
    along, across = nodes[:, None] - length * (0.5 + np.array([-1, 1]) / math.sqrt(12)), nodes[:, None, None]
    distance = np.hypot(along, across)
    turns, rings, weights = stencils(distance, -np.arctan2(across, along), radii, _DIRECTIONS)
    return turns, rings, as_floats(weights * (fading(distance, radius) * length / 2)[..., None, None])


def _in_chunks(kind: np.ndarray, piece: np.ndarray, start: np.ndarray, count: np.ndarray, lanes: int) -> _Chunks:
    """The runs, whose pieces are each of some `kind`."""
    used = np.unique(piece)
    used = used[np.argsort(kind[used], kind="stable")]
    slot = ranges(np.unique(kind[used], return_counts=True)[1])[1] % _PIECES
    batch, rank = np.cumsum(slot == 0) - 1, np.zeros(len(kind), np.int32)
    pieces = np.repeat(used[slot == 0, None], _PIECES, axis=1)
    pieces[batch, slot], rank[used] = used, np.arange(len(used))
    order = np.argsort(rank[piece], kind="stable")
    counts = np.bincount(batch[rank := rank[piece[order]]])
    size = min(2 ** math.ceil(math.log2(counts.mean())), _PAIRS // lanes)
    place = ranges(counts)[1] % size
    chunk, runs = np.cumsum(place == 0) - 1, np.zeros((3, np.sum(place == 0), size), np.int32)
    runs[:, chunk, place] = slot[rank], start[order], count[order]
    pieces = pieces[batch[rank[place == 0]]].astype(np.int32)
    group, heading = np.divmod(kind[pieces[:, 0]].astype(np.int32), _HEADINGS)
    return _Chunks(group, heading, pieces, *runs)


def _table(kernels: Array, stencil: tuple[Array, ...], heading: Array) -> Array:
    """C/q [s/m2], with the axes (1, width and prototype, node)."""
    own = kernels.reshape(_HEADINGS, -1, *kernels.shape[1:])[heading % _HEADINGS]
    own, (turns, rings, weights) = jnp.moveaxis(own, 0, 2).reshape(*own.shape[1:3], -1), stencil
    near = own[(turns + heading * (_DIRECTIONS // 2 // _HEADINGS)) % _DIRECTIONS, rings].reshape(_NODES, _NODES, 32, -1)
    parts = jnp.einsum("asnc,asn->asc", near, weights.reshape(_NODES, _NODES, 32), precision="highest")
    found = jnp.einsum("asc,ts->cat", parts, jnp.tri(_NODES, dtype=parts.dtype), precision="highest")
    return found.reshape(1, len(found), -1)


def _mixed(tables: Array, links: _Links, emission: Array, chunk: _Chunks) -> Array:
    link, _, heading, width, prototype = (each[chunk.pieces] for each in links)
    weights = jnp.einsum("n,nh,nw,np->nhwp", emission[link], heading, width, prototype, precision="highest")
    near = jax.lax.dynamic_slice_in_dim(tables, chunk.heading, 4).reshape(-1, _NODES**2)
    return jnp.matmul(weights.reshape(len(link), -1), near, precision="highest")


def _add_runs(
    total: Array, tables: Array, geometry: Array, chunk: _Chunks, places: Array, radius: Array, lanes: int
) -> Array:
    x1, y1, east, north, length = geometry[chunk.pieces[chunk.piece]].T[..., None]
    x, y = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(places, start, lanes, 1), out_axes=1)(chunk.start)
    foot, across = (x - x1) * east + (y - y1) * north, (x - x1) * north - (y - y1) * east
    node, shares = cubic_weights(_position(jnp.stack([across, length - foot, -foot]), radius, jnp), _NODES - 3)
    corner, flat = (chunk.piece[:, None] * _NODES + node[0]) * _NODES + node[1:], tables.ravel()
    rows = (
        sum(
            shares[j][1:] * flat.at[corner + i * _NODES + j].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for j in range(4)
        )
        for i in range(4)
    )
    ends = jnp.asarray(sum(share[0] * row for share, row in zip(shares, rows, strict=True)))
    values = jnp.where(jnp.arange(lanes) < chunk.count[:, None], ends[0] - ends[1], 0.0)
    where = jnp.stack([jnp.broadcast_to(chunk.group, chunk.start.shape), chunk.start], axis=1)
    axes = jax.lax.ScatterDimensionNumbers((1,), (0,), (0, 1))
    return jax.lax.scatter_add(total, where, values, axes, mode="promise_in_bounds")
