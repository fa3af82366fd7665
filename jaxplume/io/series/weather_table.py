"""Weather from a table, with its fluxes or without them."""

import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, counted, note, noting, place, quoted, spelled, stop_if_faulty, warn
from jaxplume.io.series.clocks import HOUR, once_each, zone_of
from jaxplume.io.series.downloads import Download, recognised
from jaxplume.io.series.periods import read_periods, timed_table
from jaxplume.io.text.choosing import PLACES, several
from jaxplume.io.text.columns import ReadOptions, cure_for, listing, naming, own_columns, plain_name
from jaxplume.io.text.delimited import column_names, sheet_of
from jaxplume.io.text.quantities import TIME_COLUMNS
from jaxplume.io.text.table import Stated, Table
from jaxplume.physics.spreads.briggs import golder_length
from jaxplume.physics.stamps import Clock, Stamp, hour_end
from jaxplume.physics.weather import Weather, is_field

PROFILE = ("wind_speed", "wind_direction", "wind_height", "friction_velocity", "obukhov_length", "roughness")
SURFACE = ("mixing_height", "convective_velocity", "sigma_v")
FOR_FLUXES = ("heat_flux", "pressure", "bowen_ratio", "albedo", "latitude", "longitude", "adjusted_friction_velocity")
_FURTHER = (
    *("temperature", "temperature_height", "lapse_rate", "convective_height", "mechanical_height", "shear"),
    *("horizontal_diffusivity", "vertical_diffusivity", "temperature_gradient_east", "temperature_gradient_north"),
    *("solar_radiation", "cloud_cover"),
)
_OTHER_FORMS = ("wind_east", "wind_north", "sigma_theta", "inverse_obukhov_length", "stability_class")
COLUMNS = (*PROFILE, *SURFACE, *_FURTHER, *_OTHER_FORMS, *FOR_FLUXES)
_CLASSES = ("a", "b", "c", "d", "e", "f")
_NINES = [10**digits - 1 for digits in range(5, 11)]
_LEAST_FILL = 1e20
"""Codes and fill values, which the model would take for neutral air or for a very high lid."""

_SAME_PLACE = 0.05
"""Positions within so many degrees are one, since a station's own changes a little between its kinds of report."""

_FOR_A_CLASS = {"wind_height": 10.0, "roughness": 0.1}
"""What is assumed beside a class of stability [m]: a standard mast over farmland."""


class TableWeather(NamedTuple):
    """One file's weather. If fluxes are to be estimated, `measured` holds its columns of `FOR_FLUXES`.

    `station` is the longitude and the latitude that the file states.
    """

    met: Weather
    measured: dict[str, np.ndarray] | None = None
    station: tuple[float, float] | None = None


def weather_sheet(path: PathLike, lines: Sequence[str], reading: ReadOptions, is_csv: bool) -> Download | None:
    """The file as a table of weather. It is None unless the file `is_csv`, or has a header that is known."""
    theirs = own_columns(path, reading)
    names = column_names(lines, [*TIME_COLUMNS, *COLUMNS, *map(plain_name, theirs.values())])
    own_wind = {"wind_speed", "wind_east"} & {*names, *theirs} and {"wind_direction", "wind_north"} & {*names, *theirs}
    if download := recognised(path, lines, reading, bool(own_wind and {*TIME_COLUMNS} & {*names, *theirs})):
        return download
    if not (names or is_csv):
        return None
    sheet = sheet_of(path, lines, [*TIME_COLUMNS, *COLUMNS], reading)
    titled = {name: value for name, value in _place_in(sheet.titles).items() if name not in (*names, *theirs)}
    return Download(sheet, replace(reading, values=titled | dict(reading.values)))


def _place_in(titles: Sequence[str]) -> dict[str, float]:
    """The latitude and the longitude, from titles such as "Latitude (decimal degrees): 45.3"."""
    found = (
        re.fullmatch(r"(?i)\W*(latitude|longitude)[^:=]*[:=] *(-?[0-9]+\.[0-9]+)[\s,;]*", title) for title in titles
    )
    stated = {each[1].lower(): float(each[2]) for each in found if each}
    return stated if len(stated) == 2 else {}


def read_weather_table(
    download: Download, clock: Clock | None, site: tuple[float, float] | None, after: Stamp | None, keep: Sequence[str]
) -> TableWeather:
    """The weather of a table, in which a gap makes its period missing. `site` is (longitude, latitude).

    `after` is the last hour of the file before this one, with which a station's yearly files overlap. The user's
    own columns are those to `keep`.
    """
    sheet = download.sheet
    reports = download.reports
    own = [name for name in keep if not is_field(name)]
    table = _at_one_place(timed_table(sheet, own, COLUMNS, download.reading), site)
    if clock is None and download.local_zone is not None:
        zone_of(download.local_zone)
        clock = Clock(download.local_zone)
    table = _in_zone(table, download, clock)
    has_fluxes = "friction_velocity" in table and ("obukhov_length" in table or "inverse_obukhov_length" in table)
    plain = "temperature" in table and any(name in table for name in ("cloud_cover", "solar_radiation", "heat_flux"))
    by_class = "stability_class" in table and not has_fluxes and not plain
    _require_columns(table, download, has_fluxes, by_class)
    with noting() if reports else nullcontext():
        periods = read_periods(table, clock, weather=True)
    _require_one_series(table, periods.ends)
    met = _fields(table, by_class).replace(columns={name: own_column(table, name) for name in own})
    measured = None
    if not (has_fluxes or by_class):
        measured = {name: table.measured(name) for name in FOR_FLUXES if name in table}
    elif unused := [table.headings.get(name, name) for name in FOR_FLUXES if name in table.headings]:
        warn(f"{sheet.where}: no fluxes are estimated, so these are not used: {listing(unused)}.")
    stop_if_faulty()
    chosen = _best_reports(met, periods.ends) if reports else range(len(table))
    pairs = [(row, end) for row in chosen for end in periods.hours(row)]
    if reports and after and len(pairs) > 1 and pairs[0][1] == after.end:
        del pairs[0]
    if not reports and (min(periods.lengths) < HOUR or len({end for _, end in pairs}) < len({*periods.ends})):
        pairs = list(enumerate(periods.ends))
    rows, ends = map(list, zip(*pairs, strict=True))
    met = met[rows].replace(stamps=tuple(map(Stamp.ending, ends)), clock=periods.clock)
    once = once_each(table.take(rows), met)
    measured = None if measured is None else {name: values[rows][once] for name, values in measured.items()}
    return TableWeather(met[once], measured, _station(table))


def _in_zone(table: Table, download: Download, clock: Clock | None) -> Table:
    """The `table` with the zone of a download's times. The provider's usual one serves if nobody states any."""
    said = table.units.get("time")
    if said is None:
        return table
    is_stated = said.option or said.header
    zone = download.zone or (None if is_stated else download.usual_zone)
    if zone is None:
        return table
    if not download.zone and clock is not None and clock.zone != zone:
        local = naming("time", f"{(download.theirs or {})['time']} ({clock.zone})")
        cure = f"If you asked for local times, give {local}."
        warn(f"{place(table.path)}: it does not state its zone, so its times are taken as {zone}. {cure}")
    return replace(table, units=table.units | {"time": said._replace(header=(*said.header, zone))})


def _require_one_series(table: Table, ends: Sequence[datetime]) -> None:
    """Refuse stations that overlap in time. They may follow each other, as when one is renamed."""
    for heading, cells in table.others(PLACES).items():
        in_time = [cells[row] for row in sorted(range(len(cells)), key=ends.__getitem__) if cells[row]]
        turns = sum(earlier != later for earlier, later in pairwise(in_time))
        if turns >= len(set(in_time)) > 1 and heading not in table.chosen_by:
            raise several(table, "stations", heading, cells)


def _station(table: Table) -> tuple[float, float] | None:
    east, north = (table.as_written(name, np.nan)[0] for name in ("longitude", "latitude"))
    return None if np.isnan(east + north) else (east, north)


def weather_from(table: Table, no_lid: bool) -> Weather:
    """The table's columns of weather, with NaN for gaps. `no_lid` is what a gap in the mixing height means."""
    gaps = {"mixing_height": np.inf if no_lid else np.nan, "convective_velocity": 0.0}
    columns = {
        name: table.measured(name, gaps.get(name, np.nan), infinite=name in ("obukhov_length", "mixing_height"))
        for name in PROFILE + SURFACE
    }
    for name, sign in (("obukhov_length", -1), ("mixing_height", 1)):
        size = sign * columns[name]
        coded = (np.isin(np.floor(size), _NINES) | (size >= _LEAST_FILL)) & np.isfinite(size)
        columns[name] = np.where(coded, np.nan, columns[name])
    return Weather(**columns, stamps=None, clock=None, notes=())


def own_column(table: Table, name: str) -> np.ndarray:
    """A column of the user's own, with NaN for gaps. Its range and its unit are not known, so it stays as written."""
    values = table.as_written(name, np.nan)
    said = table.units.get(name, Stated())
    if unit := said.option or next(iter(said.header), None):
        warn(f"{place(table.path, column=name)}: the unit {quoted(unit)} is not applied, since the column is your own.")
    is_code = np.isin(np.floor(-values), (999, 9999, *_NINES)) | (np.abs(values) >= _LEAST_FILL)
    if is_code.any():
        row = int(is_code.argmax())
        fault = f"{quoted(table.cells(name)[row])} looks like a code, and is taken as a gap"
        warn(f"{table.where(row, name)}: {fault}. The column has {counted(int(is_code.sum()), 'such value')}.")
    return np.where(is_code, np.nan, values)


def _require_columns(table: Table, download: Download, has_fluxes: bool, by_class: bool) -> None:
    where = download.sheet.where
    theirs = download.theirs or {}
    needed = (
        ["wind_east", "wind_north"]
        if "wind_east" in (*table.columns, *theirs) and "wind_speed" not in table
        else ["wind_speed", "wind_direction"]
    )
    needed += [] if by_class else ["wind_height", "roughness"]
    lacking = [name for name in needed if name not in table]
    reason = ""
    if not (has_fluxes or by_class):
        sky = any(name in table for name in ("cloud_cover", "solar_radiation", "heat_flux", "obukhov_length"))
        if more := [
            name for name, there in (("temperature", "temperature" in table), ("cloud_cover", sky)) if not there
        ]:
            lacking += more
            reason = (
                " Without friction_velocity and obukhov_length, it needs temperature, and cloud or solar_radiation."
            )
    if omitted := [theirs[name] for name in lacking if name in theirs and name not in ("wind_height", "roughness")]:
        fault = f"this is {download.provider}, and it lacks {', '.join(omitted)}"
        raise InputError(f"{where}: {fault}. Download it again with all that, or give {naming(lacking[0], 'COLUMN')}.")
    if lacking:
        fault = f"the header lacks {', '.join(lacking)}.{reason}"
        raise InputError(f"{where}: {fault} {cure_for(lacking[0])} It has {listing(download.sheet.headings)}.")


def _fields(table: Table, by_class: bool) -> Weather:
    met = weather_from(table, no_lid="mixing_height" not in table)
    found = {name: table.measured(name) for name in _FURTHER if name in table}
    if "cloud_cover" in table:
        found["cloud_cover"] = found["cloud_cover"].clip(0, 1)
    if (coded := met.mixing_height == 9999).any() and not coded.all():  # In every row, it stands for no lid.
        found["mixing_height"] = np.where(coded, np.nan, met.mixing_height)
    if "wind_east" in table and "wind_speed" not in table:
        east = table.measured("wind_east")
        north = table.measured("wind_north")
        met = met.replace(wind_speed=np.hypot(east, north), wind_direction=np.degrees(np.arctan2(-east, -north)) % 360)
    if "sigma_theta" in table:
        turbulence = np.where(met.wind_speed > 0, met.wind_speed, np.nan) * np.radians(table.measured("sigma_theta"))
        found["sigma_v"] = np.where(np.isnan(met.sigma_v), turbulence, met.sigma_v)
    if "inverse_obukhov_length" in table and "obukhov_length" not in table:
        inverse = table.measured("inverse_obukhov_length")
        found["obukhov_length"] = 1 / np.where(np.abs(inverse) < 2e-5, 1e-9, inverse)
    if "stability_class" in table:
        letters = table.choice("stability_class", (*_CLASSES, "na"), default="na")
        found["stability_class"] = np.array([_CLASSES.index(each) if each in _CLASSES else np.nan for each in letters])
    if by_class:
        for name, value in _FOR_A_CLASS.items():
            if name not in table:
                note(f"The weather has no {name}, which is taken as {value:g} m.")
                met = met.replace(**{name: np.full(len(table), value)})
        note("The wind's profile follows from the class of stability.")
        found["obukhov_length"] = golder_length(found["stability_class"], met.roughness)
    return met.replace(**found)


def _at_one_place(table: Table, site: tuple[float, float] | None) -> Table:
    """The rows of the place that is nearest to the `site`, in a model's grid or among several stations."""
    if "latitude" not in table or "longitude" not in table or "friction_velocity" in table:
        return table
    places = np.c_[table.numbers("longitude", np.nan), table.numbers("latitude", np.nan)]
    if np.isnan(places).any() or np.ptp(places, axis=0).max() < _SAME_PLACE:
        return table
    if site is None:
        cure = f"Choose the nearest by giving {spelled('--latitude')} and {spelled('--longitude')}."
        raise InputError(f"{place(table.path)}: this holds the weather of several places. {cure}")
    offsets = np.c_[((places[:, 0] - site[0] + 180) % 360 - 180) * np.cos(np.radians(site[1])), places[:, 1] - site[1]]
    nearest = places[np.hypot(*offsets.T).argmin()]
    note("Of the weather's places, that at {1:g} north and {0:g} east is nearest, and is used.".format(*nearest))
    return table.take(np.flatnonzero(np.abs(places - nearest).max(axis=1) < _SAME_PLACE))


def _best_reports(met: Weather, times: Sequence[datetime]) -> list[int]:
    """The row of each hour's last report among its most complete ones."""
    direction = np.where(met.wind_speed == 0, 0, met.wind_direction)
    parts = [values for values in (met.wind_speed, direction, met.temperature, met.cloud_cover) if values is not None]
    scores = np.sum(~np.isnan(parts), axis=0)
    best = {}
    for row in sorted(range(len(times)), key=lambda row: (scores[row], times[row])):
        best[hour_end(times[row])] = row
    if len(best) < len(times):
        note("Of the reports in each hour, the last of the most complete is used.")
    return [best[end] for end in sorted(best)]
