"""What the user says about a file: which of its columns stand for ours, and which values stand for whole columns."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from jaxplume.io.errors import InputError, quoted, spelled
from jaxplume.io.text.numbers import parse_number
from jaxplume.io.text.table import Table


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


WITH_UNIT = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")


def plain_name(cell: str) -> str:
    """In lower case, with underscores, and without a unit at its end."""
    with_unit = WITH_UNIT.fullmatch(cell)
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFC", with_unit[1] if with_unit else cell).lower())


def matched(
    where: str, cells: Sequence[str], required: Sequence[str], optional: Sequence[str], reading: ReadOptions
) -> dict[str, int]:
    """For each of our columns that the header's `cells` have, its position."""
    ours, names, used = [*required, *optional], [plain_name(cell) for cell in cells], {}
    for name in (*reading.columns, *reading.values):
        if name not in ours:
            raise InputError(f"{where}: {quoted(name)} is none of our columns here. Choose from: {', '.join(ours)}.")
        if name in reading.columns and name in reading.values:
            raise InputError(f"{where}: {name} is given both as a column and as a value. Remove one.")
    for name in (name for name in ours if name not in reading.values):
        theirs = reading.columns.get(name)
        found = [index for index, cell in enumerate(cells) if cell == theirs]
        found = found or [index for index, own in enumerate(names) if own == plain_name(theirs or name)]
        if len(found) > 1:
            raise InputError(f"{where}: the column {theirs or name} appears twice. Remove or rename one.")
        if theirs and not found:
            raise InputError(f"{where}: there is no column {quoted(theirs)}. The file has {listing(cells)}.")
        if found:
            used[name] = found[0]
    return used


def cure_for(column: str) -> str:
    """How to supply a column that sources or receptors lack."""
    if column == "z":
        return "Give " + spelled(
            "--receptor-height METRES, or --receptor-column z=COLUMN.", "`height`, or z in `columns`."
        )
    in_python = f"{column} in `columns`, or one number for all in `values`."
    return "Give " + spelled(f"--column {column}=COLUMN, or --value {column}=NUMBER for all.", in_python)


def listing(cells: Sequence[str]) -> str:
    """A file's columns, for a message."""
    return ", ".join(quoted(cell) for cell in cells[:120] if cell) + " and more" * (len(cells) > 120) or "none"


def with_values(table: Table, values: Mapping[str, str | float]) -> Table:
    """`table` with a further column for each of the `values`."""
    columns = dict(table.columns)
    for name, value in values.items():
        text = str(value)
        if name not in ("group", "name"):
            try:
                number = parse_number(text)
            except ValueError as error:
                raise InputError(f"The value of {name}, {quoted(text)}, {error}.") from None
            if number < 0 and name not in ("elevation", "exit_temperature"):
                raise InputError(f"The value of {name} is {text}. Give 0 or more.")
            text = repr(number).replace(".", "," if table.mark == "," else ".")
        columns[name] = [text] * len(table)
    return replace(table, columns=columns)
