"""The readers that users call. Each tells the format from the file's header."""

import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal

from jaxplume.io import plain_csv
from jaxplume.io.aermet import read_aermet
from jaxplume.io.deck import read_deck_receptors, read_deck_roads
from jaxplume.io.delimited import find_header
from jaxplume.io.errors import InputError, PathLike, place, warn
from jaxplume.io.fortran import split_fields
from jaxplume.io.numbers import is_number
from jaxplume.io.stations import with_temperature_gradient
from jaxplume.io.text import read_lines
from jaxplume.physics.site import Points, Receptors, Roads
from jaxplume.physics.weather import Weather

_DECK_WORDS = re.compile(r"\b(x_b|z_b|z1|dcl|x[_-]coordinate|ua_id)\b", re.IGNORECASE)


def read_sources(path: PathLike, *, lane_width: float | None = None) -> Roads | Points:
    """Roads from an R-LINE source file, or roads or points from plain CSV.

    Args:
        path: The file.
        lane_width: For an R-LINE file, the width [m] of one lane. Without it, its roads have no width.

    Raises:
        InputError: With the file, the line and the cure.
    """
    return read_sources_for(path, lane_width, obstacles="warn")


def read_sources_for(path: PathLike, lane_width: float | None, obstacles: Literal["refuse", "warn"]) -> Roads | Points:
    """`read_sources`, for a control file, which may switch barriers and cuttings on."""
    if lane_width is not None and not 0 <= lane_width < 1e3:
        raise InputError(f"The lane width is {lane_width}. Give it in metres, such as 3.6.")
    lines = read_lines(path)
    names = _column_names(lines, {*plain_csv.ROADS[0], *plain_csv.POINTS[0]})
    if "height" not in names and not _meant_as_csv(path, lines):
        return read_deck_roads(path, lines, lane_width, obstacles)
    if lane_width is not None:
        warn(f"{place(path)}: the lane width is not used, since it applies to R-LINE's source files alone.")
    if {"x", "y"} & set(names) and not {"x1", "x2"} & set(names):
        return plain_csv.read_csv_points(path, lines)
    return plain_csv.read_csv_roads(path, lines)


def read_receptors(path: PathLike) -> Receptors:
    """Receptors from an R-LINE receptor file or from plain CSV.

    Raises:
        InputError: With the file, the line and the cure.
    """
    lines = read_lines(path)
    names = _column_names(lines, {"x", "y", "z", "name", "elevation"})
    if names not in ([], ["x", "y", "z"]) or _meant_as_csv(path, lines):
        return plain_csv.read_csv_receptors(path, lines)
    return read_deck_receptors(path, lines)


def read_met(path: PathLike, *, stations: PathLike | None = None) -> Weather:
    """Weather from an AERMET surface file or from plain CSV. Calm and missing hours stay in place.

    Args:
        path: The file.
        stations: A table of temperatures at three or more stations, for the sheared plume's thermal wind.

    Raises:
        InputError: With the file, the line and the cure.
    """
    lines = read_lines(path)
    is_table = _column_names(lines, plain_csv.WEATHER[0]) or _meant_as_csv(path, lines)
    met = plain_csv.read_csv_weather(path, lines) if is_table else read_aermet(path, lines)
    return met if stations is None else with_temperature_gradient(met, stations)


def met_columns(path: PathLike) -> list[str]:
    """The columns of a weather table. An AERMET file has none."""
    with warnings.catch_warnings(action="ignore"):
        return _column_names(read_lines(path), plain_csv.WEATHER[0])


def _column_names(lines: Sequence[str], known: Collection[str]) -> list[str]:
    header = find_header(lines, known)
    return [name for name in header.names if name] if header else []


def _meant_as_csv(path: PathLike, lines: Sequence[str]) -> bool:
    """A `.csv` whose header is not R-LINE's or AERMET's. Reading it by position could swap its columns."""
    if Path(path).suffix.lower() not in (".csv", ".tsv") or _DECK_WORDS.search("\n".join(lines[:20])):
        return False
    first = next((fields for line in lines if (fields := split_fields(line))), [])
    # With no header, only three numbers are beyond doubt.
    return not (len(first) in (3, 18) and all(map(is_number, first[len(first) // 18 :])))
