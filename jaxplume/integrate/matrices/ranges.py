"""At which distances from a receptor a link goes through which basis."""

import math
from typing import Literal

import numpy as np

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.matrices.grid import RATIO, Zone
from jaxplume.runtime.pytree import Numbers
from jaxplume.runtime.tracing import is_traced

Term = Literal["far", "near plume", "near meander"]
"""What a matrix holds: all that lies beyond each link's near radius, or one of the two terms within it."""

_WIDTHS_AWAY = 10
"""From so many widths away, a road is as good as a few lines across it."""

_IN_THE_FLANKS = 1.6
"""The lines err most in the faint flanks of the plume from a road's end. So they start this much farther away there,
and twice as far again for a model with no meander to cover those flanks."""

_END_STRETCH = 6
_ON_THE_ROAD = 0.25
_BY_AN_END = 1.5


def near_radius(width: np.ndarray) -> np.ndarray:
    """Within this distance [m] at least, the plume from a road of this `width` [m] is near."""
    return np.maximum(_WIDTHS_AWAY * width, RATIO)


class Ranges:
    """The plume starts abruptly as a link comes upwind. Very close to the link, no series in direction can follow that.

    So a receptor near a link's axis, or beside the end of a wide road, leaves what is within two widths to quadrature.

    Attributes:
        edge: Where the near field of each link ends [m].
    """

    def __init__(self, network: Network, pairs: Pairs, nearest: np.ndarray, meander: bool) -> None:
        """`nearest` is the distance [m] of each of the `pairs`."""
        self._width = width = network.roads.width
        to_end, self._close = _to_free_ends(network), np.zeros(len(network.receptors), bool)
        flanked = np.where(to_end.min(axis=0) <= _END_STRETCH * width, _IN_THE_FLANKS, 1.0)
        self.edge = near_radius(width * (flanked if meander else 2 * _IN_THE_FLANKS))
        chosen = np.flatnonzero(nearest < np.maximum(_BY_AN_END * width, 1.0)[pairs.link])
        pairs, width = pairs.take(chosen), width[pairs.link[chosen]]
        ends = np.hypot([pairs.foot, network.length[pairs.link] - pairs.foot], pairs.across)
        by_an_end = np.any((ends < _BY_AN_END * width) & (to_end == 0)[:, pairs.link], axis=0)
        self._close[pairs.receptor[by_an_end | (nearest[chosen] < np.maximum(_ON_THE_ROAD * width, 1.0))]] = True

    def close_radius(self, pairs: Pairs) -> np.ndarray:
        """Within which each pair is left to quadrature [m]. For most it is 0."""
        return self._close[pairs.receptor] * np.maximum(2 * self._width, RATIO)[pairs.link]

    def radii(self, term: Term, zone: Zone, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Between which distances [m] each pair adds to a term in a zone.

        The zones of the near plume go by the distance along the wind, so they take points far to the side too.
        """
        if term == "far":
            return np.clip(self.edge, zone.inner, zone.outer)[pairs.link], np.broadcast_to(zone.outer, len(pairs.link))
        aside = np.maximum(5 * zone.outer, zone.outer + 2 * self._width)
        aside = RATIO ** (np.ceil(2 * np.log(aside) / math.log(RATIO)) / 2)
        outer = np.minimum(self.edge, aside if term == "near plume" else zone.outer)[pairs.link]
        return np.minimum(np.maximum(self.close_radius(pairs), zone.inner), outer), outer


def _to_free_ends(network: Network) -> np.ndarray:
    """How far it is to where the road ends [m], with the axes (first or second end, link). It is infinite if far.

    A road goes on if a link of the same group joins it within 45 degrees, with at least a third of its emission.
    """
    roads, ahead, count = network.roads, network.east + 1j * network.north, len(network.length)
    node, inward = np.r_[roads.x1 + 1j * roads.y1, roads.x2 + 1j * roads.y2].round(), np.r_[ahead, -ahead]
    group = np.tile(network.group, 2)
    emission: Numbers = np.resize(np.asarray(np.nan if is_traced(roads.emission) else roads.emission), 2 * count)
    order, onward = np.lexsort(np.array([node.real, node.imag, group])), np.full(2 * count, -1)
    for shift in (-3, -2, -1, 1, 2, 3):
        other = np.roll(order, shift)
        joins = (node[order] == node[other]) & (group[order] == group[other]) & (3 * emission[other] >= emission[order])
        joins &= (inward[order] / inward[other]).real < -0.7
        onward[order[joins]] = other[joins]
    found = np.where(onward < 0, 0.0, np.inf)
    for _ in range(32):
        found = np.where(onward < 0, 0.0, network.length[onward % count] + found[(onward + count) % (2 * count)])
    return found.reshape(2, -1)
