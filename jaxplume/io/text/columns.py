"""What the user says about a file: which of its columns stand for ours, and which values stand for whole columns."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxplume.io.errors import PathLike, quoted, spelled


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_sources`, which the other readers share as far as they apply."""

    crs: str | None = None
    layer: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, str | float] = field(default_factory=dict)
    metres: bool = False
    emission_unit: str | None = None
    traffic_per: str | None = None
    lane_width: float | None = None
    skip_empty: bool = False
    vehicles: str | None = None
    """Of the traffic, take the "light" or "heavy" one by its share, or the "rest" beside a heavy count."""


@dataclass(frozen=True)
class TableFile:
    """A file with columns or rows of its own. It serves wherever a background, time factors or monitors take a path.

    Attributes:
        path: The file.
        columns: Its names for our columns, such as `{"no2": "Value [ppb]"}`. A unit may follow a name in brackets.
        rows: The cells that a row must have to be read, such as `{"Pollutant": "NO2"}`.
    """

    path: PathLike
    columns: Mapping[str, str] | None = field(default=None, kw_only=True)
    rows: Mapping[str, str] | None = field(default=None, kw_only=True)

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def own_columns(path: PathLike, reading: ReadOptions = ReadOptions()) -> dict[str, str]:
    """The file's names for our columns, wherever the user gave them."""
    return {**(path.columns or {} if isinstance(path, TableFile) else {}), **reading.columns}


WITH_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")


def plain_name(cell: str) -> str:
    """In lower case, with underscores, and without a unit at its end."""
    with_unit = WITH_UNIT.fullmatch(cell)
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFC", with_unit[1] if with_unit else cell).lower())


def bracketed(cell: str) -> str | None:
    """What stands in brackets at the end of a heading."""
    with_unit = WITH_UNIT.fullmatch(cell)
    return with_unit[2].strip() or None if with_unit else None


def cure_for(column: str) -> str:
    """How to supply a column that a table lacks."""
    if column == "z":
        return "Give " + spelled(
            "--receptor-height METRES, or --receptor-column z=COLUMN.", "`height`, or z in `columns`."
        )
    if column in ("concentration", "no2", "nox", "ozone", "name", "factor"):
        return "Name yours with " + spelled(
            f"--background-column, --monitor-column or --factor-column, as in {column}=COLUMN.",
            "the `columns` of a TableFile.",
        )
    own = "met-" * (column in ("roughness", "temperature", "cloud_cover") or column.startswith("wind_"))
    in_python = f"{column} in `columns`, or one number for all in `values`."
    return "Give " + spelled(f"--{own}column {column}=COLUMN, or --{own}value {column}=NUMBER for all.", in_python)


def listing(cells: Sequence[str]) -> str:
    """A file's columns, for a message."""
    return ", ".join(quoted(cell) for cell in cells[:120] if cell) + " and more" * (len(cells) > 120) or "none"
