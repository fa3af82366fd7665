"""Named columns that remember their lines, so that every fault can be placed."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxplume.io.cells import TypedCells, cells_in, is_gap, values_of
from jaxplume.io.errors import InputError, PathLike, counted, line_name, place, quoted, report, spelled, warn
from jaxplume.io.text.columns import naming, unbracketed
from jaxplume.io.text.numbers import LARGEST, DecimalMark, parse_number
from jaxplume.io.text.quantities import QUANTITIES, conversion, fits, is_concentration
from jaxplume.io.text.units import Unit, parse_unit

_CODE = re.compile(r"-?[679]?9+(\.9+|\.0)")
_ANY_NAME = re.compile(".+")
_NOT_PLAIN = re.compile(r"[^0-9+.eE-]")


class Stated(NamedTuple):
    """What is said of one column's unit: by an `option`, in the file's `header` rows, and in a cell of each row.

    A mixing ratio is of the `pollutant`, unless its unit or its heading names a gas.
    """

    option: str | None = None
    header: tuple[str, ...] = ()
    cells: Sequence[str] | None = None
    pollutant: str = ""


@dataclass(frozen=True)
class Table:
    """The rows of one file, in any format.

    Attributes:
        lines: The number of each row's line in the file.
        columns: Each column's cells.
        headings: What the file calls each column.
        is_layer: Whether the rows are features of a GIS layer, which `lines` then count.
        units: What is said of the columns' units.
        titles: The lines above the header.
        unused: Gives the file's other columns whose names match a pattern, on some lines.
        chosen_by: The headings by which the user chose rows, with the cells that they asked for.
    """

    path: PathLike
    lines: Sequence[int]
    columns: dict[str, Sequence[str]]
    mark: DecimalMark = "."
    headings: dict[str, str] = field(default_factory=dict)
    is_layer: bool = False
    units: dict[str, Stated] = field(default_factory=dict)
    titles: Sequence[str] = ()
    unused: Callable[[re.Pattern[str], Sequence[int]], dict[str, Sequence[str]]] = lambda pattern, lines: {}
    chosen_by: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Names link one file to another, and macOS may write an accent apart from its letter.
        for name in self.columns.keys() & {"group", "name", "run", "cluster"}:
            self.columns[name] = [unicodedata.normalize("NFC", cell) for cell in self.columns[name]]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def take(self, rows: ArrayLike) -> "Table":
        """A copy with these rows, in this order."""
        picked = np.asarray(rows).tolist()
        columns = {name: cells_in(cells, picked) for name, cells in self.columns.items()}
        units = {
            name: said._replace(cells=said.cells and cells_in(said.cells, picked)) for name, said in self.units.items()
        }
        return replace(self, lines=[self.lines[row] for row in picked], columns=columns, units=units)

    def others(self, pattern: re.Pattern[str] = _ANY_NAME) -> dict[str, Sequence[str]]:
        """The file's unused columns whose plain names match a `pattern`, by their headings."""
        return self.unused(pattern, self.lines)

    def where(self, row: int, column: str | None = None) -> str:
        """The file, the row's line, and the column as the file calls it."""
        heading = self.headings.get(column or "", column) or ""
        column = column if heading.lower().startswith(column or "") else heading
        return place(f"{place(self.path)}, {self.label(row)}", column=column)

    def label(self, row: int) -> str:
        """What to call a row, such as "line 7" or "feature 6"."""
        return f"feature {self.lines[row]}" if self.is_layer else line_name(self.path, self.lines[row])

    def fault(self, row: int, column: str | None, message: str) -> InputError:
        """An error that says `where` it is."""
        return InputError(f"{self.where(row, column)}: {message}")

    def text(self, column: str) -> tuple[str, ...]:
        """A column of names, none of which may be empty."""
        cells = tuple(self.columns[column])
        for row, cell in enumerate(cells):
            if not cell:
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
        return self.columns[column] if column in self else [""] * len(self)

    def numbers(self, column: str, gap: float | None = None, infinite: bool = False) -> np.ndarray:
        """A column in our own unit. An empty cell or "NA" becomes `gap`, or is an error if that is None."""
        values = self._converted(column, self.as_written(column, None if gap is None else np.nan, infinite))
        return values if gap is None else np.where(np.isnan(values), gap, values)

    def measured(self, column: str, gap: float = np.nan, infinite: bool = False) -> np.ndarray:
        """A column of measurements, in which a code or an implausible value is a `gap` too. A warning counts those."""
        _, low, high, codes = QUANTITIES[column]
        written = self.as_written(column, np.nan, infinite)
        values = self._converted(column, written)
        wrong = (values < low) | (values > high) | np.isin(written, codes)
        if wrong.any():
            self._refuse_other_unit(column, written, wrong)
            row = int(wrong.argmax())
            fault = f"{quoted(self.cells(column)[row])} is no plausible {column}, and is taken as a gap"
            warn(f"{self.where(row, column)}: {fault}. The column has {counted(int(wrong.sum()), 'such value')}.")
        return np.where(wrong | np.isnan(values), gap, values)

    def _refuse_other_unit(self, column: str, written: np.ndarray, wrong: np.ndarray) -> None:
        """Many values that are `wrong`, and are no codes, show that the column has another unit."""
        given = ~np.isnan(written)
        odd = [row for row in np.flatnonzero(wrong).tolist() if not _CODE.fullmatch(str(written[row]))]
        if column == "cloud_cover":  # A sky in oktas or in per cent has many values that would pass for shares.
            most = 0.02
        elif len(set(written[odd])) == 1 and np.any(given & ~wrong):
            return  # One value among plausible ones is a code of the file's own.
        else:
            most = 0.5
        if len(odd) > most * given.sum():
            heading = self.headings.get(column, column).partition("(")[0].partition("[")[0].strip()
            cure = f"If the column has another unit, state that after its name, as in '{heading} [UNIT]'."
            fault = f"{quoted(self.cells(column)[odd[0]])} is no plausible {column} in {_unit_of(column)}"
            raise self.fault(odd[0], column, f"{fault}. {cure}")

    def plausible(self, column: str) -> np.ndarray:
        """A column that can have no gap, so that a value outside its range is an error."""
        values = self.numbers(column)
        unit, low, high, _ = QUANTITIES[column]
        self.refuse((values < low) | (values > high), column, f"looks like a code. Give {low:g} to {high:g} {unit}.")
        return values

    def by_unit(self, column: str, find: Callable[[Unit | None, str], tuple[float, float]]) -> np.ndarray | None:
        """The two numbers that `find` gives for each row's unit and its spelling, or None if no unit is stated.

        All that is said of a unit must agree. An option may still complete a unit, or replace one that is unknown.
        `find` refuses a unit by a `ValueError`.
        """
        option, header, cells, _ = self.units.get(column, Stated())
        found = {}
        usual = next((cell for cell in cells or () if not is_gap(cell)), None)
        if not (option or header or usual):
            return None
        for cell in dict.fromkeys(cells or [""]):
            first, *others = filter(None, (option, *header, usual if is_gap(cell) else cell))
            ours = parse_unit(first)
            row = cells.index(cell) if cells else 0
            for text, other in zip(others, map(parse_unit, others), strict=True):
                if ours and not (other and other.equals(ours)) and not (option and _completes(ours, other)):
                    raise self.fault(row, column, f"the unit is given as {quoted(first)} and {quoted(text)}. Mend one.")
            try:
                found[cell] = find(ours, first)
            except ValueError as error:
                raise self.fault(row, column, str(error)) from None
        return np.transpose([found[cell] for cell in cells or [""]])

    def _converted(self, column: str, values: np.ndarray) -> np.ndarray:
        def find(unit: Unit | None, text: str) -> tuple[float, float]:
            heading = self.headings.get(column, column)
            if found := unit and conversion(unit, column, [text, heading, self.units[column].pollutant]):
                return found
            if fits(text, column) and is_concentration(column):
                cure = naming(column, f"{unbracketed(heading)} ({text} NO2)")
                raise ValueError(f"{quoted(text)} needs its gas. Name that, as in {cure}.")
            kind = "is no unit that is known" if unit is None else f"is no unit of {column}"
            raise ValueError(f"{quoted(text)} {kind}. Give the column in {_unit_of(column)}.")

        steps = self.by_unit(column, find)
        return values if steps is None else values * steps[0] + steps[1]

    def as_written(self, column: str, gap: float | None = None, infinite: bool = False) -> np.ndarray:
        """The column's `numbers`, in whichever unit the file has."""
        cells = self.cells(column)
        values = values_of(cells)
        if isinstance(cells, TypedCells):
            is_plain = set(map(type, values)) <= {int, float}
        else:
            is_plain = self.mark == "." and not _NOT_PLAIN.search("".join(cells))
        with suppress(ValueError, OverflowError):
            if is_plain and (np.abs(numbers := np.array(values, float)) <= LARGEST).all():
                return numbers
        numbers = np.full(len(self), np.nan)
        for row, value in enumerate(values):
            if type(value) in (int, float) and abs(value) <= LARGEST:
                numbers[row] = value
            elif gap is not None and is_gap(value):
                numbers[row] = gap
            else:
                numbers[row] = self._parsed(row, column, cells[row], infinite)
        return numbers

    def _parsed(self, row: int, column: str, cell: str, infinite: bool) -> float:
        """The number in one `cell`. A fault is reported, and NaN stands in for it."""
        if infinite and cell.lower() in ("inf", "infinity", "-inf"):
            return float(cell)
        try:
            return parse_number(cell, self.mark)
        except ValueError as error:
            fault = f"{quoted(cell)} {error}." if cell else "the number is missing. Fill it in."
            report(self.fault(row, column, fault))
            return np.nan

    def gaps(self, column: str) -> np.ndarray:
        """Whether each cell is empty, or has a word such as "NA"."""
        return np.array([is_gap(value) for value in values_of(self.cells(column))], bool)

    def amounts(self, column: str, gap: float | None = None) -> np.ndarray:
        """A column of numbers that cannot be negative."""
        values = self.numbers(column, gap)
        self.refuse(values < 0, column, "is negative. Give 0 or more.")
        return values

    def amounts_or_zero(self, column: str) -> np.ndarray:
        """An optional column, in which a gap means 0, as an absent column does. A warning counts the gaps."""
        if column not in self:
            return np.zeros(len(self))
        values = self.amounts(column, np.nan)
        if gaps := np.flatnonzero(self.gaps(column)).tolist():
            count = f"That goes for {len({self.lines[row] for row in gaps}):,} of {len(set(self.lines)):,} rows"
            cure = f"Fill them in, or give all rows one with {spelled(f'--value {column}=NUMBER', '`values`')}."
            warn(f"{self.where(gaps[0], column)}: the cell is empty, so the {column} is 0. {count}. {cure}")
        return np.nan_to_num(values)

    def refuse(self, wrong: ArrayLike, column: str, message: str) -> None:
        """Report each row that is `wrong`. The `message` follows the cell's text."""
        cells = self.cells(column)
        for row in np.flatnonzero(wrong).tolist():
            report(self.fault(row, column, f"{quoted(cells[row]) if cells[row] else 'the empty cell'} {message}"))


def _unit_of(column: str) -> str:
    unit = QUANTITIES[column].unit if column in QUANTITIES else "metres, seconds and grams"
    return "plain numbers" if unit == "1" else unit


def _completes(option: Unit, stated: Unit | None) -> bool:
    """Whether the user's unit replaces one that is unknown, or adds the time that the `stated` one lacks."""
    return stated is None or stated.lacks_time_of(option)
