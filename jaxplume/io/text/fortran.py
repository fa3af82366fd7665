"""Rows as Fortran's list-directed input reads them: fields in a fixed order, between spaces, tabs or commas."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from jaxplume.io.errors import InputError, PathLike, place, report, stop_if_faulty
from jaxplume.io.limits import require_rows
from jaxplume.io.text.foreign import refuse_foreign
from jaxplume.io.text.numbers import decimal_mark, is_number
from jaxplume.io.text.table import Table

_QUOTED = r"""(?:'([^']*)'|"([^"]*)"|"""
_BY_COMMA = re.compile(rf"\s*{_QUOTED}([^\s,]*))\s*,?")
_BY_SEMICOLON = re.compile(rf"\s*{_QUOTED}([^;]*))\s*;?")
_BY_SPACE = re.compile(rf"\s*{_QUOTED}(\S*))\s*")
_MARKS = re.compile("[,;'\"]")
_REPEATED = re.compile(r"(?<![^\s,])([1-9][0-9]?)\*([-+.0-9eEdD]+)(?![^\s,])")
_TITLE_LINES = 3
"""R-LINE skips so many first lines, whatever they hold."""


class Row(NamedTuple):
    """The `fields` on a `line`, which counts from 1."""

    line: int
    fields: list[str]


def split_fields(line: str) -> list[str]:
    """A line's fields, up to any "!". Two commas in a row leave an empty one, and 7*0 is seven zeros.

    A comma is a decimal mark between semicolons, and in a line whose other separators are all spaces.
    """
    line = (re.sub(r"(^|[\s,;])!.*", "", line) if "!" in line else line).strip()
    if "*" in line:
        line = _REPEATED.sub(lambda found: ("," if "," in line else " ").join([found[2]] * int(found[1])), line)
    if not _MARKS.search(line):
        return line.split()
    words = line.split()
    spaced = sum(map(is_number, words)) >= 3 and not any(word[0] == "," or word[-1] == "," for word in words)
    pattern = _BY_SEMICOLON if line.count(";") > 1 else _BY_SPACE if spaced else _BY_COMMA
    fields = ["".join(found).strip() for found in pattern.findall(line)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def data_rows(path: PathLike, lines: Sequence[str], wanted: int, layout: str) -> list[Row]:
    """Everything from the first line whose `wanted` first fields are mostly numbers, less blanks and comments.

    So a mistyped first row is an error and not a header. `layout` says in words what a row holds.
    """
    refuse_foreign(path, lines)
    require_rows(path, lines, _TITLE_LINES)
    rows = [Row(number, fields) for number, line in enumerate(lines, 1) if (fields := split_fields(line))]

    def is_data(row: Row) -> bool:
        leading = row.fields[:wanted]
        worded = row.line <= _TITLE_LINES and sum(word.isalpha() for word in row.fields[1 : wanted + 3]) > 1
        # A lone number, such as a year or a count of rows, is a title.
        return len(leading) > 1 and 2 * sum(map(is_number, leading)) > len(leading) and not worded

    for index, row in enumerate(rows):
        above_title = any(
            other.line <= _TITLE_LINES and not any(map(is_number, other.fields))
            for other in rows[index + 1 : index + 3]
        )
        if is_data(row) and not above_title:
            return rows[index:]
    raise InputError(f"{place(path)}: found no row of numbers. Each row holds {layout}.")


def as_table(path: PathLike, rows: Sequence[Row], names: Sequence[str], layout: str) -> Table:
    """The first fields of each row, under these `names`. Later ones are ignored."""
    for line, fields in rows:
        if len(fields) < len(names):
            fault = f"{place(path, line, names[len(fields)])}: {len(fields)} fields where {len(names)} belong"
            report(InputError(f"{fault}. Complete the row; the file may be cut off. Each row holds {layout}."))
    rows = [row for row in rows if len(row.fields) >= len(names)]
    if not rows:
        stop_if_faulty()
        raise InputError(f"{place(path)}: found no row of numbers. Each row holds {layout}.")
    columns: dict[str, Sequence[str]] = dict(zip(names, zip(*(row.fields for row in rows), strict=False), strict=False))
    numeric = chain.from_iterable(cells for name, cells in columns.items() if name != "group")
    return Table(path, [row.line for row in rows], columns, decimal_mark(numeric, semicolons=True))
