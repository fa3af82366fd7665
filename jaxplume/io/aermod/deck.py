"""AERMOD's control file as a whole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from jaxplume.io.aermod import background
from jaxplume.io.aermod.cards import DeckReading, read_cards
from jaxplume.io.aermod.receptors import read_receptors
from jaxplume.io.aermod.records import sources_from
from jaxplume.io.aermod.requests import DeckOutput, read_requests
from jaxplume.io.aermod.settings import DeckSettings, read_settings
from jaxplume.io.aermod.sources import LINKS, Inventory
from jaxplume.io.aermod.weather import Station, chosen_hours, read_station, read_weather
from jaxplume.io.errors import InputError, PathLike, place, setting
from jaxplume.io.site.positions import moved
from jaxplume.io.text.lines import code_page, read_lines
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.no2 import Arm2
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.stamps import Calendar
from jaxplume.physics.weather import Weather


class Orders(NamedTuple):
    """The files that a deck asks for, and how. Their values take a `scale`, and may have an `exponent`."""

    requests: Sequence[DeckOutput]
    exponent: bool
    scale: float
    settings: DeckSettings
    station: Station
    groups: Sequence[str]


@dataclass(frozen=True)
class Deck:
    """An AERMOD control file with all that it names, as `read_deck` gives it.

    Attributes:
        sources: They carry their emission factors, their hourly emissions and the deck's groups into every study.
        receptors: In the deck's order.
        met: The hours that the deck runs.
        options: The model, the background, the chemistry and the pollutant, as keywords of `run` and the studies.
        files: All that were read.
    """

    sources: Sources
    receptors: Receptors
    met: Weather
    options: Mapping[str, Any]
    files: Sequence[Path]
    _orders: Orders = field(repr=False)


def orders_of(deck: Deck) -> Orders:
    """The deck's orders, which are no part of the public interface."""
    return deck._orders


def read_deck(
    path: PathLike, *, met: Weather | None = None, crs: str | None = None, encoding: str | None = None
) -> Deck:
    """An AERMOD control file. Compute it with `run(deck.sources, deck.receptors, deck.met, **deck.options)`.

    Args:
        path: The control file. The paths in it count from its folder.
        met: Weather with times, in place of the deck's surface file.
        crs: The coordinate system, which must be in metres, such as "EPSG:32618".
        encoding: The encoding of files that are not Unicode. By default it is "cp1252".

    Raises:
        InputError: If lines are faulty or ask for what is not modelled. The message lists them all.
    """
    if met is not None and not (isinstance(met, Weather) and met.stamps):
        raise InputError("A deck needs weather with times. Read it with read_met().")
    with setting(code_page, encoding or code_page.get()):
        reading = DeckReading(Path(path))
        cards = read_cards(reading, read_lines(path))
        settings = read_settings(reading, cards["CO"])
        station = read_station(reading, cards["ME"])
        inventory = Inventory(
            reading, [card for card in cards["SO"] if card.keyword not in background.KEYWORDS], settings
        )
        scale, last_scale = background.read_units(reading, cards["SO"], settings)
        behind = background.read_backgrounds(reading, cards["SO"], settings.pollutant, scale, station.wind_limits)
        receptors = read_receptors(reading, cards["RE"], inventory, settings)
        where = "met"
        if met is None:
            only_roads = all(source.kind in LINKS for source in inventory.sources.values())
            before = len(reading.files)
            met = read_weather(reading, station, settings, only_roads)
            where = place(reading.files[min(before, len(reading.files) - 1)])
        requests, exponent = read_requests(reading, cards["OU"], settings, inventory.groups)
    with reading.going_on():
        met = None if met is None else chosen_hours(met, station, settings, where)
    reading.stop_if_faulty()
    assert met is not None
    if behind is None and any(group.background for group in inventory.groups.values()):
        raise InputError(f"{place(path)}: a group has BACKGROUND, and the deck has none. Add BACKGRND, or remove that.")
    sources = sources_from(reading, inventory, receptors.elevation, scale, station.wind_limits)
    options: dict[str, Any] = {"model": Aermod()}
    options |= {} if behind is None else {"background": behind(Calendar.of(met.stamps or (), met.wind_speed))}
    options |= {"no2": Arm2(*settings.ratios), "pollutant": "NOx"} if "ARM2" in settings.options else {}
    if settings.pollutant not in ("OTHER", "") and settings.pollutant.isprintable():
        options.setdefault("pollutant", settings.pollutant[:50])
    notes = ["This follows AERMOD 24142, but is no regulatory AERMOD."]
    if reading.ignored:
        notes.append(f"These words of the deck are ignored: {', '.join(reading.ignored)}.")
    if scale != 1:
        notes.append(f"The deck's rates and background are multiplied by {scale:g} for its units.")
    sources = moved(sources, crs, place(path))
    receptors = moved(receptors, crs, place(path))
    orders = Orders(requests, exponent, last_scale, settings, station, [*inventory.groups])
    return Deck(sources, receptors, met.replace(notes=(*met.notes, *notes)), options, reading.files, orders)
