"""Tables that Python holds. They become the lines of a file, and so meet the same readers and checks."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from jaxplume.io.errors import InputError, PathLike
from jaxplume.io.text.containers import frame_lines

TableLike: TypeAlias = Any
"""The path of a file, a DataFrame, or a mapping from the names of columns to arrays."""


@dataclass(frozen=True)
class MemoryFile:
    """CSV, or GeoJSON in the system `crs`. Messages call it by the `argument` that it was given as."""

    argument: str
    lines: list[str]
    is_layer: bool = False
    crs: str | None = None
    in_memory = True

    def __fspath__(self) -> str:
        return self.argument


def is_table(given: Any) -> bool:
    """Whether it has named columns, as a plain array has not. A Series has them if its index holds times."""
    if hasattr(given, "iloc"):
        return given.ndim == 2 or given.index.dtype.kind == "M" or given.index.name in ("time", "time_start")
    named = hasattr(given, "to_pandas") or getattr(getattr(given, "dtype", None), "names", None)
    return isinstance(given, str | os.PathLike | Mapping) or bool(named)


def as_file(given: TableLike, argument: str, column: str | None = None) -> PathLike:
    """A path stays as it is. An index with a name is a column, and the values of a Series are the `column`."""
    if isinstance(given, str | os.PathLike):
        return given
    import pandas as pd

    cure = "Give a path, a DataFrame, or a mapping from names to columns of one length."
    if not is_table(given):
        raise InputError(f"{argument} is a {type(given).__name__}. {cure}")
    try:
        given = given.to_pandas() if hasattr(given, "to_pandas") else given
        frame = given.to_frame(column) if isinstance(given, pd.Series) else pd.DataFrame(given)
    except (ValueError, TypeError) as error:
        raise InputError(f"{argument} is no table ({error}). {cure}") from None
    if hasattr(type(given), "geometry"):
        index = [name for name in frame.index.names if name is not None and name not in frame]
        layer = given.reset_index(index).to_json(drop_id=True, default=str)
        return MemoryFile(argument, [layer], True, given.crs and given.crs.to_wkt())
    return MemoryFile(argument, frame_lines(frame))


def hourly_array(given: Any, argument: str, count: int) -> Any:
    """A number, or one for each of `count` periods, as an array with one for each."""
    import numpy as np

    try:
        return np.array(np.broadcast_to(np.asarray(given, float), count))
    except (ValueError, TypeError):
        raise InputError(
            f"{argument}: give a number for each of the weather's {count:,} periods, or a table."
        ) from None
