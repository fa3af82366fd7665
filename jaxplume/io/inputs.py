"""The readers that users call. Each tells the format from the file's extension and header."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from jaxplume.io import site_tables
from jaxplume.io.aermet import read_aermet
from jaxplume.io.clocks import settled, zone_of
from jaxplume.io.columns import plain_name
from jaxplume.io.deck import read_deck_receptors, read_deck_roads
from jaxplume.io.delimited import column_names
from jaxplume.io.errors import InputError, PathLike, place, warn
from jaxplume.io.fortran import split_fields
from jaxplume.io.gis_layer import is_layer
from jaxplume.io.numbers import is_number
from jaxplume.io.reading import Reading
from jaxplume.io.stations import with_temperature_gradient
from jaxplume.io.text import read_lines
from jaxplume.io.units import Span
from jaxplume.io.weather_table import PROFILE, read_csv_weather
from jaxplume.physics.site import Points, Receptors, Roads
from jaxplume.physics.stamps import Clock
from jaxplume.physics.weather import Weather

_DECK_WORDS = re.compile(r"\b(x_b|z_b|z1|dcl|x[_-]coordinate|ua_id)\b", re.IGNORECASE)
_POSITION = ("x", "y", *site_tables.ANGLES["x"], *site_tables.ANGLES["y"])


def read_sources(
    path: PathLike,
    *,
    crs: str | None = None,
    layer: str | None = None,
    columns: Mapping[str, str] | None = None,
    values: Mapping[str, str | float] | None = None,
    emission_unit: str | None = None,
    traffic_per: Span | None = None,
    lane_width: float | None = None,
    metres: bool = False,
) -> Roads | Points:
    """Roads or points from plain CSV or a GIS layer, or roads from an R-LINE source file.

    Args:
        path: The file.
        crs: The coordinate system of a file that states none, such as "EPSG:4326".
        layer: Of a GeoPackage that has several.
        columns: The file's names for ours, such as `{"traffic": "AADT"}`.
        values: One value for all rows, such as `{"height": 1.3}`.
        emission_unit: Such as "g/km/h", or with `traffic_per` that of one vehicle, such as "g/km".
        traffic_per: "hour", "day" or "year". The emission is then the column `traffic` times `emission_factor`.
        lane_width: For an R-LINE file, the width [m] of one lane. Without it, its roads have no width.
        metres: Says that coordinates which look like degrees are metres.

    Raises:
        InputError: With the file, the line and the cure.
    """
    reading = Reading(crs, layer, columns or {}, values or {}, metres, emission_unit, traffic_per, lane_width)
    return sources_of(path, reading, obstacles="warn")


def sources_of(path: PathLike, reading: Reading, obstacles: Literal["refuse", "warn"]) -> Roads | Points:
    """`read_sources`. A control file may switch barriers and cuttings on."""
    if reading.lane_width is not None and not 0 <= reading.lane_width < 1e3:
        raise InputError(f"The lane width is {reading.lane_width}. Give it in metres, such as 3.6.")
    if not is_layer(path):
        lines = read_lines(path)
        names = column_names(lines, {*site_tables.ENDS, *_POSITION, "group", "height", "sigma_z0", "emission"})
        named = reading.columns or reading.values or reading.traffic_per
        if "height" not in names and not named and not _meant_as_csv(path, lines):
            return read_deck_roads(path, lines, reading, obstacles)
    if reading.lane_width is not None:
        warn(f"{place(path)}: the lane width is not used, since it applies to R-LINE's source files alone.")
    if is_layer(path):
        return site_tables.read_layer_sources(path, reading)
    given = {*names, *reading.columns}
    if given & {*_POSITION} and not given & {"x1", "x2"}:
        return site_tables.read_csv_points(path, lines, reading)
    return site_tables.read_csv_roads(path, lines, reading)


def read_receptors(
    path: PathLike,
    *,
    crs: str | None = None,
    layer: str | None = None,
    columns: Mapping[str, str] | None = None,
    height: float | None = None,
    metres: bool = False,
) -> Receptors:
    """Receptors from plain CSV, a GIS layer of points, or an R-LINE receptor file.

    The arguments are those of `read_sources`, and one `height` [m] above the ground for all.

    Raises:
        InputError: With the file, the line and the cure.
    """
    reading = Reading(crs, layer, columns or {}, {} if height is None else {"z": height}, metres)
    if is_layer(path):
        return site_tables.read_layer_receptors(path, reading)
    lines = read_lines(path)
    names = column_names(lines, {*_POSITION, "z", "name", "elevation"})
    if names not in ([], ["x", "y", "z"]) or columns or _meant_as_csv(path, lines):
        return site_tables.read_csv_receptors(path, lines, reading)
    return read_deck_receptors(path, lines, reading)


def read_met(
    path: PathLike | Sequence[PathLike],
    *,
    time_zone: str | None = None,
    columns: Mapping[str, str] | None = None,
    values: Mapping[str, float] | None = None,
    stations: PathLike | None = None,
) -> Weather:
    """Weather from AERMET surface files or from plain CSV. Calm and missing hours stay in place.

    Args:
        path: The file, or several in a row.
        time_zone: Of the times in tables, such as "Europe/Berlin" or "UTC-5". An AERMET file is on its standard time.
        columns: The table's names for ours, such as `{"time_start": "Zeit"}`.
        values: One value for all rows of a table, such as `{"roughness": 0.3}`.
        stations: A table of temperatures at three or more stations, for the sheared plume's thermal wind.

    Raises:
        InputError: With the file, the line and the cure.
    """
    paths, parts = [path] if isinstance(path, str | os.PathLike) else list(path), list[Weather]()
    clock = None
    if time_zone is not None:
        zone_of(time_zone)
        clock = Clock(time_zone)
    for each in paths:
        parts.append(_one_met(each, clock, Reading(columns=columns or {}, values=values or {})))
        clock = clock if len(parts) > 1 else parts[0].clock
    met = parts[0] if len(parts) == 1 else _joined(paths, parts)
    return met if stations is None else with_temperature_gradient(met, stations)


def met_columns(met: Weather) -> list[str]:
    """The fields that a table gave. AERMET gives all, wanted or not, so its files have none."""
    return [] if met.adjusted_friction_velocity is not None else list(met.leaves())


def _one_met(path: PathLike, clock: Clock | None, reading: Reading) -> Weather:
    lines = read_lines(path)
    if column_names(lines, ["time", *PROFILE, *map(plain_name, reading.columns.values())]) or _meant_as_csv(
        path, lines
    ):
        return read_csv_weather(path, lines, clock, reading)
    if reading.columns or reading.values:
        raise InputError(
            f"{place(path)}: found none of the columns given, which are for tables. Leave them out for AERMET files."
        )
    met = read_aermet(path, lines)
    return met.replace(clock=clock and met.stamps and settled(clock, met.stamps[0].end.year))


def _joined(paths: Sequence[PathLike], parts: Sequence[Weather]) -> Weather:
    if not parts:
        raise InputError("The list of weather files is empty. Give at least one.")
    owners: dict[object, int] = {}
    for index, part in enumerate(parts):
        if part.clock != parts[0].clock:
            raise InputError(
                f"{place(paths[index])}: its times have an offset from UTC, and the first file's have none. "
                "Give --time-zone."
            )
        for stamp in part.stamps or ():
            if (first := owners.setdefault(stamp.end, index)) != index:
                raise InputError(
                    f"{place(paths[index])}: {place(paths[first])} has {stamp.end} already. Give each hour once."
                )
    names = dict.fromkeys(name for part in parts for name in part.leaves())
    fields = {
        name: np.concatenate([part.leaves().get(name, np.full(len(part), np.nan)) for part in parts]) for name in names
    }
    return parts[0].replace(**fields, stamps=tuple(stamp for part in parts for stamp in part.stamps or ()))


def _meant_as_csv(path: PathLike, lines: Sequence[str]) -> bool:
    """A `.csv` whose header is not R-LINE's or AERMET's. Reading it by position could swap its columns."""
    if Path(path).suffix.lower() not in (".csv", ".tsv") or _DECK_WORDS.search("\n".join(lines[:20])):
        return False
    first = next((fields for line in lines if (fields := split_fields(line))), [])
    # With no header, only three numbers are beyond doubt.
    return not (len(first) in (3, 18) and all(map(is_number, first[len(first) // 18 :])))
