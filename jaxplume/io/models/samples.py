"""An ensemble's members as a table: a row for each, and a column for each varied quantity."""

import os
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, place, quoted
from jaxplume.io.text.columns import ReadOptions, plain_name
from jaxplume.io.text.delimited import find_header, sheet_of
from jaxplume.io.text.in_memory import TableLike
from jaxplume.io.text.lines import read_lines
from jaxplume.io.text.numbers import is_number
from jaxplume.io.text.sheets import table_of

_LABELS = ("member", "name")


class Samples(NamedTuple):
    """The `columns` by quantity, and if they come from a file, each row's `places` in it and its `labels`."""

    columns: dict[str, np.ndarray]
    places: list[str] | None = None
    labels: tuple[str, ...] | None = None


def require_known(name: str, known: Collection[str], where: str) -> None:
    """Refuse a name that is not among the `known`, since a mistyped one would leave its quantity fixed."""
    if name not in known:
        listed = ", ".join(list(known)[:50]) + (" and more groups" if len(known) > 50 else "")
        raise InputError(f"{where}: this job has nothing called {quoted(name)} to vary. Choose from: {listed}.")


def read_samples(path: TableLike, known: Collection[str]) -> Samples:
    """The members of a table. Each column of numbers must be `known`, or hold the members' names."""
    if not isinstance(path, str | os.PathLike):
        columns = {name: np.asarray(path[name], float) for name in path if name not in _LABELS}
        labels = next((tuple(map(str, path[name])) for name in _LABELS if name in path), None)
        for name in columns:
            require_known(str(name), known, "samples")
        shapes = {np.shape(path[name]) for name in path}
        if not columns or len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
            raise InputError("samples: give at least one column, and in each column one number for each member.")
        return Samples(columns, None, labels)
    lines = read_lines(path, plain := [plain_name(name) for name in known])
    header = find_header(lines, [*plain, *_LABELS], least=1)
    choices = f"Name each column after one of: {', '.join(list(known)[:50])}."
    if header is None:
        raise InputError(f"{place(path, 1)}: found no row of column names. {choices}")
    meant: dict[str, str] = {}
    sheet = sheet_of(path, lines, (), ReadOptions(), header)
    for index, (heading, name) in enumerate(zip(sheet.headings, sheet.names, strict=True)):
        alike = [heading] if heading in known else [quantity for quantity in known if plain_name(quantity) == name]
        if len(alike) == 1:
            meant[name] = alike[0]
        elif name and name not in _LABELS and any(map(is_number, sheet.load([index])[1][index])):
            require_known(heading, known, sheet.where)
    if not meant:
        raise InputError(f"{place(path, header.line)}: no column varies anything. {choices}")
    table = table_of(sheet, list(meant), _LABELS, ReadOptions())
    return Samples(
        {quantity: table.numbers(name) for name, quantity in meant.items()},
        [place(path, line) for line in table.lines],
        next((tuple(table.cells(name)) for name in _LABELS if name in table), None),
    )
