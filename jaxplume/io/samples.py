"""An ensemble's members as CSV: a row for each, and a column for each varied quantity."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxplume.io.columns import plain_name
from jaxplume.io.delimited import find_header, read_table
from jaxplume.io.errors import InputError, PathLike, place, quoted
from jaxplume.io.text import read_lines

_LABELS = ("member", "name")


class Samples(NamedTuple):
    """The `columns` by quantity, and if they come from a file, each row's `places` in it and its `labels`."""

    columns: dict[str, np.ndarray]
    places: list[str] | None = None
    labels: tuple[str, ...] | None = None


def read_samples(path: PathLike, known: Collection[str]) -> Samples:
    """A column that is not `known` is an error, since a mistyped name would leave its quantity fixed."""
    lines, plain = read_lines(path), [plain_name(name) for name in known]
    header = find_header(lines, [*plain, *_LABELS], least=1)
    choices = f"Name each column after one of: {', '.join(list(known)[:50])}."
    if header is None:
        raise InputError(f"{place(path, 1)}: found no row of column names. {choices}")
    meant: dict[str, str] = {}
    for cell, name in zip(header.cells, header.names, strict=True):
        alike = [cell] if cell in known else [own for own in known if plain_name(own) == name]
        if name and name not in _LABELS and len(alike) != 1:
            raise InputError(
                f"{place(path, header.line)}: this job has nothing called {quoted(cell)} to vary. {choices}"
            )
        if len(alike) == 1:
            meant[name] = alike[0]
    if not meant:
        raise InputError(f"{place(path, header.line)}: no column varies anything. {choices}")
    table = read_table(path, lines, list(meant), _LABELS, header)
    return Samples(
        {own: table.numbers(name) for name, own in meant.items()},
        [place(path, line) for line in table.lines],
        next((tuple(table.cells(name)) for name in _LABELS if name in table), None),
    )
