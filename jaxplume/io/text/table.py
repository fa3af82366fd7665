"""Named columns of text that remember their lines, so that every fault can be placed."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jaxplume.io.errors import InputError, PathLike, line_name, place, quoted, report
from jaxplume.io.text.numbers import DecimalMark, parse_number

_GAPS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-"])
_NOT_PLAIN = re.compile(r"[^0-9+.eE-]")


@dataclass(frozen=True)
class Table:
    """The rows of one file, in any format.

    Attributes:
        lines: The number of each row's line in the file.
        columns: Each column's cells.
        headings: What the file calls each column.
        is_layer: Whether the rows are features of a GIS layer, which `lines` then count.
    """

    path: PathLike
    lines: Sequence[int]
    columns: dict[str, Sequence[str]]
    mark: DecimalMark = "."
    headings: dict[str, str] = field(default_factory=dict)
    is_layer: bool = False

    def __post_init__(self) -> None:
        # Names link one file to another, and macOS may write an accent apart from its letter.
        for name in self.columns.keys() & {"group", "name", "run", "cluster"}:
            self.columns[name] = [unicodedata.normalize("NFC", cell) for cell in self.columns[name]]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def where(self, row: int, column: str | None = None) -> str:
        """The file, the row's line, and the column as the file calls it."""
        heading = self.headings.get(column or "", column) or ""
        column = column if heading.lower().startswith(column or "") else heading
        return place(f"{place(self.path)}, {self.label(row)}", column=column)

    def label(self, row: int) -> str:
        """Such as "line 7" or "feature 6"."""
        return f"feature {self.lines[row]}" if self.is_layer else line_name(self.path, self.lines[row])

    def fault(self, row: int, column: str | None, message: str) -> InputError:
        """An error that says `where` it is."""
        return InputError(f"{self.where(row, column)}: {message}")

    def text(self, column: str) -> tuple[str, ...]:
        """A column of names, none of which may be empty."""
        cells = tuple(self.columns[column])
        for row in (row for row, cell in enumerate(cells) if not cell):
            report(self.fault(row, column, "the cell is empty. Fill it in."))
        return cells

    def choice(self, column: str, allowed: Sequence[str], default: str | None = None) -> tuple[str, ...]:
        """A column of words from `allowed`, in any letter case. `default` fills gaps and an absent column."""
        words = tuple(cell.lower().replace(" ", "_") or default or "" for cell in self.cells(column))
        for row, word in enumerate(words):
            if word not in allowed:
                report(self.fault(row, column, f"{quoted(word)} is unknown. Use one of: {', '.join(allowed)}."))
        return words

    def cells(self, column: str) -> Sequence[str]:
        """A column's text. An absent column is all gaps."""
        return self.columns.get(column, [""] * len(self))

    def numbers(self, column: str, gap: float | None = None, infinite: bool = False) -> np.ndarray:
        """A column of numbers. An empty cell or "NA" becomes `gap`, or is an error if that is None."""
        cells = self.cells(column)
        if self.mark == "." and not _NOT_PLAIN.search("".join(cells)):
            with suppress(ValueError):
                if (np.abs(values := np.array(cells, float)) <= 1e30).all():
                    return values
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = parse_number(cell, self.mark)
            except ValueError as error:
                if gap is not None and cell.lower() in _GAPS:
                    values[row] = gap
                elif infinite and cell.lower() in ("inf", "infinity"):
                    values[row] = np.inf
                else:
                    message = f"{quoted(cell)} {error}." if cell else "the number is missing. Fill it in."
                    report(self.fault(row, column, message))
        return values

    def amounts(self, column: str, gap: float | None = None) -> np.ndarray:
        """A column of numbers that cannot be negative."""
        values = self.numbers(column, gap)
        self.refuse(values < 0, column, "is negative. Give 0 or more.")
        return values

    def refuse(self, wrong: ArrayLike, column: str, message: str) -> None:
        """Report each row that is `wrong`. The `message` follows the cell's text."""
        cells = self.cells(column)
        for row in np.flatnonzero(wrong).tolist():
            report(self.fault(row, column, f"{quoted(cells[row]) if cells[row] else 'the empty cell'} {message}"))
