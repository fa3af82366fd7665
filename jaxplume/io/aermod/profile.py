"""AERMET's profile file, `.pfl`, which has a row for each hour and level of a mast."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxplume.io.aermod.cards import Card, number_in
from jaxplume.io.aermod.hourly import date_in
from jaxplume.io.aermod.keywords import NO_TURBULENCE
from jaxplume.io.aermod.settings import DeckSettings
from jaxplume.io.errors import place, warn
from jaxplume.io.text.lines import read_lines
from jaxplume.physics.aermod.hours import requirements
from jaxplume.physics.stamps import Calendar
from jaxplume.physics.weather import Level, Weather, usable

_FIELDS = 11
"""The date has four fields, and then come the height, whether it is the last, and five measurements."""

_MOST_LEVELS = 50
"""AERMOD reads so many levels in an hour."""

_ROUNDING = 0.006
"""Two files that give the same speed may differ by this [m/s], and by ten times as much in heights and directions."""

_FREEZING = 273.15
"""Zero degrees Celsius [K]."""


def read_levels(
    path: Path, met: Weather, span: slice, cards: Mapping[str, Card], settings: DeckSettings, only_roads: bool
) -> tuple[Level, ...] | None:
    """The levels in the usable hours of the `span`, or None if they add nothing to the surface file's weather.

    `cards` are those of the pathway ME. Roads take their wind from the surface file, and so need only turbulence.
    """
    good = np.asarray(usable(met, requirements))
    height, direction, speed, celsius, sigma_theta, sigma_w = _measurements(path, met, span, good, cards["PROFFILE"]).T
    blows = (speed != 0) | (direction != 0)
    speed = _within(speed, blows & (speed >= 0) & (speed <= 90))
    direction = _within(direction, blows & (direction >= 0) & (direction <= 900))
    keeps_theta, keeps_w = _kept_turbulence(met, cards, settings)
    given = Level(
        height=height,
        speed_ratio=speed / np.where(good, met.wind_speed, 1.0),
        veer=(direction - met.wind_direction + 180) % 360 - 180,
        temperature=_within(celsius + _FREEZING, np.abs(celsius) < 90),
        sigma_theta=_within(sigma_theta, keeps_theta & (sigma_theta >= 0) & (sigma_theta < 99) & (speed > 0)),
        sigma_w=_within(sigma_w, keeps_w & (sigma_w >= 0) & (sigma_w <= 90)),
    )
    has_turbulence = np.isfinite([given.sigma_theta, given.sigma_w]).any()
    if has_turbulence and "DFAULT" in settings.options and np.any(met.adjusted_friction_velocity):
        fault = "DFAULT forbids measured turbulence beside weather that was made with ADJ_U*."
        raise cards["PROFFILE"].fault(f"{fault} Add NOTURB to the pathway ME, or remove DFAULT.")
    differences = [speed - met.wind_speed, given.veer / 10, _within(height - met.wind_height, speed > 0) / 10]
    has_own_wind = not only_roads and (np.abs(differences) > _ROUNDING).any()
    if len(height) == 1 and not has_turbulence and not has_own_wind:
        return None
    return tuple(Level(*(values[level] for values in given.leaves().values())) for level in range(len(height)))


def _measurements(path: Path, met: Weather, span: slice, good: np.ndarray, card: Card) -> np.ndarray:
    """The height and the five measurements, with the axes (hour, level, field). All that is not needed is NaN.

    Before the `span` only the dates matter, and after it nothing does.
    """
    dates = Calendar.of(met.stamps or ()).dates
    by_hour: list[list[list[float]]] = [[] for _ in dates]
    hour = 0
    for line, text in enumerate(read_lines(path), 1):
        if not (words := text.replace(",", " ").split()):
            continue
        try:
            is_last, row = _row(words, dates[hour])
            if hour >= span.start and good[hour] and row[0] > 0:
                _require_above(row[0], by_hour[hour])
                by_hour[hour].append(row)
        except ValueError as error:
            raise card.fault(f"{place(path, line)}: {error}") from None
        if (hour := hour + is_last) == span.stop:
            count = max(*map(len, by_hour), 1)
            return np.array([rows + [[np.nan] * 6] * (count - len(rows)) for rows in by_hour])
    cure = "Give the surface file's own, or end the run before that hour with STARTEND."
    raise card.fault(f"{place(path)} ends before the hour {dates[hour]:08d}. {cure}")


def _row(words: list[str], date: int) -> tuple[bool, list[float]]:
    """Whether a row of the hour with this `date` is its last, and the row's height and measurements."""
    if len(words) < _FIELDS:
        raise ValueError(f"this row has {len(words)} of a profile's {_FIELDS} fields. The file may be cut off.")
    height, last, *measurements = map(number_in, words[4:_FIELDS])
    if date_in(*words[:4]) != date:
        cure = "Give its own profile file, with a 1 after the height of each hour's last row."
        raise ValueError(f"the surface file has the hour {date:08d} here. {cure}")
    if last not in (0, 1):
        raise ValueError(f"{last:g} follows the height. Write 1 there in an hour's last row, and else 0.")
    return last == 1, [height, *measurements]


def _require_above(height: float, rows: list[list[float]]) -> None:
    if rows and height <= rows[-1][0]:
        raise ValueError(f"the level at {height:g} m follows one at {rows[-1][0]:g} m. Give them from the ground up.")
    if len(rows) == _MOST_LEVELS:
        raise ValueError(f"this hour has over {_MOST_LEVELS} levels. Leave some out.")


def _kept_turbulence(met: Weather, cards: Mapping[str, Card], settings: DeckSettings) -> tuple[np.ndarray, np.ndarray]:
    """The hours in which sigma_theta counts, and those in which sigma_w does."""
    words = NO_TURBULENCE & cards.keys()
    if "DFAULT" in settings.options:
        for word in sorted(words - {"NOTURB", "NOTURBST"}):
            warn(f"{cards[word].where}: DFAULT overrides {word}, as in AERMOD.")
        words &= {"NOTURB", "NOTURBST"}

    def kept(own: str) -> np.ndarray:
        when_stable, when_convective = (
            not words & {"NOTURB", own, f"NOTURB{ending}", own + ending} for ending in ("ST", "CO")
        )
        return np.where(met.obukhov_length > 0, when_stable, when_convective)

    return kept("NOSA"), kept("NOSW")


def _within(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return np.where(valid, values, np.nan)
