"""A deck's background, and the units of its emissions and results."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxplume.io.aermod.cards import Card, DeckReading
from jaxplume.io.aermod.cycles import Cycle, CycleLines
from jaxplume.io.aermod.hourly import Series, read_background
from jaxplume.io.aermod.settings import DeckSettings
from jaxplume.io.errors import InputError, place, quoted, warn
from jaxplume.physics.stamps import Calendar

KEYWORDS = ("BACKGRND", "BACKUNIT", "EMISUNIT", "CONCUNIT")
_PPB = {"NO2": 1 / 0.5319, "SO2": 1 / 0.3823, "CO": 1.144}
"""What AERMOD takes one ppb of each gas to be [micrograms/m3]."""


@dataclass(frozen=True)
class Background:
    """The `hourly` values, with those of the `cycle` in their gaps, times a `scale`."""

    cycle: Cycle | None
    hourly: Series | None
    scale: float

    def __call__(self, calendar: Calendar) -> np.ndarray:
        values = self.cycle(calendar) if self.cycle else np.full(len(calendar.starts), -1.0)
        if self.hourly:
            measured = self.hourly(calendar)[:, 0]
            values = np.where(measured < 0, values, measured)
            if (values < 0).any():
                raise InputError(
                    f"{place(self.hourly.path)}: the hour {calendar.dates[values < 0][0]:08d} has a gap. Fill it, or "
                    "give the deck values for gaps, as in BACKGRND ANNUAL 20."
                )
        return self.scale * values


def read_units(reading: DeckReading, cards: Sequence[Card], settings: DeckSettings) -> tuple[float, float]:
    """A factor on the emissions and the background, and one on AERMOD's files alone.

    Where the rates are in g/s, our own formats so stay in micrograms/m3.
    """
    units = [card for card in cards if card.keyword in KEYWORDS[2:]]
    for card in units:
        with reading.going_on():
            card.counted("factor emission-label concentration-label")
            if not 1e-20 < (factor := card.amounts(0, 1)[0] / 1e6) < 1e20 or len(units) > 1:
                raise card.fault("give one factor above 0, with either EMISUNIT or CONCUNIT.")
            if factor != 1 and "ARM2" in settings.options:
                raise card.fault("ARM2 would take its ratio in another unit than ug/m3. Remove this line.")
            if factor == 1 or re.fullmatch(r"(?i)\(?(G|GMS?|GRAMS?)/(S|SEC|SECOND)\)?", card.words[1]):
                return 1.0, factor
            if not re.match(r"(?i)\(?(UG|MICROGRAM)", card.words[2]):
                warn(f"{card.where}: the results are in {quoted(card.words[2])}, also where they are labelled ug/m3.")
            return factor, 1.0
    return 1.0, 1.0


def read_backgrounds(
    reading: DeckReading, cards: Sequence[Card], pollutant: str, scale: float, wind_limits: tuple[float, ...]
) -> Background | None:
    """The deck's background. Unless BACKUNIT says otherwise, NO2 and SO2 are in ppb, and CO in ppm."""
    lines = None
    hourly = None
    cycle = None
    unit = {"NO2": "PPB", "SO2": "PPB", "CO": "PPM"}.get(pollutant)
    for card in cards:
        with reading.going_on():
            if card.keyword == "BACKUNIT":
                card.counted("PPB|PPM|UG/M3")
                if (unit := card.choice(0, ("PPB", "PPM", "UG/M3"))) != "UG/M3" and pollutant not in _PPB:
                    raise card.fault(f"only NO2, SO2 and CO can be in {unit}. Give UG/M3.")
            elif card.keyword == "BACKGRND" and "".join(card.words[:1]).upper() == "HOURLY":
                if hourly or not card.words[1:]:
                    raise card.fault("give one hourly file. Write: BACKGRND HOURLY file [format]")
                hourly = read_background(reading.input(card, 1), card)
            elif card.keyword == "BACKGRND":
                (lines := lines or CycleLines(card)).add(card, 0)
    with reading.going_on():
        cycle = lines.finished(wind_limits) if lines else None
    scale *= {"PPB": 1, "PPM": 1000}[unit] * _PPB.get(pollutant, 1.0) if unit in ("PPB", "PPM") else 1
    return Background(cycle, hourly, scale) if cycle or hourly else None
