"""The readers that users call. Each tells the format from the file's extension and header."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxplume.io.aermod.deck import read_deck
from jaxplume.io.errors import InputError, PathLike, noting, place, setting, spelled, warn
from jaxplume.io.rline.deck import is_deck_header, read_deck_receptors, read_deck_roads
from jaxplume.io.series.aermet import looks_like_aermet, read_aermet, station_place
from jaxplume.io.series.clocks import keeping_repeats, settled, zone_of
from jaxplume.io.series.downloads import download_headings
from jaxplume.io.series.merging import merged_downloads
from jaxplume.io.series.plain_weather import with_fluxes
from jaxplume.io.series.stations import with_temperature_gradient
from jaxplume.io.series.weather_table import COLUMNS, TableWeather, read_weather_table, weather_sheet
from jaxplume.io.site import named_columns
from jaxplume.io.site.emissions import Span
from jaxplume.io.site.gis_files import is_layer, opened_layer
from jaxplume.io.site.joining import joined
from jaxplume.io.text.columns import ReadOptions, TableFile, own_columns, plain_name, table_kind, wanted_rows
from jaxplume.io.text.containers import FrameLines
from jaxplume.io.text.delimited import column_names, find_header
from jaxplume.io.text.foreign import is_aermod, refuse_foreign
from jaxplume.io.text.fortran import split_fields
from jaxplume.io.text.in_memory import TableLike, as_file, is_table
from jaxplume.io.text.lines import code_page, read_lines
from jaxplume.io.text.numbers import is_number
from jaxplume.job.value_checks import warn_of_distance
from jaxplume.physics.site import Points, Receptors, Roads, Sources
from jaxplume.physics.stamps import Clock, Stamp
from jaxplume.physics.weather import Weather, is_field

_DECK_WORDS = re.compile(r"\b(x_b|z_b|z1|dcl|x[_-]coordinate|ua_id)\b", re.IGNORECASE)
_HEIGHT = re.compile(r"(z|h|flag|rec|alt|elev(?!ation))\w*(?<!ft)(?<!feet) ?(\(m\))?")
_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".nc")


def read_sources(
    path: TableLike | Sequence[TableLike],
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
    skip_empty: bool = False,
) -> Roads | Points:
    """Roads, points or areas from a table or a GIS layer, or from an R-LINE source file or an AERMOD deck.

    Args:
        path: A file, a DataFrame, a GeoDataFrame, or a mapping from the names of columns to arrays. A list of
            several is joined. A `TableFile` chooses some rows.
        crs: The coordinate system of a file that states none, such as "EPSG:4326".
        layer: The layer or the sheet to read, if the file has several.
        columns: The table's names for our columns, such as `{"traffic": "AADT"}`. A unit may follow a name in
            brackets, as in `{"height": "H [ft]"}`.
        values: One value for all rows of a column, such as `{"height": 1.3}`.
        emission_unit: The unit of the emissions, such as "g/km/h". With `traffic_per` it is that of one vehicle's
            factor, such as "g/km".
        traffic_per: The time over which traffic is counted: "hour", "day" or "year". The emission is then the column
            `traffic` times the column `emission_factor`.
        lane_width: The width [m] of one lane in an R-LINE file. Without it, those roads have no width.
        metres: Whether coordinates that look like degrees really are metres.
        encoding: The encoding of a text file that is not Unicode. By default it is "cp1252".
        skip_empty: Whether to leave out, and count, the rows that have no emission or traffic.

    Raises:
        InputError: If the input is faulty. The message names the file, the line and the cure.
    """
    emissions = emission_unit, traffic_per, lane_width, skip_empty
    reading = ReadOptions(crs, layer, columns or {}, values or {}, metres, *emissions)
    with setting(code_page, encoding or code_page.get()):
        return sources_of(_files(path, "sources"), reading, obstacles="warn")


@setting(table_kind, "source")
def sources_of(paths: Sequence[PathLike], reading: ReadOptions, obstacles: Literal["refuse", "warn"]) -> Sources:
    """What `read_sources` gives. `obstacles` says what to do about R-LINE's barriers and cuttings."""
    if reading.lane_width is not None and not 0 <= reading.lane_width < 1e3:
        raise InputError(f"The lane width is {reading.lane_width}. Give it in metres, such as 3.6.")
    return joined(paths, [_some_sources(path, reading, obstacles) for path in paths])


def _some_sources(path: PathLike, reading: ReadOptions, obstacles: Literal["refuse", "warn"]) -> Sources:
    path, reading = _with_own_columns(path, reading)
    known = [*named_columns.SOURCE_COLUMNS, *map(plain_name, reading.columns.values())]
    if (lines := None if is_layer(path) else read_lines(path, known, reading.layer)) is not None:
        if is_aermod(lines):
            return read_deck(path, crs=reading.crs).sources
        header = find_header(lines, known)
        named = reading.columns or reading.values or reading.traffic_per or wanted_rows(path)
        if not named and (header is None or is_deck_header(header.names)) and not _meant_as_table(path, lines):
            return read_deck_roads(path, lines, reading, obstacles)
    if reading.lane_width is not None:
        warn(f"{place(path)}: the lane width is not used, since it applies to R-LINE's source files alone.")
    if lines is not None:
        return named_columns.read_table_sources(path, lines, reading)
    with opened_layer(path, reading) as layer:
        return named_columns.read_layer_sources(layer, reading)


def read_receptors(
    path: TableLike | Sequence[TableLike],
    *,
    crs: str | None = None,
    layer: str | None = None,
    columns: Mapping[str, str] | None = None,
    height: float | None = None,
    metres: bool = False,
    encoding: str | None = None,
) -> Receptors:
    """Receptors from a table, a GIS layer of points, or an R-LINE receptor file.

    `height` gives all receptors one height [m] above the ground. A list may also hold `Receptors`, such as a grid. The
    other arguments are those of `read_sources`.
    """
    reading = ReadOptions(crs, layer, columns or {}, {} if height is None else {"z": height}, metres)
    with setting(code_page, encoding or code_page.get()), setting(table_kind, "receptor"):
        given = _files(path, "receptors")
        records = [each if isinstance(each, Receptors) else _some_receptors(each, reading) for each in given]
        return joined(["a record" if isinstance(each, Receptors) else each for each in given], records)


def _some_receptors(path: PathLike, reading: ReadOptions) -> Receptors:
    path, reading = _with_own_columns(path, reading)
    if is_layer(path):
        with opened_layer(path, reading) as layer:
            return named_columns.read_layer_receptors(layer, reading)
    known = [*named_columns.RECEPTOR_COLUMNS, *map(plain_name, reading.columns.values())]
    lines = read_lines(path, known, reading.layer)
    header = find_header(lines, known)
    cells = [cell.lower() for cell in header.cells if cell] if header else []
    in_order = not cells or (len(cells) == 3 and cells[:2] == ["x", "y"] and _HEIGHT.fullmatch(cells[2]))
    if in_order and not (reading.columns or wanted_rows(path)) and not _meant_as_table(path, lines):
        return read_deck_receptors(path, lines, reading)
    return named_columns.read_table_receptors(path, lines, reading)


def read_met(
    path: TableLike | Sequence[TableLike],
    *,
    time_zone: str | None = None,
    columns: Mapping[str, str] | None = None,
    values: Mapping[str, float] | None = None,
    stations: TableLike | None = None,
    encoding: str | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    sources: Sources | None = None,
    keep_repeats: bool = False,
    keep: Sequence[str] = (),
) -> Weather:
    """Weather from AERMET surface files, tables or downloads. Calm and missing hours stay in place.

    A table without u* and L gets them from `estimate_fluxes`, which needs the site's place and the time zone. The
    result's `notes` say what was assumed.

    Args:
        path: A file, a DataFrame or a mapping from names to arrays. A list of several is joined in its order.
            NetCDF files and ERA5's CSV files may also share out the variables.
        time_zone: The zone of the times in tables, such as "Europe/Berlin" or "UTC-5". An AERMET file is on that
            zone's standard time.
        columns: The table's names for our columns, such as `{"time_start": "Zeit"}`. A unit may follow a name
            in brackets, as in `{"wind_speed": "FH [0.1 m/s]"}`.
        values: One value for all rows of a column, such as `{"roughness": 0.3}`.
        stations: A table of temperatures at three or more stations, for the sheared plume's thermal wind.
        encoding: The encoding of a text file that is not Unicode. By default it is "cp1252".
        latitude, longitude: The site's place, in degrees north and east. Some downloads state their own.
        sources: Sources with a coordinate system, which then give the site's place.
        keep_repeats: Whether rows with the same time all count, as the trials of a tracer study do. Otherwise they
            count once if they agree, and are refused if not.
        keep: Columns of your own that a table has, such as a family's `columns`. Their numbers are taken as written.
    """
    given = _files(path, "met")
    reading = ReadOptions(columns=columns or {}, values=values or {})
    kept = [keep] if isinstance(keep, str) else keep
    centre = sources.frame.centre if sources is not None and sources.frame else (None, None)
    east = centre[0] if longitude is None else longitude
    north = centre[1] if latitude is None else latitude
    if not (abs(north or 0) <= 90 and -180 <= (east or 0) <= 360):
        raise InputError("Give a latitude from -90 to 90 degrees north, and a longitude from -180 to 360 degrees east.")
    site = None if east is None or north is None else (east, north)
    clock = None
    parts = list[TableWeather]()
    if time_zone is not None:
        zone_of(time_zone)
        clock = Clock(time_zone)
    with (
        setting(code_page, encoding or code_page.get()),
        setting(table_kind, "met"),
        setting(keeping_repeats, keep_repeats),
        noting() as notes,
    ):
        paths = merged_downloads(given, reading)
        for each in paths:
            before = parts[-1].met.stamps if parts else None
            parts.append(_one_met(each, clock, reading, site, before[-1] if before else None, kept))
            clock = clock if len(parts) > 1 else parts[0].met.clock
            warn_of_distance(parts[-1].station, site, place(each))
        found = [
            part.met if part.measured is None else with_fluxes(part.met, part.measured, (east, north), place(each))
            for each, part in zip(paths, parts, strict=True)
        ]
        met = found[0] if len(found) == 1 else _joined(paths, found)
        met = met if stations is None else with_temperature_gradient(met, as_file(stations, "stations"))
    return met.replace(notes=tuple(notes))


def _files(given: TableLike | Sequence[TableLike], name: str) -> list[Any]:
    if is_table(given) or not isinstance(given, Iterable) or hasattr(given, "shape"):
        return [as_file(given, name)]
    found = [
        each if isinstance(each, Receptors) else as_file(each, f"{name}[{index}]") for index, each in enumerate(given)
    ]
    if not found:
        raise InputError(f"The list of {name} is empty. Give at least one file.")
    return found


def _with_own_columns(path: PathLike, reading: ReadOptions) -> tuple[PathLike, ReadOptions]:
    """The `path` and the `reading`, with the columns of a `TableFile` moved to the latter."""
    bare = replace(path, columns=None) if isinstance(path, TableFile) else path
    return bare, replace(reading, columns=own_columns(path, reading))


def met_columns(met: Weather) -> list[str]:
    """The fields that a table gave. AERMET gives all, wanted or not, so its files have none."""
    return [] if met.adjusted_friction_velocity is not None else list(met.leaves())


def _one_met(
    path: PathLike,
    clock: Clock | None,
    reading: ReadOptions,
    site: tuple[float, float] | None,
    after: Stamp | None,
    keep: Sequence[str],
) -> TableWeather:
    path, reading = _with_own_columns(path, reading)
    lines = read_lines(path, ["time", *COLUMNS, *download_headings(), *map(plain_name, reading.columns.values())])
    # AERMET's fields may have been given names, some of which are ours.
    by_position = (
        looks_like_aermet(lines)
        and not reading.columns
        and not column_names(lines, ["time", "time_start", "date", "wind_speed"])
    )
    if not by_position and (table := weather_sheet(path, lines, reading, _meant_as_table(path, lines))):
        return read_weather_table(table, clock, site, after, keep)
    refuse_foreign(path, lines)
    if reading.columns or reading.values or wanted_rows(path).keys() - {"sheet"}:
        raise InputError(
            f"{place(path)}: found none of the columns given, which are for tables. Leave them out for AERMET files."
        )
    if own := [name for name in keep if not is_field(name)]:
        raise InputError(f"{place(path)}: an AERMET file has no column {own[0]}. Give the weather as a table with it.")
    met = read_aermet(path, lines, after.day.year if after else None)
    met = met.replace(clock=clock and met.stamps and settled(clock, met.stamps[0].end.year))
    return TableWeather(met, station=station_place(lines))


def _joined(paths: Sequence[PathLike], parts: Sequence[Weather]) -> Weather:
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


def _meant_as_table(path: PathLike, lines: Sequence[str]) -> bool:
    """Whether this is a table with another header than R-LINE's or AERMET's, whose columns may be in any order."""
    if isinstance(lines, FrameLines):
        return True
    if Path(path).suffix.lower() not in _TABLES or _DECK_WORDS.search("\n".join(lines[:20])):
        return False
    first = next((fields for line in lines if (fields := split_fields(line))), [])
    # With no header, only the rows of R-LINE are beyond doubt.
    is_receptor = len(first) == 3 and all(map(is_number, first))
    is_link = len(first) == 18 and all(map(is_number, first[1:]))
    return not (is_receptor or is_link)
