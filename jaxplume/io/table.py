"""Named columns of text that remember their lines, so that every fault can be placed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxplume.io.errors import InputError, PathLike, place, quoted
from jaxplume.io.numbers import DecimalMark, parse_number

_GAPS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-"])


@dataclass(frozen=True)
class Table:
    """The rows of one file, in any format.

    Attributes:
        lines: The number of each row's line in the file.
        columns: Each column's cells.
    """

    path: PathLike
    lines: Sequence[int]
    columns: dict[str, Sequence[str]]
    mark: DecimalMark = "."

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def fault(self, row: int, column: str | None, message: str) -> InputError:
        """An error that names the file, the row's line and the column."""
        return InputError(f"{place(self.path, self.lines[row], column)}: {message}")

    def text(self, column: str) -> tuple[str, ...]:
        """A column of names, none of which may be empty."""
        cells = tuple(self.columns[column])
        if "" in cells:
            raise self.fault(cells.index(""), column, "the cell is empty. Fill it in.")
        return cells

    def choice(self, column: str, allowed: Sequence[str], default: str | None = None) -> tuple[str, ...]:
        """A column of words from `allowed`, in any letter case. `default` fills gaps and an absent column."""
        words = tuple(cell.lower().replace(" ", "_") or default or "" for cell in self.cells(column))
        for row, word in enumerate(words):
            if word not in allowed:
                raise self.fault(row, column, f"{quoted(word)} is unknown. Use one of: {', '.join(allowed)}.")
        return words

    def cells(self, column: str) -> Sequence[str]:
        """A column's text. An absent column is all gaps."""
        return self.columns.get(column, [""] * len(self))

    def numbers(self, column: str, gap: float | None = None, infinite: bool = False) -> np.ndarray:
        """A column of numbers. An empty cell or "NA" becomes `gap`, or is an error if that is None."""
        values = np.empty(len(self))
        for row, cell in enumerate(self.cells(column)):
            try:
                values[row] = parse_number(cell, self.mark)
            except ValueError as error:
                if gap is not None and cell.lower() in _GAPS:
                    values[row] = gap
                elif infinite and cell.lower() in ("inf", "infinity"):
                    values[row] = np.inf
                else:
                    message = f"{quoted(cell)} {error}." if cell else "the number is missing. Fill it in."
                    raise self.fault(row, column, message) from None
        return values

    def amounts(self, column: str, gap: float | None = None) -> np.ndarray:
        """A column of numbers that cannot be negative."""
        values = self.numbers(column, gap)
        self.refuse(values < 0, column, "is negative. Give 0 or more.")
        return values

    def refuse(self, wrong: ArrayLike, column: str, message: str) -> None:
        """Raise for the first row that is `wrong`. The `message` follows the cell's text."""
        rows = np.flatnonzero(wrong)
        if len(rows):
            cell = self.cells(column)[rows[0]]
            others = f" {len(rows) - 1:,} more rows have this fault." if len(rows) > 2 else ""
            raise self.fault(rows[0], column, f"{quoted(cell) if cell else 'the empty cell'} {message}{others}")
