"""The few kinds of link whose kernels stand for all links of a zone.

`releases` picks the heights and initial spreads. Near a wide road, each is combined with a few widths and directions,
between which the kernel is interpolated.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.polar.grid import Zone, lagrange_weights
from jaxplume.integrate.polar.releases import Releases
from jaxplume.physics.pytree import Numbers, Pytree

_TOLERANCE = 2e-3
_MOST_NODES = 24

_WIDTHS_AWAY = 20
"""A zone that starts this many road widths away spreads the emission sideways instead."""


class Prototype(Pytree):
    """What a kernel depends on, besides weather. Lengths are in metres.

    Attributes:
        height, sigma_z0: Of the release.
        z: Of the receptor.
        width: Of the road.
        heading: Of the road [radians, clockwise from north].
    """

    height: Numbers
    sigma_z0: Numbers
    z: Numbers
    width: Numbers
    heading: Numbers


class _Axis(NamedTuple):
    nodes: dict[str, np.ndarray]
    weights: Callable[[Prototype, np.ndarray], np.ndarray]

    @property
    def size(self) -> int:
        return len(next(iter(self.nodes.values())))


class Prototypes(NamedTuple):
    """The prototypes of one zone, and the weights that mix any link from them."""

    axes: list[_Axis]

    @property
    def total(self) -> int:
        """How many there are."""
        return math.prod(axis.size for axis in self.axes)

    def nodes(self) -> Prototype:
        """The prototypes, along one axis."""
        indices = np.indices([axis.size for axis in self.axes]).reshape(len(self.axes), -1)
        pairs = zip(self.axes, indices, strict=True)
        return Prototype(**{name: nodes[index] for axis, index in pairs for name, nodes in axis.nodes.items()})

    def weights(self, points: Prototype, link: np.ndarray) -> np.ndarray:
        """With the axes (point, prototype), for `points` that lie on these links."""
        result = np.ones((len(link), 1), np.float32)
        for axis in (axis for axis in self.axes if axis.size > 1):
            result = (result[:, :, None] * axis.weights(points, link)[:, None, :]).reshape(len(result), -1)
        return result


def prototypes_for(
    network: Network, zone: Zone, links: np.ndarray, releases: Releases, level: int | None
) -> Prototypes | None:
    """For the `links` that reach into the zone, or None if a matrix cannot stand for them. See `Releases.choose`."""
    widths = resolved_width(network, zone)[links]
    sigma_y = min(0.1 * zone.inner, 40.0)  # Over the smoothest ground.
    width = _width_axis(widths, 2 * sigma_y)
    # Beside a wide road the plume ends abruptly at a right angle to the wind, which no series resolves.
    if zone.inner < 2 * widths.max() or width.size > _MOST_NODES:
        return None
    if not (found := releases.choose(zone, links, level)):
        return None
    nodes, weights = found
    release = _Axis(nodes, lambda at, link: releases.mixed(weights, link, [at.height, at.sigma_z0, at.z]))
    return Prototypes([release, width, _heading_axis(widths.max() / (2 * sigma_y))])


def resolved_width(network: Network, zone: Zone) -> np.ndarray:
    """Each road's width, or 0 if the zone is so far away that spreading it sideways will do."""
    return np.where(network.roads.width * _WIDTHS_AWAY > zone.inner, network.roads.width, 0.0)


def _node_count(extent: float) -> int:
    """How many Chebyshev nodes interpolate exp(t) over this extent of t. One too many means no hope."""
    count = 1
    while 2 * (extent / 4) ** count / math.factorial(count) > _TOLERANCE and count <= _MOST_NODES:
        count += 1
    return count


def _width_axis(widths: np.ndarray, added: float) -> _Axis:
    """A polynomial in the logarithm of the width's sum in quadrature with the `added` one [m]."""

    def stretched(width: np.ndarray) -> np.ndarray:
        return np.log1p((width / added) ** 2) / 2

    nodes = np.unique(stretched(widths))
    if len(nodes) > (count := _node_count(6.0 * np.ptp(nodes))):
        nodes = nodes[0] + np.ptp(nodes) * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    chosen = {"width": added * np.sqrt(np.expm1(2 * nodes))}
    return _Axis(chosen, lambda points, _: lagrange_weights(nodes, stretched(points.width)))


def _heading_axis(relative_spread: float) -> _Axis:
    """Trigonometric interpolation over half a turn, which is polynomial in the square of sigma_y0."""
    degree = _node_count(3.0 * math.log1p(relative_spread**2)) - 1
    nodes = np.pi * np.arange(2 * degree + 1) / (2 * degree + 1)

    def weights(points: Prototype, _: np.ndarray) -> np.ndarray:
        turn = 2 * (points.heading[:, None] - nodes)
        return np.mean([np.cos(order * turn) for order in range(-degree, degree + 1)], axis=0)

    return _Axis({"heading": nodes}, weights)
