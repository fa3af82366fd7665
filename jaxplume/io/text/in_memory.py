"""Tables that Python holds. They meet the same readers and checks as files do."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxplume.io.errors import InputError, PathLike
from jaxplume.io.text.containers import FrameLines

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

TableLike: TypeAlias = Any
"""The path of a file, a DataFrame, or a mapping from the names of columns to arrays."""


@dataclass(frozen=True)
class MemoryFile:
    """A DataFrame, perhaps with `shapes` in the system `crs`. Messages call it by the name of its `argument`."""

    argument: str
    lines: FrameLines
    shapes: Any = None
    crs: str | None = None
    in_memory = True

    def __fspath__(self) -> str:
        return self.argument


def is_table(given: TableLike) -> bool:
    """Whether the `given` thing has named columns. A Series has them if its index holds times."""
    if hasattr(given, "iloc"):
        return given.ndim == 2 or given.index.dtype.kind == "M" or given.index.name in ("time", "time_start")
    named = hasattr(given, "to_pandas") or getattr(getattr(given, "dtype", None), "names", None)
    return isinstance(given, str | os.PathLike | Mapping) or bool(named)


def as_file(given: TableLike, argument: str, column: str | None = None) -> PathLike:
    """The `given` path, or a table in memory that stands for a file. The values of a Series are the `column`."""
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
        lines = FrameLines(frame.assign(**{given.geometry.name: ""}))
        return MemoryFile(argument, lines, given.geometry.to_numpy(), given.crs and given.crs.to_wkt())
    return MemoryFile(argument, FrameLines(frame))


def hourly_array(given: "ArrayLike", argument: str, count: int) -> "np.ndarray":
    """A number, or one for each of `count` periods, as an array with one for each."""
    import numpy as np

    try:
        return np.array(np.broadcast_to(np.asarray(given, float), count))
    except (ValueError, TypeError):
        raise InputError(
            f"{argument}: give a number for each of the weather's {count:,} periods, or a table."
        ) from None
