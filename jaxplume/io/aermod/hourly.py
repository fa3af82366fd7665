"""A deck's files of hourly emissions and of hourly backgrounds."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache
from pathlib import Path

import numpy as np

from jaxplume.io.aermod.cards import Card, number_in
from jaxplume.io.errors import InputError, place, quoted
from jaxplume.io.text.lines import read_lines
from jaxplume.physics.stamps import Calendar

_NO_RATE = -90.0
"""AERMOD takes a rate at or below this for a missing one."""

_DESCRIPTOR = re.compile(r"([0-9]{0,2})(?:([IFE])([0-9]{1,2})(?:\.([0-9]))?|X)")


@dataclass(frozen=True, eq=False)
class Series:
    """The `values` in the hours of these `dates`, which are YYMMDDHH and rise. Messages call it by its `name`."""

    path: Path
    name: str
    dates: np.ndarray
    values: np.ndarray

    def __call__(self, calendar: Calendar) -> np.ndarray:
        rows = np.searchsorted(self.dates, calendar.dates).clip(max=len(self.dates) - 1)
        if (lacking := self.dates[rows] != calendar.dates).any():
            raise InputError(
                f"{place(self.path)}: there is no row for {self.name} in the hour {calendar.dates[lacking][0]:08d}, "
                f"and {lacking.sum():,} lack one in all. Give a row for each hour of the weather."
            )
        return self.values[rows]


def read_emissions(path: Path, fields: Mapping[str, Sequence[str]]) -> dict[str, Series]:
    """For each source, rows of its rate and of the `fields` that follow it. Only a stack's rows must have those."""
    rows = {name: dict[int, tuple[float, ...]]() for name in fields}
    dated = cache(date_in)
    number = cache(number_in)
    sizes = {name: 1 + len(own) for name, own in fields.items() if "exit_temperature" in own}
    for line, text in _filled(path):
        words = text.upper().split()
        try:
            if words[:2] != ["SO", "HOUREMIS"] or len(words) < 7:
                raise ValueError("this is no row of emissions. Write: SO HOUREMIS year month day hour id rate")
            if (name := words[6]) not in rows:
                raise ValueError(f"the deck's HOUREMIS does not name the source {quoted(name)}. Add it there.")
            if (hour := dated(*words[2:6])) in rows[name]:
                raise ValueError(f"{quoted(name)} has a row for this hour already. Remove one.")
            values = tuple(map(number, words[7:]))
            values = () if values and values[0] <= _NO_RATE else values
            is_complete = len(values) in (1, 1 + len(fields[name]))
            if values and not (is_complete and len(values) == sizes.setdefault(name, len(values))):
                cure = f"Give {' and '.join(fields[name])} in all its rows. All but a stack may also have them in none."
                raise ValueError(f"this row has too many or too few values after the rate. {cure}")
            named = zip(("emission", *fields[name]), values, strict=False)
            if any(value < 0 and field != "exit_temperature" for field, value in named):
                raise ValueError("a value is negative. Give 0 or more, or -99 for a rate that is missing.")
        except ValueError as error:
            raise InputError(f"{place(path, line)}: {error}") from None
        rows[name][hour] = values
    return {name: _series(path, quoted(name), by_hour, sizes.get(name, 1)) for name, by_hour in rows.items()}


def read_background(path: Path, card: Card) -> Series:
    """The hourly background, in the file's unit. A gap is negative."""
    rows = dict[int, tuple[float, ...]]()
    layout = "".join(card.words[2:]).upper()
    columns = None if layout in ("", "FREE") else _columns(card, layout)
    for line, text in _filled(path):
        words = (
            [text[field].strip() for field, _ in columns] if columns else re.split(r"\s*,\s*|\s+", text.strip(" \t,"))
        )
        try:
            if len(words) < 5 or (len(words) > 5 and "," in text and " " in text.split(",")[0].strip()):
                raise ValueError("this is no row of a background. Write year, month, day, hour and value, as in 1.5")
            if (hour := date_in(*words[:4])) in rows:
                raise ValueError("this hour has a row already. Remove one.")
            rows[hour] = (number_in(words[4]) / 10 ** (columns[4][1] if columns and "." not in words[4] else 0),)
        except ValueError as error:
            raise InputError(f"{place(path, line)}: {error}") from None
    return _series(path, "the background", rows, 1)


def date_in(*words: str) -> int:
    """YYMMDDHH, from a year of two digits or four, a month, a day and an hour from 1 to 24."""
    try:
        year, month, day, hour = (int(word) if re.fullmatch("[0-9]{1,4}", word) else -1 for word in words)
        if year < 0 or not 1 <= hour <= 24 or not date(2000 + year % 100, month, day):
            raise ValueError(words)
    except ValueError:
        raise ValueError(f"{quoted(' '.join(words))} is no year, month, day and hour from 1 to 24. Mend it.") from None
    return ((year % 100 * 100 + month) * 100 + day) * 100 + hour


def _filled(path: Path) -> Iterator[tuple[int, str]]:
    return ((number, text) for number, text in enumerate(read_lines(path), 1) if text.strip())


def _series(path: Path, name: str, rows: Mapping[int, Sequence[float]], size: int) -> Series:
    if not rows:
        raise InputError(f"{place(path)}: there is no row for {name}. Give one for each hour of the weather.")
    dates = sorted(rows)
    return Series(path, name, np.array(dates), np.array([rows[hour] or (0.0,) * size for hour in dates]))


def _columns(card: Card, layout: str) -> list[tuple[slice, int]]:
    """Each field's columns in a Fortran format, and its decimals if it has no point."""
    found = list[tuple[slice, int]]()
    start = 0
    parts = [_DESCRIPTOR.fullmatch(word) for word in layout.removeprefix("(").removesuffix(")").split(",")]
    for part in filter(None, parts):
        for _ in range(int(part[1] or 1)):
            found += [(slice(start, start + int(part[3])), int(part[4] or 0) * (part[2] != "I"))] if part[2] else []
            start += int(part[3] or 1)
    if None in parts or len(found) != 5:
        raise card.fault(f"the format {quoted(layout)} is not read. Give FREE, or one like (4I2,2X,F8.3).")
    return found
