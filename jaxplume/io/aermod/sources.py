"""The pathway SO: its sources, their emissions in time, and their groups."""

import re
from bisect import bisect_left, bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jaxplume.io.aermod.cards import Card, DeckReading
from jaxplume.io.aermod.cycles import CycleLines
from jaxplume.io.aermod.hourly import Series, read_emissions
from jaxplume.io.aermod.polygons import AREAS, outline_from, place_of
from jaxplume.io.aermod.settings import DeckSettings
from jaxplume.io.errors import place, quoted, warn
from jaxplume.physics.site import Outline

LINKS = ("RLINE", "RLINEXT")
"""The types of source that are roads to AERMOD. A LINE is an area."""

_PLACES = {
    **dict.fromkeys(("POINT", "VOLUME", *AREAS), "x1 y1"),
    **dict.fromkeys(("LINE", "RLINE"), "x1 y1 x2 y2"),
    "RLINEXT": "x1 y1 height x2 y2 height2",
}
_PARAMETERS = {
    **dict.fromkeys(("LINE", "RLINE"), "emission height width [sigma_z0]"),
    "RLINEXT": "emission offset width sigma_z0",
    "POINT": "emission height exit_temperature exit_velocity diameter",
    "VOLUME": "emission height sigma_y0 sigma_z0",
    "AREA": "emission height x_side [y_side] [angle] [sigma_z0]",
    "AREAPOLY": "emission height corners [sigma_z0]",
    "AREACIRC": "emission height radius [corners] [sigma_z0]",
}
_SIGNED = ("x1", "y1", "x2", "y2", "offset", "exit_temperature", "angle")

_URBAN_SO2_DECAY = 4.81e-5
"""In a city, SO2 from all but roads decays at this rate [1/s], which is a half-life of four hours."""

FOOT = 0.3048
"""The length of a foot [m]."""

_LONGEST_ID = 12
"""AERMOD allows so many characters in a source's ID."""

_AERMOD_DIGITS = 8
"""In a range, AERMOD compares only so many digits of an ID's number."""


@dataclass
class Source:
    """A source as the deck gives it. Its `kind` is empty if its place was refused.

    Attributes:
        cards: Its own lines, by their keywords.
        values: By the names of the fields of roads and points. Offsets are still the deck's.
        vertices: The numbers on its lines AREAVERT.
        outline: That of an area, once all lines are read.
    """

    name: str
    cards: dict[str, Card]
    kind: str = ""
    values: dict[str, float] = field(default_factory=dict)
    vertices: list[float] = field(default_factory=list)
    outline: Outline = field(default_factory=Outline)
    factors: CycleLines | None = None
    is_hourly: bool = False
    hourly: Series | None = None

    @property
    def place(self) -> tuple[float, float]:
        """Where it is, unless it is a road."""
        return place_of(self.values)

    @property
    def hourly_fields(self) -> tuple[str, ...]:
        """What may follow its rate in a file of hourly emissions."""
        if self.kind == "POINT":
            return "exit_temperature", "exit_velocity"
        return ("height", "sigma_y0", "sigma_z0") if self.kind == "VOLUME" else ("height", "sigma_z0")


@dataclass
class Group:
    """A group's `name` as it was first typed, and the IDs of its `sources`."""

    name: str
    sources: set[str] = field(default_factory=set)
    background: bool = False


class _Ranges:
    """IDs in the order of their three parts: a head, the first `digits` of a number, and a tail."""

    def __init__(self, digits: int) -> None:
        self._digits = digits
        self._sorted = list[tuple[tuple[str, int, str], str]]()

    def add(self, name: str) -> None:
        insort(self._sorted, (self._parts(name), name))

    def within(self, word: str) -> list[str]:
        """The IDs in a range such as A1-A9. Each of their parts must lie between those of its ends."""
        low, high = map(self._parts, word.split("-"))
        start = bisect_left(self._sorted, low, key=lambda entry: entry[0])
        stop = bisect_right(self._sorted, high, key=lambda entry: entry[0])
        return [
            name
            for (_, number, tail), name in self._sorted[start:stop]
            if low[1] <= number <= high[1] and low[2] <= tail <= high[2]
        ]

    def _parts(self, name: str) -> tuple[str, int, str]:
        head, digits, tail = re.split("([0-9]+|$)", name, maxsplit=1)
        return head, int(digits[: self._digits] or 0), tail


def unit_of_elevations(card: Card, unit: float, is_used: bool) -> float:
    """The unit [m] that an ELEVUNIT states. Lines above it may have used another `unit`."""
    card.counted("METERS|FEET")
    if (stated := {"METERS": 1.0, "FEET": FOOT}[card.choice(0, ("METERS", "FEET"))]) != unit and is_used:
        raise card.fault("this changes the unit after lines that use it. Put it first in its pathway.")
    return stated


class Inventory:
    """The `sources` and the `groups`, by their IDs in capitals."""

    def __init__(self, reading: DeckReading, cards: Sequence[Card], settings: DeckSettings) -> None:
        self.sources = dict[str, Source]()
        self.groups = dict[str, Group]()
        self._reading = reading
        self._settings = settings
        self._unit = 1.0
        self._hourly: Path | None = None
        self._ranges = _Ranges(_LONGEST_ID)
        self._aermod_ranges = _Ranges(_AERMOD_DIGITS)
        self._disputed = list[str]()
        for card in sorted(cards, key=_is_for_all):
            with reading.going_on():
                getattr(self, f"_{card.keyword.lower()}")(card)
        if self._disputed:
            others = f" So it is with {len(self._disputed) - 1:,} more ranges." if self._disputed[1:] else ""
            cause = f"AERMOD reads {_AERMOD_DIGITS} digits of an ID's number, and jaxplume reads all."
            warn(f"{self._disputed[0]}{others} {cause} For the same result in both, list the IDs.")
        for source in (each for each in self.sources.values() if each.kind and "SRCPARAM" not in each.cards):
            reading.faults.append(str(source.cards["LOCATION"].fault("this source has no SRCPARAM. Add one below.")))
        for source in self.sources.values():
            if source.kind in AREAS and "emission" in source.values:
                with reading.going_on():
                    source.outline = outline_from(source.kind, source.values, source.vertices, source.cards)
        keywords = {card.keyword for card in cards}
        deck = f"{place(reading.path)}: the deck"
        if not self.sources:
            reading.faults.append(f"{deck} has no source. Give one with LOCATION and SRCPARAM.")
        if "SRCGROUP" not in keywords:
            reading.faults.append(f"{deck} has no group. Add SRCGROUP ALL.")
        if settings.cities and "URBANSRC" not in keywords:
            reading.faults.append(f"{deck} has a city, but no source in it. Add URBANSRC, or remove URBANOPT.")
        with reading.going_on():
            hourly = {name: each.hourly_fields for name, each in self.sources.items() if each.is_hourly}
            if self._hourly and hourly and not reading.faults:
                for name, series in read_emissions(self._hourly, hourly).items():
                    self.sources[name].hourly = series

    def source(self, card: Card, index: int) -> Source:
        """The source that the word at this `index` names."""
        if (name := "".join(card.words[index : index + 1]).upper()) not in self.sources:
            raise card.fault(f"no LOCATION above has the source {quoted(name)}. Check its ID.")
        return self.sources[name]

    def _named(self, card: Card, start: int, stop: int | None = None) -> list[Source]:
        """The sources that these words name, by IDs and ranges."""
        found = list[Source]()
        for index, word in list(enumerate(map(str.upper, card.words)))[start:stop] or [(len(card.words), "")]:
            if word in self.sources or word.count("-") != 1:
                found.append(self.source(card, index))
                continue
            if not (inside := self._ranges.within(word)):
                raise card.fault(f"the range {quoted(word)} holds no source. Check the IDs at its ends.")
            if {*inside} != {*self._aermod_ranges.within(word)}:
                self._disputed.append(f"{card.where}: the range {quoted(word)} holds other sources in AERMOD.")
            found += [self.sources[name] for name in inside]
        return found

    def _claimed(self, card: Card) -> Source:
        """The source of a line that each may have once."""
        if (first := (source := self.source(card, 0)).cards.setdefault(card.keyword, card)) is not card:
            raise card.fault(f"{first.where} has this for {quoted(source.name)} already. Keep one of them.")
        return source

    def _elevunit(self, card: Card) -> None:
        self._unit = unit_of_elevations(card, self._unit, bool(self.sources))

    def _location(self, card: Card) -> None:
        name = "".join(card.words[:1]).upper()
        if name not in self.sources:
            self.sources[name] = Source(name, {})
            self._ranges.add(name)
            self._aermod_ranges.add(name)
        source = self._claimed(card)
        kind = card.choice(1, list(_PLACES))
        card.counted(f"id {kind} {_PLACES[kind]} [elevation]")
        if self.groups or not 0 < len(name) <= _LONGEST_ID:
            raise card.fault("give an ID of 12 characters at most, and put all sources above the first SRCGROUP.")
        end = 2 + len(names := _PLACES[kind].split())
        flat = "".join(card.words[end:]).upper() == "FLAT"
        if flat and "FLAT" not in self._settings.options:
            raise card.fault("a FLAT source needs the options FLAT ELEV, without DFAULT. Give those, or its elevation.")
        source.values = _values(card, 2, names) | {"flat": float(flat)}
        source.values["elevation"] = 0.0 if flat else self._unit * sum(card.numbers(end))
        if "x2" in names and all(source.values[f"{axis}1"] == source.values[f"{axis}2"] for axis in "xy"):
            raise card.fault("this link has both ends in one place. Move one, or remove the source.")
        source.kind = kind

    def _srcparam(self, card: Card) -> None:
        if (source := self._claimed(card)).kind:
            card.counted(f"id {_PARAMETERS[source.kind]}")
            source.values |= _values(card, 1, re.findall(r"\w+", _PARAMETERS[source.kind]))

    def _areavert(self, card: Card) -> None:
        if (source := self.source(card, 0)).kind not in ("AREAPOLY", ""):
            raise card.fault("this is for AREAPOLY sources alone. Give the area as one.")
        source.cards.setdefault(card.keyword, card)
        if len(numbers := card.numbers(1)) % 2 or not numbers:
            raise card.fault("give whole pairs of x and y on each line.")
        source.vertices += numbers

    def _obstacle(self, card: Card) -> Source:
        if (source := self._claimed(card)).kind not in ("RLINEXT", ""):
            raise card.fault("this is for RLINEXT sources alone. Give the link as one.")
        if source.kind and "SRCPARAM" not in source.cards:
            raise card.fault("AERMOD drops this when the link's SRCPARAM comes after it. Put it below that line.")
        if "FLAT" not in self._settings.options:
            raise card.fault("this needs flat ground. Give the option FLAT, without DFAULT.")
        return source

    def _rbarrier(self, card: Card) -> None:
        source = self._obstacle(card)
        card.counted("id height offset [height offset]", 3, 5)
        for name, start in zip(("barrier", "barrier2"), range(1, len(card.words), 2), strict=False):
            (source.values[f"{name}_height"],) = card.amounts(start, start + 1)
            (source.values[f"{name}_offset"],) = card.numbers(start + 1, start + 2)

    def _rdepress(self, card: Card) -> None:
        source = self._obstacle(card)
        card.counted("id depth top-width bottom-width")
        depth, top, bottom = card.numbers(1)
        if depth > 0 or min(top, bottom) < 0 or (depth < 0 and not 0 < bottom <= top):
            raise card.fault("give a depth of 0 or below, and a bottom that is wider than 0 and no wider than the top.")
        source.values |= {"cutting_depth": abs(depth), "cutting_top": top, "cutting_bottom": bottom}

    def _urbansrc(self, card: Card) -> None:
        cities = self._settings.cities
        if not cities:
            raise card.fault("the deck has no city. Add URBANOPT to the pathway CO.")
        city = cities[""] if "" in cities else cities[card.choice(0, list(cities))]
        every = "" in cities and _is_for_all(card)
        for source in self.sources.values() if every else self._named(card, "" not in cities):
            if source.values.setdefault("urban_population", city[0]) != city[0]:
                raise card.fault(f"{quoted(source.name)} is in another city already. Name it in one.")
            source.values["urban_roughness"] = city[1]
            if self._settings.pollutant == "SO2" and source.kind not in LINKS:
                source.values["decay_rate"] = _URBAN_SO2_DECAY

    def _emisfact(self, card: Card) -> None:
        for source in self._named(card, 0, 1):
            source.factors = source.factors or CycleLines(card)
            source.is_hourly = False
            source.factors.add(card, 1)

    def _houremis(self, card: Card) -> None:
        sources = self.sources.values() if [*map(str.upper, card.words[1:])] == ["ALL"] else self._named(card, 1)
        if (path := self._reading.input(card, 0)) != (self._hourly or path):
            raise card.fault("AERMOD reads one file of hourly emissions alone. Join them.")
        self._hourly = path
        for source in sources:
            source.is_hourly = True

    def _srcgroup(self, card: Card) -> None:
        if not 0 < len(name := "".join(card.words[:1]).upper()) <= 8:
            raise card.fault("give the group an ID of 8 characters at most.")
        if name in self.groups and name != next(reversed(self.groups)):
            cure = "AERMOD would add these sources to the group above. Put the lines of each group together."
            raise card.fault(f"the group {quoted(name)} goes on after another. {cure}")
        group = self.groups.setdefault(name, Group(card.words[0]))
        named = card._replace(words=tuple(w for w in card.words[1:] if w.upper() not in ("BACKGROUND", "BACKGRND")))
        group.background |= (background := len(named.words) < len(card.words) - 1)
        if name == "ALL" and {*map(str.upper, named.words)} - {"NOBACKGROUND", "NOBACKGRND"}:
            raise card.fault("the group ALL has all sources. Name none, or give the group another ID.")
        if name == "ALL":
            group.sources = {*self.sources}
        elif named.words or not background:
            group.sources |= {source.name for source in self._named(named, 0)}


def _is_for_all(card: Card) -> bool:
    """Whether the line makes all sources urban, and so also holds for those below it."""
    return card.keyword == "URBANSRC" and [*map(str.upper, card.words)] == ["ALL"]


def _values(card: Card, start: int, names: Sequence[str]) -> dict[str, float]:
    values = dict(zip(names, card.numbers(start, start + len(names)), strict=False))
    for name, value in values.items():
        if value < 0 and name not in _SIGNED:
            raise card.fault(f"the {name} is negative. Give 0 or more.")
    return values
