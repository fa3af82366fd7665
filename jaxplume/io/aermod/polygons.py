"""The outlines of the sources LINE, AREA, AREAPOLY and AREACIRC."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxplume.integrate.areas.outlines import fault_of
from jaxplume.io.aermod.cards import Card
from jaxplume.physics.site import Outline

AREAS = ("LINE", "AREA", "AREAPOLY", "AREACIRC")

_USUAL_CORNERS = 20
_MOST_CORNERS = 1000
"""A circle is a regular polygon with so many corners, unless the deck gives their count."""


def place_of(values: Mapping[str, float]) -> tuple[float, float]:
    """The place on a source's LOCATION, or the middle of a LINE."""
    x, y = ((values[f"{axis}1"] + values.get(f"{axis}2", values[f"{axis}1"])) / 2 for axis in "xy")
    return x, y


def outline_from(
    kind: str, values: Mapping[str, float], vertices: Sequence[float], cards: Mapping[str, Card]
) -> Outline:
    """The outline around the `place_of` a source, from its `values` and `vertices`. Faults name one of its `cards`."""
    card = cards["SRCPARAM"]
    if kind == "LINE":
        corners = _strip(values, card)
    elif kind == "AREA":
        corners = _rectangle(values)
    elif kind == "AREACIRC":
        corners = _circle(values, card)
    else:
        card = cards.get("AREAVERT", card)
        corners = _listed(values, vertices, card)
    outline = Outline(np.column_stack([corners.real, corners.imag]).tolist())
    if fault := fault_of(outline):
        raise card.fault(f"this outline {fault}")
    return outline


def _strip(values: Mapping[str, float], card: Card) -> np.ndarray:
    """A rectangle whose middle line is the link. Here and below, a corner is east + i north [m]."""
    if values["width"] < 1:
        raise card.fault("a LINE is 1 m wide or more. Give its width in metres.")
    along = complex(values["x2"] - values["x1"], values["y2"] - values["y1"])
    across = 1j * values["width"] * along / abs(along)
    return np.array([-along - across, along - across, along + across, across - along]) / 2


def _rectangle(values: Mapping[str, float]) -> np.ndarray:
    """It is turned clockwise about its first corner, and is a square if it has only one side."""
    x_side = values["x_side"]
    y_side = 1j * values.get("y_side", x_side)
    return np.array([0, x_side, x_side + y_side, y_side]) * np.exp(-1j * math.radians(values.get("angle", 0.0)))


def _circle(values: Mapping[str, float], card: Card) -> np.ndarray:
    """A regular polygon with the circle's area, and with a corner due north."""
    count = values.get("corners", _USUAL_CORNERS)
    if values["radius"] <= 0.5 or count % 1 or not 3 <= count <= _MOST_CORNERS:
        raise card.fault(f"give a radius above 0.5 m, and a whole number of corners from 3 to {_MOST_CORNERS:,}.")
    step = 2 * math.pi / count
    return 1j * values["radius"] * math.sqrt(step / math.sin(step)) * np.exp(1j * step * np.arange(count))


def _listed(values: Mapping[str, float], vertices: Sequence[float], card: Card) -> np.ndarray:
    """The corners on the lines AREAVERT. One more may close the ring."""
    corners = np.array(vertices[::2]) + 1j * np.array(vertices[1::2]) - complex(*place_of(values))
    count = values["corners"]
    if not len(corners) or len(corners) not in (count, count + (corners[-1] == 0)):
        raise card.fault(f"SRCPARAM promises {count:g} corners, and AREAVERT gives {len(corners)}. Mend one of them.")
    if corners[0]:
        raise card.fault("the first corner is not that of the source's LOCATION. Give the same in both.")
    return corners
