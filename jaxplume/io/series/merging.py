"""Weather whose variables are shared out over several files, as ERA5's downloads are."""

from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxplume.io.errors import PathLike, place, stop_if_faulty
from jaxplume.io.text.columns import ReadOptions, plain_name
from jaxplume.io.text.containers import is_netcdf, merged_frame, netcdf_dataset
from jaxplume.io.text.dates import read_times
from jaxplume.io.text.delimited import column_names, sheet_of
from jaxplume.io.text.in_memory import MemoryFile, as_file
from jaxplume.io.text.lines import read_lines
from jaxplume.io.text.sheets import table_of

if TYPE_CHECKING:
    import xarray as xr

_TIME = "valid_time"
_PLACE = ("latitude", "longitude")
_VARIABLES = ("u10", "v10", "t2m", "tcc", "ssrd", "sp")


def merged_downloads(paths: Sequence[PathLike], reading: ReadOptions) -> Sequence[PathLike]:
    """Several NetCDF files become one table, and so do tables of ERA5 with different variables. Others stay apart."""
    if len(paths) == 1 or any(isinstance(path, MemoryFile) or not Path(path).is_file() for path in paths):
        return paths
    if all(map(is_netcdf, paths)):
        datasets = [netcdf_dataset(path, Path(path).read_bytes()) for path in paths]
    elif _share_out_variables(paths):
        wanted = {*_VARIABLES, *map(plain_name, reading.columns.values())} - {_TIME, *_PLACE}
        datasets = [_era5_dataset(path, sorted(wanted)) for path in paths]
    else:
        return paths
    names = " and ".join(map(place, paths))
    return [as_file(merged_frame(names, datasets), names)]


def _share_out_variables(paths: Sequence[PathLike]) -> bool:
    """Whether all are tables of ERA5, and differ in their variables."""
    variables = set()
    for path in paths:
        names = column_names(read_lines(path, _VARIABLES), (_TIME, *_PLACE, *_VARIABLES))
        if _TIME not in names:
            return False
        variables.add(frozenset(_VARIABLES).intersection(names))
    return len(variables) > 1


def _era5_dataset(path: PathLike, wanted: Sequence[str]) -> "xr.Dataset":
    """One table's `wanted` variables by time and place. Each keeps its heading, with any unit in it."""
    import pandas as pd

    reading = ReadOptions(columns={"time": _TIME})
    sheet = sheet_of(path, read_lines(path, _VARIABLES), ("time", *_PLACE, *_VARIABLES), reading)
    table = table_of(sheet._replace(quiet=True), ("time",), (*_PLACE, *wanted), reading)
    times = [time.replace(tzinfo=None) - (time.utcoffset() or timedelta()) for time in read_times(table, "time")]
    axes = {table.headings["time"]: times} | {name: table.numbers(name) for name in _PLACE if name in table}
    variables = {table.headings[name]: table.as_written(name, np.nan) for name in wanted if name in table}
    frame = pd.DataFrame(axes | variables).set_index(list(axes))
    table.refuse(frame.index.duplicated(), "time", "is given twice for one place. Remove one row.")
    stop_if_faulty()
    return frame.to_xarray()
