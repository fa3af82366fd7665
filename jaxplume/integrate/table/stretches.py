"""Links cut into stretches so short that two Gauss points integrate each. NumPy does this once, with no weather."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.areas.networks import RayNetwork
from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.part import emitted
from jaxplume.runtime.loops import divided, fold, ranges, row_of, usual_size, when
from jaxplume.runtime.pytree import AnyArray, Pytree, as_single, static

Radius = TypeVar("Radius", float, np.ndarray)
"""One length for all links, or an array with one for each."""

_LEAST_WIDTHS = 14
_MOST_WIDTHS = 56
"""The range of `direct_radius`, in a link's widths."""

_BREADTH = 1.25
"""A stretch is at most so many sigma_y across. Two Gauss points then miss the flank at a road's end by 2 % at most."""

_NEAREST_LINE = 4.0
"""Nearer than this [m], even a thin road is integrated direction by direction."""

_ON_THE_AXIS = 0.25
"""A receptor within this distance of a link's axis is in line with it [m]."""

_LINES = ((0.045, 1), (0.25, 2), (0.42, 3), (0.6, 4), *((1.1 * 1.5**step, int(9 * 1.5**step)) for step in range(9)))
"""Up to this ratio of sigma_y0 to the narrowest plume's sigma_y, so many lines leave no gap."""


class Stretches(NamedTuple):
    """Short parts of links as receptors see them. Lengths are in metres.

    Attributes:
        slot: The row of the table to which it adds.
        heading: Its direction, clockwise from north [radians].
        middle: How far its middle lies along the link from the foot of the receptor's perpendicular.
        across: From the receptor to the stretch, positive to the left of the link's direction.
        share: Its share of the link's emission. It is 0 in the padding.
        release: The place of its middle among the network's releases, between two of which a sloping link lies.
    """

    slot: AnyArray
    link: AnyArray
    heading: AnyArray
    middle: AnyArray
    length: AnyArray
    across: AnyArray
    share: AnyArray
    release: AnyArray


class Annulus(NamedTuple, Generic[Radius]):
    """The roads between two radii [m] around each receptor.

    Attributes:
        step: A stretch is at most this long, times its distance.
        resolution: The opening of the narrowest plume that it must hold [radians].
    """

    inner: Radius
    outer: Radius
    step: float
    resolution: float


class Chunks(Pytree):
    """`stretches` with the axes (chunk, stretch). Each block of rows has a `count` of chunks, from its `first` on."""

    stretches: Stretches
    first: AnyArray
    count: AnyArray
    most: int = static()

    @classmethod
    def of(cls, blocks: list[Stretches], size: int) -> "Chunks":
        """The stretches of some `blocks` in chunks of this `size`, padded with zeros."""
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


class Links(Pytree):
    """What a stretch needs to know of its link. The fields before `mixes` have a value for each link.

    Attributes:
        source: The link's row among all sources.
        stretch: The length in space over the horizontal one.
        release, rise: The place of the first end among the network's releases, and its change along a metre.
        mixes: The prototypes' shares in each of those releases, with the axes (release, prototype).
        plume_start, is_round: Those of the `Network`.
    """

    source: AnyArray
    width: AnyArray
    stretch: AnyArray
    release: AnyArray
    rise: AnyArray
    mixes: AnyArray
    plume_start: float = static()
    is_round: bool = static()

    @property
    def is_area(self) -> bool:
        """Whether the stretches are rays of areas."""
        return bool(self.plume_start) and not self.is_round

    @property
    def sides(self) -> np.ndarray:
        """The Gauss points lie so many of a stretch's lengths from its middle. What is round is a single point."""
        return as_single([0] if self.is_round else [-1, 1]) / math.sqrt(12)

    def points(self, stretches: Stretches, emission: Array, receptor: AnyArray) -> tuple[Stretches, Array]:
        """The Gauss points as stretches that share the length, and their emissions [g/s] for each prototype."""
        side = np.repeat(self.sides, len(stretches.link))
        points = Stretches(*(jnp.tile(column, len(self.sides)) for column in stretches))
        link = points.link
        shift = side * points.length
        place = jnp.clip(points.release + shift * self.rise[link], 0, len(self.mixes) - 1)
        below = place.astype(jnp.int32)
        above = (place - below)[:, None]
        mix = (1 - above) * self.mixes[below] + above * self.mixes[jnp.minimum(below + 1, len(self.mixes) - 1)]
        points = points._replace(middle=points.middle + shift, length=points.length / len(self.sides))
        rate = emitted(emission, receptor[points.slot], self.source[link]) * self.stretch[link]
        return points, (rate * points.share * points.length)[:, None] * mix


def direct_radius(width: Radius, opening: float = math.inf) -> Radius:
    """Within this distance [m], the plume of a link of this `width` [m] is integrated direction by direction.

    Farther away, the road counts as parallel lines. Those hold the sigma_y0 of a wind from the road's own bearing,
    which skews the plume. The error cancels along a road and in a mean, but not on a flank at a road's end. There it
    is up to 10 % at 14 widths, and at most about 2.5 % at this radius, for plumes of this `opening` or more.
    """
    widths = np.clip(13 / np.cbrt(opening), _LEAST_WIDTHS, _MOST_WIDTHS)
    return np.maximum(widths * width, _NEAREST_LINE)


def on_the_axis(network: Network, pairs: Pairs) -> np.ndarray:
    """Whether a receptor is in line with a link, and close to it. The plume then starts abruptly as the wind turns."""
    found = np.abs(pairs.across) < _ON_THE_AXIS
    found[found] = network.distances(pairs.take(np.flatnonzero(found)))[0] < _NEAREST_LINE
    return found


def cut(network: Network, pairs: Pairs, links: Links, annulus: Annulus[np.ndarray]) -> Stretches:
    """The parts of a network within an `annulus`, which has its radii for each link. Their `slot` is the receptor."""
    if not isinstance(network, RayNetwork):
        return _cut_roads(network, pairs, links, annulus)
    rays = network.rays(pairs, annulus.inner, annulus.outer, annulus.step, _BREADTH * annulus.resolution)
    link = pairs.link[rays.pair]
    columns = rays.bearing, rays.middle, rays.length, np.zeros(len(link)), rays.share, links.release[link]
    return Stretches(pairs.receptor[rays.pair], link, *map(as_single, columns))


def _cut_roads(network: Network, pairs: Pairs, links: Links, annulus: Annulus[np.ndarray]) -> Stretches:
    """A wide link that points at the receptor gives a broad plume, so its stretches may look broader."""
    inner, outer, step, resolution = annulus
    link = pairs.link
    foot = as_single(pairs.foot)
    across = as_single(pairs.across)
    # A link crosses the annulus on either side of the foot, so each pair has a forward and a backward part.
    first, last = (np.sqrt(np.maximum(as_single(radius)[link] ** 2 - across**2, 0)) for radius in (inner, outer))
    beyond = as_single(network.length)[link] - foot
    start = np.maximum([-foot, -beyond], first)
    end = np.minimum([beyond, foot], last)
    backwards, pair = np.nonzero(end > start)
    start = start[backwards, pair]
    end = end[backwards, pair]
    across = across[pair]

    # Even steps in asinh(along / across) are in proportion to the distance.
    scale = np.maximum(np.abs(across), 0.3)
    low = np.arcsinh(start / scale)
    high = np.arcsinh(end / scale)
    piece, low, span = divided(low, high - low, np.ceil((high - low) / step))
    pair, backwards, scale, across = row_of((pair, backwards, scale, across), piece)
    start = scale * np.sinh(low)
    span = scale * np.sinh(low + span) - start

    # Each of those steps is divided again, until it looks narrower than a plume and climbs little.
    link = link[pair]
    square = start**2 + across**2
    plume = np.maximum(resolution * np.maximum(square, np.sqrt(square)), as_single(links.width)[link] / 2 * start)
    parts = span * np.maximum(np.abs(across) / (_BREADTH * plume), as_single(links.rise)[link] / 2)
    piece, start, span = divided(start, span, np.floor(parts) + 1)
    pair = pair[piece]
    link = link[piece]
    middle = np.where(backwards[piece], -start - span / 2, start + span / 2)
    release = links.release[link] + links.rise[link] * (foot[pair] + middle)
    heading = as_single(np.arctan2(network.east, network.north))[link]
    share = np.ones_like(span)
    return Stretches(pairs.receptor[pair], link, heading, middle, span, across[piece], share, as_single(release))


def widened(stretches: Stretches, width: AnyArray, resolution: float) -> Stretches:
    """Each stretch as parallel lines, between which no plume of this opening [radians] can slip."""
    half = as_single(width)[stretches.link] / 2
    radius = np.hypot(stretches.middle, stretches.across)
    ratio = half / radius * (np.abs(stretches.middle) / radius / resolution + 2.5)
    limits, counts = np.transpose(_LINES)
    rule = np.searchsorted(limits[:-1], ratio)
    owner, place = ranges(counts.astype(np.int32)[rule])
    offset, share = _line_rules()[:, rule[owner], place]
    lines = Stretches(*(column[owner] for column in stretches))
    return lines._replace(across=lines.across + offset * half[owner], share=lines.share * share)


@cache
def _line_rules() -> np.ndarray:
    """The lines for each entry of `_LINES`, with the axes (offset or share, rule, line).

    A few lines lie at Gauss-Hermite nodes, and many are evenly spaced.
    """
    rules = np.zeros((2, len(_LINES), _LINES[-1][1]), np.float32)
    for rule, (_, count) in enumerate(_LINES):
        even = np.linspace(-4, 4, count)
        offset, share = np.polynomial.hermite_e.hermegauss(count) if count < 9 else (even, np.exp(-(even**2) / 2))
        rules[:, rule, :count] = offset, share / share.sum()
    return rules
