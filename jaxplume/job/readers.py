"""The readers that users call. Each tells the format from the file's extension and header."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place, setting, spelled, warn
from jaxplume.io.rline.deck import read_deck_receptors, read_deck_roads
from jaxplume.io.series.aermet import read_aermet
from jaxplume.io.series.clocks import settled, zone_of
from jaxplume.io.series.stations import with_temperature_gradient
from jaxplume.io.series.weather_table import PROFILE, read_csv_weather
from jaxplume.io.site import named_columns
from jaxplume.io.site.emission_units import Span
from jaxplume.io.site.gis_layer import is_layer
from jaxplume.io.text.columns import ReadOptions, plain_name
from jaxplume.io.text.delimited import column_names
from jaxplume.io.text.fortran import split_fields
from jaxplume.io.text.in_memory import MemoryFile, TableLike, as_file, is_table
from jaxplume.io.text.lines import code_page, read_lines
from jaxplume.io.text.numbers import is_number
from jaxplume.physics.site import Points, Receptors, Roads
from jaxplume.physics.stamps import Clock
from jaxplume.physics.weather import Weather

_DECK_WORDS = re.compile(r"\b(x_b|z_b|z1|dcl|x[_-]coordinate|ua_id)\b", re.IGNORECASE)
_POSITION = ("x", "y", *named_columns.ANGLES["x"], *named_columns.ANGLES["y"])


def read_sources(
    path: TableLike,
    *,
    crs: str | None = None,
    layer: str | None = None,
    columns: Mapping[str, str] | None = None,
    values: Mapping[str, str | float] | None = None,
    emission_unit: str | None = None,
    traffic_per: Span | None = None,
    lane_width: float | None = None,
    metres: bool = False,
    encoding: str | None = None,
) -> Roads | Points:
    """Roads or points from a table or a GIS layer, or roads from an R-LINE source file.

    Args:
        path: A file, a DataFrame, a GeoDataFrame, or a mapping from the names of columns to arrays.
        crs: The coordinate system of a file that states none, such as "EPSG:4326".
        layer: The layer to read, if the GeoPackage has several.
        columns: The table's names for our columns, such as `{"traffic": "AADT"}`.
        values: One value for all rows of a column, such as `{"height": 1.3}`.
        emission_unit: The unit of the emissions, such as "g/km/h". With `traffic_per` it is that of one vehicle's
            factor, such as "g/km".
        traffic_per: The time over which traffic is counted: "hour", "day" or "year". The emission is then the column
            `traffic` times the column `emission_factor`.
        lane_width: The width [m] of one lane in an R-LINE file. Without it, those roads have no width.
        metres: Whether coordinates that look like degrees really are metres.
        encoding: The encoding of a text file that is not Unicode. By default it is "cp1252".

    Raises:
        InputError: If the input is faulty. The message names the file, the line and the cure.
    """
    reading = ReadOptions(crs, layer, columns or {}, values or {}, metres, emission_unit, traffic_per, lane_width)
    with setting(code_page, encoding or code_page.get()):
        return sources_of(as_file(path, "sources"), reading, obstacles="warn")


def sources_of(path: PathLike, reading: ReadOptions, obstacles: Literal["refuse", "warn"]) -> Roads | Points:
    """`read_sources`. A control file may switch barriers and cuttings on."""
    if reading.lane_width is not None and not 0 <= reading.lane_width < 1e3:
        raise InputError(f"The lane width is {reading.lane_width}. Give it in metres, such as 3.6.")
    if not is_layer(path):
        lines = read_lines(path)
        names = column_names(lines, {*named_columns.ENDS, *_POSITION, "group", "height", "sigma_z0", "emission"})
        named = reading.columns or reading.values or reading.traffic_per
        if "height" not in names and not named and not _meant_as_csv(path, lines):
            return read_deck_roads(path, lines, reading, obstacles)
    if reading.lane_width is not None:
        warn(f"{place(path)}: the lane width is not used, since it applies to R-LINE's source files alone.")
    if is_layer(path):
        return named_columns.read_layer_sources(path, reading)
    given = {*names, *reading.columns}
    if given & {*_POSITION} and not given & {"x1", "x2"}:
        return named_columns.read_csv_points(path, lines, reading)
    return named_columns.read_csv_roads(path, lines, reading)


def read_receptors(
    path: TableLike,
    *,
    crs: str | None = None,
    layer: str | None = None,
    columns: Mapping[str, str] | None = None,
    height: float | None = None,
    metres: bool = False,
    encoding: str | None = None,
) -> Receptors:
    """Receptors from a table, a GIS layer of points, or an R-LINE receptor file.

    `height` gives all receptors one height [m] above the ground. The other arguments are those of `read_sources`.
    """
    reading = ReadOptions(crs, layer, columns or {}, {} if height is None else {"z": height}, metres)
    with setting(code_page, encoding or code_page.get()):
        if is_layer(path := as_file(path, "receptors")):
            return named_columns.read_layer_receptors(path, reading)
        lines = read_lines(path)
    names = column_names(lines, {*_POSITION, "z", "name", "elevation"})
    if names not in ([], ["x", "y", "z"]) or columns or _meant_as_csv(path, lines):
        return named_columns.read_csv_receptors(path, lines, reading)
    return read_deck_receptors(path, lines, reading)


def read_met(
    path: TableLike | Sequence[TableLike],
    *,
    time_zone: str | None = None,
    columns: Mapping[str, str] | None = None,
    values: Mapping[str, float] | None = None,
    stations: TableLike | None = None,
    encoding: str | None = None,
) -> Weather:
    """Weather from AERMET surface files or from tables. Calm and missing hours stay in place.

    Args:
        path: A file, a DataFrame or a mapping from names to arrays. A list of several is joined in its order.
        time_zone: The zone of the times in tables, such as "Europe/Berlin" or "UTC-5". An AERMET file is on that
            zone's standard time.
        columns: The table's names for our columns, such as `{"time_start": "Zeit"}`.
        values: One value for all rows of a column, such as `{"roughness": 0.3}`.
        stations: A table of temperatures at three or more stations, for the sheared plume's thermal wind.
        encoding: The encoding of a text file that is not Unicode. By default it is "cp1252".
    """
    paths = [as_file(path, "met")] if is_table(path) else [as_file(each, f"met[{n}]") for n, each in enumerate(path)]
    clock, parts = None, list[Weather]()
    if time_zone is not None:
        zone_of(time_zone)
        clock = Clock(time_zone)
    with setting(code_page, encoding or code_page.get()):
        for each in paths:
            parts.append(_one_met(each, clock, ReadOptions(columns=columns or {}, values=values or {})))
            clock = clock if len(parts) > 1 else parts[0].clock
        met = parts[0] if len(parts) == 1 else _joined(paths, parts)
        return met if stations is None else with_temperature_gradient(met, as_file(stations, "stations"))


def met_columns(met: Weather) -> list[str]:
    """The fields that a table gave. AERMET gives all, wanted or not, so its files have none."""
    return [] if met.adjusted_friction_velocity is not None else list(met.leaves())


def _one_met(path: PathLike, clock: Clock | None, reading: ReadOptions) -> Weather:
    lines = read_lines(path)
    known = ["time", *PROFILE, *map(plain_name, reading.columns.values())]
    if column_names(lines, known) or _meant_as_csv(path, lines):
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
                f"Give {spelled('--time-zone')}."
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
    if isinstance(path, MemoryFile):
        return True
    if Path(path).suffix.lower() not in (".csv", ".tsv") or _DECK_WORDS.search("\n".join(lines[:20])):
        return False
    first = next((fields for line in lines if (fields := split_fields(line))), [])
    # With no header, only three numbers are beyond doubt.
    return not (len(first) in (3, 18) and all(map(is_number, first[len(first) // 18 :])))
