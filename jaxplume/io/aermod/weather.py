"""The pathway ME."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import pairwise

import numpy as np

from jaxplume.io.aermod.cards import Card, DeckReading
from jaxplume.io.aermod.cycles import WIND_LIMITS
from jaxplume.io.aermod.hourly import date_in
from jaxplume.io.aermod.profile import read_levels
from jaxplume.io.aermod.settings import DeckSettings
from jaxplume.io.aermod.sources import FOOT
from jaxplume.io.errors import InputError, quoted, setting, warn
from jaxplume.io.series.aermet import read_aermet
from jaxplume.io.series.clocks import keeping_repeats
from jaxplume.io.text.lines import read_lines
from jaxplume.physics.stamps import Calendar
from jaxplume.physics.weather import Weather


@dataclass
class Station:
    """What a deck says of its weather.

    Attributes:
        cards: Its lines, by their keywords.
        elevation: The height of its ground above the sea [m].
        span: The first hour and the last, as YYMMDDHH.
        days: Ranges of days of the year, or of pairs of month and day.
        turn: What is taken off the wind's direction [degrees].
        version: AERMET's, once the file is read.
    """

    cards: dict[str, Card]
    elevation: float = 0.0
    span: tuple[int, ...] = ()
    days: list[tuple[tuple[int, ...], ...]] = field(default_factory=list)
    turn: float = 0.0
    wind_limits: tuple[float, ...] = WIND_LIMITS
    version: str = ""


def read_station(reading: DeckReading, cards: Sequence[Card]) -> Station:
    """What the pathway ME says. The stations' numbers and years change nothing."""
    found = Station({card.keyword: card for card in cards})
    for card in cards:
        with reading.going_on():
            match card.keyword:
                case "SURFFILE" | "PROFFILE":
                    card.counted("file [FREE]")
                    if card.words[1:]:
                        card.choice(1, ("FREE",))
                case "PROFBASE":
                    card.counted("elevation [METERS|FEET]")
                    feet = card.words[1:] and card.choice(1, ("METERS", "FEET")) == "FEET"
                    found.elevation = card.numbers(0, 1)[0] * (FOOT if feet else 1)
                    if not -500 < found.elevation < 9000:
                        raise card.fault("no station stands there. Give its height above the sea.")
                case "STARTEND":
                    card.counted("year month day [hour] year month day [hour]", 6, 8)
                    words = card.words if card.words[6:] else (*card.words[:3], "1", *card.words[3:], "24")
                    try:
                        found.span = date_in(*words[:4]), date_in(*words[4:])
                    except ValueError as error:
                        raise card.fault(str(error)) from None
                case "DAYRANGE":
                    found.days += [_days(card, word) for word in card.words or [""]]
                case "WDROTATE":
                    card.counted("degrees")
                    (found.turn,) = card.numbers()
                case "WINDCATS":
                    card.counted("first second third fourth fifth")
                    found.wind_limits = tuple(card.amounts())
                    if min(np.diff(found.wind_limits)) <= 0:
                        raise card.fault("the limits do not rise. Give them in order.")
    return found


def _days(card: Card, word: str) -> tuple[tuple[int, ...], ...]:
    try:
        if not re.fullmatch(r"[0-9]{1,3}(-[0-9]{1,3})?|[0-9]{1,2}/[0-9]{1,2}(-[0-9]{1,2}/[0-9]{1,2})?", word):
            raise ValueError(word)
        first, last = (tuple(map(int, word.split("-")[end].split("/"))) for end in (0, -1))
        if first > last or not all(date(2000, *day) if day[1:] else 0 < day[0] < 367 for day in (first, last)):
            raise ValueError(word)
    except ValueError:
        raise card.fault(f"{quoted(word)} is no day or range of days. Write such as 60-90 or 3/1-3/31.") from None
    return first, last


def read_weather(reading: DeckReading, station: Station, settings: DeckSettings, only_roads: bool) -> Weather | None:
    """All hours of the surface file with the levels of the profile file, unless they have a fault."""
    met = None
    with reading.going_on():
        if (card := station.cards.get("SURFFILE")) and card.words:
            lines = read_lines(path := reading.input(card, 0))
            station.version = "".join(re.findall(r"VERSION: *(\w{1,6})", lines[0])[:1])
            with setting(keeping_repeats, True):
                met = read_aermet(path, lines)
    with reading.going_on():
        if met is not None and (card := station.cards.get("PROFFILE")) and card.words:
            path = reading.input(card, 0)
            met = met.replace(levels=read_levels(path, met, _span(met, station), station.cards, settings, only_roads))
    return met


def _span(met: Weather, station: Station) -> slice:
    """The rows from the first hour of STARTEND to its last."""
    if not station.span:
        return slice(0, len(met))
    dates = Calendar.of(met.stamps or ()).dates
    first, last = (np.flatnonzero(dates == end) for end in station.span)
    if not len(first) or not len(last) or first[0] > last[-1]:
        raise station.cards["STARTEND"].fault(f"give two hours in order, from {dates[0]:08d} to {dates[-1]:08d}.")
    return slice(first[0], last[-1] + 1)


def _has_direction(direction: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Whether a direction is given. 0 is north if there is wind, and else the mark of a calm."""
    return ((direction > 0) & (direction <= 360)) | ((direction == 0) & (speed > 0))


def chosen_hours(met: Weather, station: Station, settings: DeckSettings, where: str) -> Weather:
    """The hours that the deck runs, with the wind turned. Messages call the weather `where`."""
    cards = station.cards
    met = met[_span(met, station)]
    ends = [stamp.end for stamp in met.stamps or ()]
    jumps = [late for early, late in pairwise(ends) if not early < late <= early + timedelta(hours=1)]
    if jumps and "NOCHKD" not in settings.options:
        fault = f"{where}: the hour that ends at {jumps[0]} does not follow the one before it."
        if "WARNCHKD" not in settings.options:
            option = "WARNCHKD" if "DFAULT" in settings.options else "NOCHKD"
            raise InputError(f"{fault} Give all hours in order, or add {option} to MODELOPT.")
        warn(fault)
    if station.days:
        keys = [((stamp.day.timetuple().tm_yday,), (stamp.day.month, stamp.day.day)) for stamp in met.stamps or ()]
        inside = {key: any(low <= key[len(low) - 1] <= high for low, high in station.days) for key in {*keys}}
        if not any(inside.values()):
            raise cards["DAYRANGE"].fault("the weather has none of these days. Give others.")
        if "ANNUAL" in settings.periods or settings.design:
            cure = "Remove it, or ask for PERIOD and add H1H to POLLUTID."
            raise cards["DAYRANGE"].fault(f"ANNUAL and design values need whole years. {cure}")
        met = met[np.array([inside[key] for key in keys])]
    blows = _has_direction(met.wind_direction, met.wind_speed) & (station.turn != 0)
    turned = np.where(blows, 360 - (station.turn - met.wind_direction) % 360, met.wind_direction)
    return met.replace(wind_direction=turned, station_elevation=np.full(len(met), station.elevation))
