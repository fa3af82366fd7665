"""The few kinds of link whose kernels stand for all links of a zone.

The kernel is smooth in a link's height and initial spread, in the receptor's height, and in the width and
direction of a road. Along each of these axes a zone takes the values that occur, if they are few, and
otherwise Chebyshev nodes. Their number comes from the thinnest plume that real weather makes at the zone's
inner edge, so it depends on the geometry alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxplume.integrate.polar.grid import Zone, lagrange_weights
from jaxplume.physics.pytree import Numbers, Pytree

_TOLERANCE = 2e-3
_MOST_NODES = 24

WIDTHS_AWAY = 20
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
    weights: Callable[[Prototype], np.ndarray]

    @property
    def size(self) -> int:
        return len(next(iter(self.nodes.values())))


class Prototypes:
    """The prototypes of one zone, and the weights that mix any link from them."""

    def __init__(self, zone: Zone, seen: Prototype, sloping: bool, wind_kink: float | None, stretch: float) -> None:
        """`seen` has the values that occur. If links are `sloping`, the heights between them occur too.

        `wind_kink` is that of the model. Heights and initial spreads may later be scaled by up to `stretch`.
        """
        # Vertical growth in the most stable air, and lateral spread over the smoothest ground.
        growth, sigma_y = min(0.07 * zone.inner**0.55, 4.0), min(0.1 * zone.inner, 40.0)
        sigma_z = math.hypot(growth, seen.sigma_z0.min())
        if wind_kink is None:
            height = _height_axis("height", seen.height, sigma_z / stretch, continuous=sloping)
        elif stretch == 1:
            height = _kinked_height_axis(seen.height, sigma_z, sloping, wind_kink)
        else:  # Scaling moves the kink, so only the heights that occur will do.
            height = _polynomial_axis("height", seen.height, np.array, np.array, 1e6, continuous=sloping)
        release = [height, _spread_axis("sigma_z0", seen.sigma_z0, growth / stretch, sharpness=2.5)]
        if not sloping and min(axis.size for axis in release) > 1:
            release = min(release, [_class_axis(seen)], key=lambda axes: math.prod(axis.size for axis in axes))
        self._axes = [
            *release,
            _height_axis("z", seen.z, sigma_z / stretch, continuous=False),
            _spread_axis("width", seen.width, 2 * sigma_y, sharpness=6.0),
            _heading_axis(seen.width.max() / (2 * sigma_y)),
        ]
        self.count = math.prod(axis.size for axis in self._axes)
        # Beside a wide road the plume ends abruptly at a right angle to the wind, which no series resolves.
        beside = zone.inner < 2 * seen.width.max()
        self.feasible = not beside and all(axis.size <= _MOST_NODES for axis in self._axes[:-1])

    def nodes(self) -> Prototype:
        """The prototypes, along one axis."""
        indices = np.indices([axis.size for axis in self._axes]).reshape(len(self._axes), -1)
        pairs = zip(self._axes, indices, strict=True)
        return Prototype(**{name: nodes[index] for axis, index in pairs for name, nodes in axis.nodes.items()})

    def weights(self, links: Prototype) -> np.ndarray:
        """With the axes (link, prototype)."""
        result = np.ones((len(links.height), 1))
        for axis in self._axes:
            if axis.size > 1:
                result = (result[:, :, None] * axis.weights(links)[:, None, :]).reshape(len(result), -1)
        return result


def _node_count(extent: float) -> int:
    """How many Chebyshev nodes interpolate exp(t) over this extent of t. One too many means no hope."""
    count = 1
    while 2 * (extent / 4) ** count / math.factorial(count) > _TOLERANCE and count <= _MOST_NODES:
        count += 1
    return count


def _height_axis(name: str, values: np.ndarray, sigma_z: float, continuous: bool) -> _Axis:
    """Reflection at the ground makes the kernel even in a height, hence the square."""
    return _polynomial_axis(
        name,
        values,
        lambda height: np.sqrt(1 + (height / sigma_z) ** 2),
        lambda t: sigma_z * np.sqrt(np.maximum(t**2 - 1, 0)),
        sharpness=2.5,
        continuous=continuous,
    )


def _kinked_height_axis(values: np.ndarray, sigma_z: float, continuous: bool, kink: float) -> _Axis:
    """One polynomial below the `kink` [m], and another above it, where the wind follows the height's logarithm."""
    below, above = values[values <= kink], values[values > kink]
    if not len(above):
        return _height_axis("height", below, sigma_z, continuous)
    if continuous and len(below):
        below, above = np.append(below, kink), np.append(above, kink)
    upper = _polynomial_axis("height", above, np.log, np.exp, max(2.0, 2.5 * above.max() / sigma_z), continuous)
    if not len(below):
        return upper
    lower = _height_axis("height", below, sigma_z, continuous)

    def weights(links: Prototype) -> np.ndarray:
        high = links.height[:, None] > kink
        return np.hstack(
            [~high * lower.weights(links), high * upper.weights(links.replace(height=np.maximum(links.height, kink)))]
        )

    return _Axis({"height": np.append(lower.nodes["height"], upper.nodes["height"])}, weights)


def _spread_axis(name: str, values: np.ndarray, added: float, sharpness: float) -> _Axis:
    """For an initial spread, in the logarithm of its sum in quadrature with the `added` one."""
    return _polynomial_axis(
        name,
        values,
        lambda spread: np.log1p((spread / added) ** 2) / 2,
        lambda t: added * np.sqrt(np.expm1(2 * t)),
        sharpness,
        continuous=False,
    )


def _polynomial_axis(
    name: str,
    values: np.ndarray,
    forward: Callable[[np.ndarray], np.ndarray],
    inverse: Callable[[np.ndarray], np.ndarray],
    sharpness: float,
    continuous: bool,
) -> _Axis:
    nodes = np.unique(forward(values))
    count = _node_count(sharpness * (nodes[-1] - nodes[0]))
    if continuous or len(nodes) > count:
        chebyshev = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
        nodes = nodes[0] + (nodes[-1] - nodes[0]) * chebyshev
    return _Axis({name: inverse(nodes)}, lambda links: lagrange_weights(nodes, forward(getattr(links, name))))


def _class_axis(seen: Prototype) -> _Axis:
    """The pairs of height and initial spread that occur."""
    height, sigma_z0 = np.unique(np.stack([seen.height, seen.sigma_z0]), axis=1)
    return _Axis(
        {"height": height, "sigma_z0": sigma_z0},
        lambda links: 1.0 * ((links.height[:, None] == height) & (links.sigma_z0[:, None] == sigma_z0)),
    )


def _heading_axis(relative_spread: float) -> _Axis:
    """Trigonometric interpolation over half a turn, which is polynomial in the square of sigma_y0."""
    degree = _node_count(3.0 * math.log1p(relative_spread**2)) - 1
    nodes = np.pi * np.arange(2 * degree + 1) / (2 * degree + 1)

    def weights(links: Prototype) -> np.ndarray:
        turn = 2 * (links.heading[:, None] - nodes)
        return np.mean([np.cos(order * turn) for order in range(-degree, degree + 1)], axis=0)

    return _Axis({"heading": nodes}, weights)
