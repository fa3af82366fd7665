"""Links cut into pieces that are short enough for the short rule. NumPy does this once, with no weather."""

from typing import NamedTuple

import numpy as np

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.runtime.loops import divided, row_of

_SHORT = 0.15
"""A piece is at most this long, times its distance."""

_LEAST_SCALE = 1.5
"""A nearer piece counts as at this distance [m]."""

_ABREAST_WIDTHS = 1.6
_ABREAST_SCALE = 6.0
"""Within so many widths, the plume's first metres reach a receptor. A piece there counts as so near [m]."""

_WAKE_LENGTH = 2.0
"""In a wind along a link, a wake may start in any piece. A piece is at most so many times its gap to the side."""

_LEAST_GROWTH = 0.03
"""A plume is taken to deepen by this much in a metre or more."""

_MOST_CHANGE = 0.35
_MOST_POWER = 10.0
"""Far from its axis, a plume grows as a power of the distance. Up to this power, it changes so much along a piece."""


class Spans(NamedTuple):
    """Parts of the links of some pairs. Each runs from its `start` [m from the link's first end] for a `length` [m]."""

    pair: np.ndarray
    start: np.ndarray
    length: np.ndarray


def short_spans(network: Network, pairs: Pairs, ground: np.ndarray) -> Spans:
    """The pieces of all `pairs`, whose receptors' `ground` is so far above their links' bases [m]."""
    left = Spans(np.arange(len(pairs.link)), np.zeros(len(pairs.link)), np.asarray(network.length)[pairs.link])
    found = []
    while len(left.pair):
        counts = np.ceil(left.length / _longest(network, pairs.take(left.pair), ground[left.pair], left))
        # The limit is that at the nearest point, so a long span is first halved.
        span, start, length = divided(left.start, left.length, np.where(counts > 3, 2, counts))
        parts = Spans(left.pair[span], start, length)
        found.append(row_of(parts, counts[span] <= 3))
        left = row_of(parts, counts[span] > 3)
    return Spans(*map(np.concatenate, zip(*found, strict=True)))


def _longest(network: Network, pairs: Pairs, ground: np.ndarray, spans: Spans) -> np.ndarray:
    """How long a piece of each span may be [m]."""
    fields = {name: values[pairs.link] for name, values in network.roads.leaves().items() if name != "emission"}
    # An eddy may move the link onto a barrier, and a cutting moves it by less than half its top and its offset.
    in_cutting = fields.get("cutting_top", 0.0) / 2 + np.abs(fields.get("cutting_offset", 0.0))
    moves = [fields.get(name, 0.0) for name in ("barrier_offset", "barrier2_offset")]
    leftmost = np.minimum(np.minimum(*moves), 0.0) - in_cutting
    rightmost = np.maximum(np.maximum(*moves), 0.0) + in_cutting
    across = pairs.across - np.clip(pairs.across, leftmost, rightmost)
    along = pairs.foot - np.clip(pairs.foot, spans.start, spans.start + spans.length)
    distance = np.maximum(np.hypot(along, across), _LEAST_SCALE)
    scale = np.minimum(distance, _ABREAST_SCALE + 2 * np.maximum(distance - _ABREAST_WIDTHS * fields["width"], 0))

    slope = np.asarray(network.slope)[pairs.link]
    height = fields["height"] + slope * (spans.start + spans.length / 2)
    barrier = np.maximum(fields.get("barrier_height", 0.0), fields.get("barrier2_height", 0.0))
    lifted = np.maximum(height, 0.75 * barrier)
    z = network.receptors.z[pairs.receptor]
    gap = np.max(np.abs([z - height, z - lifted, z + ground - height]), axis=0)
    growth = np.maximum(_LEAST_GROWTH * distance, fields["sigma_z0"])
    power = np.clip((gap * growth / (growth**2 + fields["sigma_z0"] ** 2)) ** 2, 1e-9, _MOST_POWER)
    by_climb = _SHORT * growth / np.maximum(np.abs(slope) * (1 + np.sqrt(power)), 1e-9)
    by_wake = np.where(barrier > 0, _WAKE_LENGTH * (np.abs(across) + np.maximum(fields["width"], 1.0) / 2), np.inf)
    return np.min([_SHORT * scale, _MOST_CHANGE * scale / power, by_climb, by_wake], axis=0)
