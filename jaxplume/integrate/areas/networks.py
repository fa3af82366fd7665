"""Volumes and the patches of areas as networks, which the table by wind direction takes as it takes roads.

Each is a link of no length. A receptor sees it as *rays*, which are short stretches that point at the receptor.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxplume.integrate.areas.passive import Elements
from jaxplume.integrate.areas.patches import NEAREST
from jaxplume.integrate.geometry import Network, Pairs, group_index, localise
from jaxplume.physics.aermod.model import excluded_radius
from jaxplume.physics.plume import MIN_DISTANCE
from jaxplume.physics.site import Points, Receptors, Roads, Sources, points_in
from jaxplume.runtime.loops import divided, row_of

_POINT = 1e-3
"""The ray of a volume is so long [m]."""

_NO_EDGE = 1e-6
"""Two corners of a triangle may lie this far apart [m]. Rounding gives such an edge any direction."""

_EVEN_WEDGE = 1.1
"""A wedge is halved until its two rays end, and begin, at distances within this factor of each other."""

_MOST_HALVINGS = 10
"""That ends after so many halvings."""

_GAUSS_PLACES = 0.5 + np.array([[-1], [1]]) / math.sqrt(12)
"""The two rays of a wedge lie at these shares of its angle."""


class Rays(NamedTuple):
    """Stretches that point at their receptors.

    Attributes:
        pair: The number of each one's pair of a source and a receptor.
        bearing: From the receptor to the ray, clockwise from north [radians].
        middle, length: The distance to its middle, and its length [m].
        share: Each of its metres emits so many times its source's emission. For an area that is its breadth [m].
    """

    pair: np.ndarray
    bearing: np.ndarray
    middle: np.ndarray
    length: np.ndarray
    share: np.ndarray


class RayNetwork(Network):
    """The `elements` of some `rows` of the sources. A volume's width is twice its initial lateral spread."""

    def __init__(self, sources: Sources, receptors: Receptors, rows: np.ndarray, elements: Elements) -> None:
        _, points, receptors = localise(points_in(sources, rows), receptors)
        assert isinstance(points, Points)
        points = points[elements.source]
        x, y = points.x, points.y
        width = 0.0 if points.sigma_y0 is None else 2 * points.sigma_y0
        place = {"origin": points.origin, "frame": points.frame}
        super().__init__(Roads(x, y, x, y, points.height, points.sigma_z0, 0.0, width, **place), receptors)
        self.source = rows[elements.source].astype(np.int32)
        self.group = group_index(sources)[self.source]
        self.group_count = len(sources.groups)
        self.stretch = np.ones(len(points))

    def rays(self, pairs: Pairs, inner: np.ndarray, outer: np.ndarray, step: float, angle: float) -> Rays:
        """What lies between two radii of each link [m].

        A ray's length is at most `step` times its distance, and two rays stand for an `angle` at most [radians].
        """
        raise NotImplementedError


class Volumes(RayNetwork):
    """Each volume is one ray."""

    plume_start = MIN_DISTANCE
    is_round = True

    def pairs(self) -> Pairs:
        """Every receptor with every volume that it is outside of."""
        pairs = super().pairs()
        least = np.maximum(excluded_radius(self.roads.width / 2), MIN_DISTANCE)
        return pairs.take(np.flatnonzero(self.distances(pairs)[0] >= least[pairs.link]))

    def distances(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Both are the distance to the volume's middle [m]."""
        radius = np.sqrt(np.square(pairs.foot) + np.square(pairs.across))
        return radius, radius

    def rays(self, pairs: Pairs, inner: np.ndarray, outer: np.ndarray, step: float, angle: float) -> Rays:
        radius = self.distances(pairs)[0]
        pair = np.flatnonzero((radius >= inner[pairs.link]) & (radius < outer[pairs.link]))
        bearing = np.arctan2(-pairs.foot[pair], pairs.across[pair])
        length = np.full(len(pair), _POINT)
        return Rays(pair, bearing, radius[pair], length, 1 / length)


class Patches(RayNetwork):
    """A receptor's view of a patch is cut into wedges at its corners, and Gauss's rule gives each wedge two rays.

    Attributes:
        corners: Those of each patch from its link, anticlockwise, as east + i north [m]. The axes are (corner, patch).
        edges: The way from each corner to the next [m].
    """

    plume_start = NEAREST

    def __init__(self, sources: Sources, receptors: Receptors, rows: np.ndarray, elements: Elements) -> None:
        super().__init__(sources, receptors, rows, elements)
        assert elements.corners is not None
        corners = (elements.corners @ [1, 1j]).T
        is_clockwise = _cross(corners[2] - corners[0], corners[3] - corners[1]) < 0
        self.corners = np.where(is_clockwise, corners[::-1], corners)
        edges = np.roll(self.corners, -1, axis=0) - self.corners
        self.edges = np.where(np.abs(edges) > _NO_EDGE, edges, 0.0)

    @property
    def ends(self) -> np.ndarray:
        """The corners of all patches, as east + i north [m]."""
        return np.ravel(self.corners + self.roads.x1 + 1j * self.roads.y1)

    def distances(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """From the receptor to the nearest and to the farthest point of the patch [m]."""
        corners = self.corners[:, pairs.link] + _place(pairs)
        edges = self.edges[:, pairs.link]
        share = np.clip(-(corners * edges.conj()).real / (np.abs(edges) ** 2 + _NO_EDGE**2), 0, 1)
        nearest = np.where(_is_around(corners, edges), 0.0, np.abs(corners + share * edges).min(axis=0))
        return nearest, np.abs(corners).max(axis=0)

    def rays(self, pairs: Pairs, inner: np.ndarray, outer: np.ndarray, step: float, angle: float) -> Rays:
        corners = self.corners[:, pairs.link] + _place(pairs)
        towards = np.angle(corners.mean(axis=0))
        turning = np.exp(-1j * towards)
        radii = np.maximum(inner, NEAREST)[pairs.link], outer[pairs.link]
        view = _View(corners * turning, self.edges[:, pairs.link] * turning, *radii)
        pair, start, span = view.wedges()
        wedge, start, span = divided(start, span, np.ceil(span / angle))
        pair, turn, breadth, near, far = view.chords(pair[wedge], start, span)
        depth = np.log(far / near)
        chord, low, depth = divided(np.log(near), depth, np.ceil(depth / step))
        near = np.exp(low)
        length = near * np.expm1(depth)
        middle = near + length / 2
        centroid = middle + length**2 / (12 * middle)
        bearing = np.pi / 2 - towards[pair] - turn
        return Rays(pair[chord], bearing[chord], centroid, length, breadth[chord] * middle)


class _View(NamedTuple):
    """Patches from their receptors, each turned so that its middle lies at the angle 0. Places are complex [m].

    Attributes:
        corners, edges: Each corner, and the way from it to the next. The axes are (corner, pair).
        inner, outer: The radii between which each patch counts [m].
    """

    corners: np.ndarray
    edges: np.ndarray
    inner: np.ndarray
    outer: np.ndarray

    def wedges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pair, first angle and span of wedges that hold no corner, and no edge's crossing with either radius."""
        around = np.flatnonzero(_is_around(self.corners, self.edges))
        pairs = [np.tile(np.arange(len(self.inner)), 4), around, around]
        angles = [np.angle(self.corners).ravel(), np.full(len(around), -np.pi), np.full(len(around), np.pi)]
        for radius in (self.inner, self.outer):
            pair, place = self._crossings(radius)
            pairs.append(pair)
            angles.append(np.angle(place))
        pair = np.concatenate(pairs)
        angle = np.concatenate(angles)
        pair, angle = row_of((pair, angle), np.argsort(8.0 * pair + angle))
        first = np.flatnonzero((np.diff(pair) == 0) & (np.diff(angle) > 0))
        return pair[first], angle[first], np.diff(angle)[first]

    def _crossings(self, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pair and the place of each crossing of an edge with a circle of its pair's `radius` [m]."""
        length = np.abs(self.edges)
        corner, pair = np.nonzero(np.abs(np.abs(self.corners) - radius) < length)
        start, edge, length = row_of((self.corners, self.edges, length), (corner, pair))
        foot = -(start * edge.conj()).real / length
        square = radius[pair] ** 2 - (_cross(start, edge) / length) ** 2
        along = foot + np.array([[-1], [1]]) * np.sqrt(np.maximum(square, 0))
        side, which = np.nonzero((square > 0) & (along > 0) & (along < length))
        return pair[which], (start + along * edge / length)[side, which]

    def chords(self, pair: np.ndarray, start: np.ndarray, span: np.ndarray) -> list[np.ndarray]:
        """The rays of some wedges that meet their patches: their pairs, angles, shares of angle and two ends [m]."""
        found = []
        for halvings_left in range(_MOST_HALVINGS, -1, -1):
            turn = start + span * _GAUSS_PLACES
            near, far = self._ends(pair, turn)
            is_even = np.all([ends.max(axis=0) <= _EVEN_WEDGE * ends.min(axis=0) for ends in (near, far)], axis=0)
            is_done = is_even | (halvings_left == 0)
            ray, wedge = np.nonzero(is_done & (far > near))
            found.append([pair[wedge], turn[ray, wedge], span[wedge] / 2, near[ray, wedge], far[ray, wedge]])
            left = np.flatnonzero(~is_done)
            half, start, span = divided(start[left], span[left], np.full(len(left), 2))
            pair = pair[left[half]]
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def _ends(self, pair: np.ndarray, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where rays at these angles enter and leave their patches, within the two radii [m]."""
        cos = np.cos(turn)
        sin = np.sin(turn)
        inner = near = self.inner[pair]
        outer = far = self.outer[pair]
        for corner, edge in zip(self.corners, self.edges, strict=True):
            outwards = cos * edge.imag[pair] - sin * edge.real[pair]
            meeting = _cross(corner, edge)[pair] / np.where(outwards == 0, 1.0, outwards)
            near = np.maximum(near, np.where(outwards < 0, meeting, 0.0))
            far = np.minimum(far, np.where(outwards > 0, meeting, np.inf))
        return np.minimum(near, outer), np.maximum(far, inner)


def network_of(sources: Sources, receptors: Receptors, rows: np.ndarray, elements: Elements) -> RayNetwork:
    """The network of the `elements` of some `rows`, which are all volumes or all areas."""
    return (Volumes if elements.corners is None else Patches)(sources, receptors, rows, elements)


def _place(pairs: Pairs) -> np.ndarray:
    """From each receptor to its link, as east + i north [m]. A link of no length counts as running east."""
    return np.asarray(1j * pairs.across - pairs.foot)


def _is_around(corners: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Whether each patch holds the place 0."""
    return np.asarray(np.all(_cross(corners, edges) >= 0, axis=0))


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.real * second.imag - first.imag * second.real
