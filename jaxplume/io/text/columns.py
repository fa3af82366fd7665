"""What the user says about a file: which of its columns stand for ours, and which values stand for whole columns."""

import os
import re
import shlex
import unicodedata
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field

from jaxplume.io.errors import PathLike, quoted, spelled
from jaxplume.io.text.numbers import NARROW

table_kind: ContextVar[str | None] = ContextVar("table_kind", default=None)
"""Which input is being read, as the names of its options begin. None is one that has no options."""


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
    """A file with columns or rows of its own. It serves wherever a table takes a path.

    Attributes:
        path: The file.
        columns: Its names for our columns, such as `{"no2": "Value [ppb]"}`. A unit may follow a name in brackets.
        rows: The cells that a row must have to be read, such as `{"Pollutant": "NO2"}`. The key "sheet"
            chooses a workbook's sheet.
    """

    path: PathLike
    columns: Mapping[str, str] | None = field(default=None, kw_only=True)
    rows: Mapping[str, str] | None = field(default=None, kw_only=True)

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def own_columns(path: PathLike, reading: ReadOptions = ReadOptions()) -> dict[str, str]:
    """The file's names for our columns, wherever the user gave them."""
    columns = path.columns if isinstance(path, TableFile) else None
    return {**(columns or {}), **reading.columns}


def wanted_rows(path: PathLike) -> dict[str, str]:
    """The cells by which the user has chosen a file's rows."""
    rows = path.rows if isinstance(path, TableFile) else None
    return {heading: str(cell) for heading, cell in (rows or {}).items()}


WITH_UNIT = re.compile(r"(.*?)\s*[(\[]((?:[^()\[\]]|[(\[][^()\[\]]*[)\]])*+)[)\]]")
"""A name, and what stands in the last pair of brackets."""


def unbracketed(cell: str) -> str:
    """A heading without the brackets at its end."""
    with_unit = WITH_UNIT.fullmatch(cell.translate(NARROW))
    return with_unit[1] if with_unit else cell


def plain_name(cell: str) -> str:
    """A heading in lower case, with underscores, and without a unit at its end."""
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFC", unbracketed(cell)).lower())


def bracketed(cell: str) -> str | None:
    """What stands in brackets at the end of a heading."""
    with_unit = WITH_UNIT.fullmatch(cell.translate(NARROW))
    return with_unit[2].strip() or None if with_unit else None


def naming(column: str, heading: str) -> str:
    """How the user says that one of our columns has this `heading`."""
    if table_kind.get() is None:
        return f"the heading {column} in the file itself"
    holder = "" if table_kind.get() in ("source", "receptor", "met") else " of a TableFile"
    word = shlex.quote(f"{column}={heading}")
    return spelled(f"--{_prefix()}column {word}", f"`columns={{{column!r}: {heading!r}}}`{holder}")


def _prefix() -> str:
    """How the options for this table's columns and values begin. Those of the sources have no prefix."""
    return "" if table_kind.get() == "source" else f"{table_kind.get()}-"


def choosing(heading: str, cell: str) -> str:
    """How the user chooses the rows with a `cell` under a `heading`."""
    if table_kind.get() is None:
        return f"a file that keeps only {quoted(f'{heading}={cell}')}"
    flag = f"--{table_kind.get()}-rows {shlex.quote(f'{heading}={cell}')}"
    return spelled(flag, f"TableFile(path, rows={{{heading!r}: {cell!r}}})")


def cure_for(column: str) -> str:
    """How to supply a column that a table lacks."""
    if column == "z" and table_kind.get() == "receptor":
        return f"Give {spelled('--receptor-height METRES', '`height`')}, or {naming('z', 'COLUMN')}."
    if table_kind.get() not in ("source", "met"):
        return f"Name yours with {naming(column, 'COLUMN')}."
    one_value = spelled(f"--{_prefix()}value {column}=NUMBER for all", "one number for all in `values`")
    return f"Give {naming(column, 'COLUMN')}, or {one_value}."


def listing(cells: Sequence[str], most: int = 120) -> str:
    """Some headings or cells, for a message."""
    listed = ", ".join(quoted(cell) for cell in cells[:most] if cell) or "none"
    return f"{listed} and more" if len(cells) > most else listed
