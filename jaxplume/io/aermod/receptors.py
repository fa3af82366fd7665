"""The pathway RE."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxplume.io.aermod.cards import Card, DeckReading
from jaxplume.io.aermod.settings import DeckSettings
from jaxplume.io.aermod.sources import LINKS, Inventory, unit_of_elevations
from jaxplume.io.errors import InputError, place, quoted, warn
from jaxplume.io.limits import require_count
from jaxplume.physics.site import Receptors

GRID = "grid"
"""The receptors' column with the ID of each one's grid."""

_HEIGHTS = ("ELEV", "HILL", "FLAG")
_INNER = {"GRIDCART": ("XYINC", "XPNTS", "YPNTS"), "GRIDPOLR": ("ORIG", "DIST", "GDIR", "DDIR")}


class _ReceptorPathway:
    """Gathers the receptors in `parts`, with the rows x, y, elevation, hill and flagpole. A gap is NaN."""

    def __init__(self, inventory: Inventory, settings: DeckSettings) -> None:
        self._inventory = inventory
        self._settings = settings
        self.unit = 1.0
        self.parts = list[np.ndarray]()
        self.grids = list[str]()
        self.count = 0
        self.open: list[Card] = []
        self._corner = 0.0, 0.0

    def take(self, card: Card) -> None:
        if card.keyword == "ELEVUNIT":
            self.unit = unit_of_elevations(card, self.unit, bool(self.parts))
        elif self.open and card.keyword != self.open[0].keyword:
            self.close()
        elif card.keyword in _INNER:
            self._in_grid(card)
        else:
            self._single(card)

    def close(self) -> None:
        start = self.open[0]
        self.open = []
        raise start.fault(f"this grid has no END. Add: {start.keyword} {start.words[0]} END")

    def _add(self, card: Card, grid: str, *columns: float | np.ndarray) -> None:
        part = np.array(np.broadcast_arrays(*columns), float).reshape(5, -1)
        self.parts.append(part)
        self.grids.append(grid)
        self.count += part.shape[1]
        if (part[4] < 0).any():
            raise card.fault("a flagpole's height is negative. Give 0 or more.")

    def _single(self, card: Card) -> None:
        polar = card.keyword == "DISCPOLR"
        card.counted(("source distance bearing" if polar else "x y") + " [elevation] [hill] [flagpole]")
        x, y, *heights = card.numbers(polar)
        if polar:
            east, north = self._origin(card, 0)
            distance = x
            bearing = np.radians(y)
            x = east + distance * np.sin(bearing)
            y = north + distance * np.cos(bearing)
        if not self._settings.terrain and len(heights) == 1:
            heights = [np.nan, np.nan, *heights]
        self._add(card, "", x, y, *[*heights, np.nan, np.nan, np.nan][:3])

    def _origin(self, card: Card, index: int) -> tuple[float, float]:
        if (source := self._inventory.source(card, index)).kind not in (*LINKS, ""):
            return source.place
        if source.kind:
            warn(f"{card.where}: as in AERMOD, polar receptors around a road count from (0, 0), and not from the road.")
        return 0.0, 0.0

    def _in_grid(self, card: Card) -> None:
        if not self.open:
            card.counted("id STA")
            self.open = [card]
            card.choice(1, ("STA",))
            if card.words[0].upper() in self.grids or not 0 < len(card.words[0]) <= 8:
                raise card.fault("give each grid an ID of its own, of 8 characters at most.")
            return
        name = self.open[0].words[0].upper()
        card = card._replace(words=card.words[1:]) if "".join(card.words[:1]).upper() == name else card
        if card.choice(0, (*_INNER[card.keyword], *_HEIGHTS, "END")) != "END":
            self.open.append(card)
            return
        start, *cards = self.open
        self.open = []
        lines = dict[str, list[Card]]()
        for inner in cards:
            lines.setdefault(inner.words[0].upper(), []).append(inner)
        x, y = self._cartesian(start, lines) if start.keyword == "GRIDCART" else self._polar(start, lines)
        if self._settings.terrain and ("ELEV" in lines) != ("HILL" in lines):
            raise start.fault("this grid has only one of ELEV and HILL. Give both.")
        self._add(start, name, x, y, *(_rows(lines[key], x.shape) if key in lines else np.nan for key in _HEIGHTS))

    def _cartesian(self, start: Card, lines: dict[str, list[Card]]) -> Sequence[np.ndarray]:
        x = _listed(lines, "XPNTS")
        y = _listed(lines, "YPNTS")
        for card in lines.get("XYINC", ()):
            card.counted("XYINC x0 nx dx y0 ny dy")
            x0, nx, dx, y0, ny, dy = card.numbers(1)
            self._corner = x0, y0
            x = _stepped(card, x, x0, nx, dx)
            y = _stepped(card, y, y0, ny, dy)
        return self._crossed(start, x, y, "XYINC, or XPNTS and YPNTS")

    def _polar(self, start: Card, lines: dict[str, list[Card]]) -> Sequence[np.ndarray]:
        origin = (0.0, 0.0)
        bearings = _listed(lines, "DDIR")
        for card in lines.get("ORIG", ()):
            card.counted("ORIG x y, or ORIG source, once", *(2, 3) if card is lines["ORIG"][0] else [-1])
            origin = self._origin(card, 1) if len(card.words) == 2 else tuple(card.numbers(1))  # type: ignore[assignment]
        if "ORIG" not in lines and any(self._corner):
            raise start.fault("with no ORIG, AERMOD centres this grid where the one above starts. Add ORIG x y.")
        self._corner = origin
        for card in lines.get("GDIR", ()):
            card.counted("GDIR count first step")
            count, first, step = card.numbers(1)
            bearings = _stepped(card, bearings, first, count, step)
        distance, turn = self._crossed(start, _listed(lines, "DIST"), np.radians(bearings), "DIST, and GDIR or DDIR")
        if (distance <= 0).any():
            raise lines["DIST"][0].fault("a distance is 0 or less. Give each above 0.")
        return origin[0] + distance * np.sin(turn), origin[1] + distance * np.cos(turn)

    def _crossed(self, start: Card, inner: np.ndarray, outer: np.ndarray, cure: str) -> Sequence[np.ndarray]:
        if not len(inner) or not len(outer):
            raise start.fault(f"this grid has no receptors. Give {cure}.")
        require_count(self.count + len(inner) * len(outer), "receptors", start.where, "Make the grid coarser.")
        return np.meshgrid(inner, outer)


def _listed(lines: dict[str, list[Card]], key: str) -> np.ndarray:
    return np.array([value for card in lines.get(key, ()) for value in card.numbers(1)])


def _stepped(card: Card, before: np.ndarray, first: float, count: float, step: float) -> np.ndarray:
    if len(before) or count % 1 or not 1 <= count <= 10**6:
        raise card.fault("give a grid's places once, and their count as a whole number from 1 to a million.")
    return first + step * np.arange(count)


def _rows(cards: Sequence[Card], shape: tuple[int, ...]) -> np.ndarray:
    """A grid's heights. Each line starts with a number for its row, and the rows go in the order of those."""
    rows: dict[float, list[float]] = {}
    for card in cards:
        if len(card.words) < 3:
            raise card.fault(f"write the number of a row after {card.words[0]}, and then its values.")
        if len(row := rows.setdefault(card.numbers(1, 2)[0], [])) <= shape[1]:
            row += card.numbers(2, repeats=True)
    if len(rows) != shape[0] or any(len(row) != shape[1] for row in rows.values()):
        raise cards[0].fault(f"give {quoted(cards[0].words[0])} {shape[0]:,} rows with {shape[1]:,} values in each.")
    return np.array([rows[key] for key in sorted(rows)])


def read_receptors(
    reading: DeckReading, cards: Sequence[Card], inventory: Inventory, settings: DeckSettings
) -> Receptors:
    """The receptors in the file's order, and in the deck's coordinates."""
    found = _ReceptorPathway(inventory, settings)
    for card in cards:
        with reading.going_on():
            found.take(card)
    with reading.going_on():
        if found.open:
            found.close()
        if not cards or not (found.parts or reading.faults):
            raise InputError(f"{place(reading.path)}: the deck has no receptor. Give one with DISCCART.")
    x, y, elevation, hill, z = np.hstack(found.parts or [np.zeros((5, 1))])
    if settings.flagpole is None and np.nan_to_num(z).any():
        warn(f"{place(reading.path)}: as in AERMOD, the receptors' heights are ignored. Add FLAGPOLE to use them.")
    z = 0 * x if settings.flagpole is None else np.nan_to_num(z, nan=settings.flagpole)
    more: dict[str, Any] = {}
    if any(found.grids):
        more["columns"] = {GRID: np.repeat(np.array(found.grids, object), [part.shape[1] for part in found.parts])}
    if settings.terrain:
        raised = np.nan_to_num(elevation).any() or any(
            source.values.get("elevation") for source in inventory.sources.values()
        )
        if raised and (lacking := int(np.isnan(hill).sum())):
            fault = f"terrain is on, and {lacking:,} of the receptors lack an elevation or a hill height"
            warn(f"{place(reading.path)}: {fault}. As in AERMOD, those are 0. Give them, or the option FLAT.")
        more |= {"elevation": found.unit * np.nan_to_num(elevation), "hill_height": found.unit * np.nan_to_num(hill)}
    return Receptors(x, y, z, **more)
