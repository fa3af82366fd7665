"""CSV as spreadsheets save it: any delimiter and letter case, titles above the header, and empty rows."""

import csv
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple, TypeAlias

from jaxplume.io.cells import TypedCells, cells_of, values_of
from jaxplume.io.errors import InputError, PathLike, note, place, report, stop_if_faulty, warn
from jaxplume.io.limits import require_rows
from jaxplume.io.text.columns import ReadOptions, own_columns, plain_name
from jaxplume.io.text.containers import FrameLines, WorkbookLines
from jaxplume.io.text.foreign import refuse_foreign
from jaxplume.io.text.numbers import decimal_mark, is_number, parse_number
from jaxplume.io.text.sheets import LoadedColumns, Sheet, table_of
from jaxplume.io.text.table import Table

_HEADER_WITHIN = 200
"""A header is looked for in so many first lines, which leaves room for a provider's longest preamble."""

_TOTAL = re.compile(r"(grand )?(totale?|totaal|sum|summe|somme|suma|gesamt):?", re.IGNORECASE)


_Row: TypeAlias = tuple[int, Sequence[str]]
"""The line on which a row starts, and its cells."""


class Header(NamedTuple):
    """A row of column names: its `line`, from 1, and its `cells` as they are written."""

    line: int
    delimiter: str
    cells: list[str]

    @property
    def names(self) -> list[str]:
        """The cells, as `plain_name` spells them."""
        return [plain_name(cell) for cell in self.cells]


def find_header(lines: Sequence[str], known: Collection[str], least: int = 2) -> Header | None:
    """The row above the data with the most `known` names, if one has the `least` number of them."""
    best = None
    most = (least - 1, 0)
    first_words = {name.split("_")[0] for name in known}
    for number, line in enumerate(lines[:_HEADER_WITHIN], 1):
        if not any(word in line.lower() for word in first_words):
            continue
        below = next((other for other in lines[number : number + 9] if other.strip("-= ")), "")
        for delimiter in ",;\t| ":
            header = Header(number, delimiter, _cells(line.lstrip("# "), delimiter))
            found = len(set(header.names) & set(known))
            width = len(header.cells)
            fits = len(_cells(below, delimiter)) == width
            # Words between spaces are a title, unless they are all column names, or there is one above each field.
            titled = delimiter == " " and found < width and not (fits and found > 1 and not re.search("[,;]", line))
            if found >= least and (found, fits) > most and not titled:
                best = header
                most = (found, fits)
    # Below a single name, a comma can only be a decimal mark.
    return best._replace(delimiter=";") if best and len(best.cells) == 1 else best


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # A unit in brackets belongs to the name before it.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: +[(\[][^)\]]{0,40}[)\]])?', line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def column_names(lines: Sequence[str], known: Collection[str]) -> list[str]:
    """The names in the row that `find_header` finds, if it finds one."""
    header = find_header(lines, known)
    return [name for name in header.names if name] if header else []


def read_table(path: PathLike, lines: Sequence[str], required: Sequence[str], optional: Sequence[str]) -> Table:
    """The known columns of a file with these `lines`. Other columns get a warning."""
    sheet = sheet_of(path, lines, [*required, *optional], ReadOptions())
    return table_of(sheet, required, optional, ReadOptions())


def sheet_of(
    path: PathLike, lines: Sequence[str], ours: Sequence[str], reading: ReadOptions, header: Header | None = None
) -> Sheet:
    """The table in these `lines`. Its header is the row with most of `ours`, or else the longest row of words."""
    if isinstance(lines, FrameLines):
        return Sheet(path, 1, lines.headings, lines.load)
    theirs = own_columns(path, reading)
    header = header or find_header(lines, [plain_name(theirs.get(name, name)) for name in ours])
    if header is None:
        refuse_foreign(path, lines)
        rows = (_cells(line, delimiter) for line in lines[:_HEADER_WITHIN] for delimiter in ",;\t|")
        words = max((row for row in rows if not any(map(is_number, row))), key=len, default=[])
        header = find_header(lines, [plain_name(word) for word in words if word])
    if header is None:
        such = ", ".join(ours[:7])
        raise InputError(f"{place(path, 1)}: found no row of column names. Add one, with names such as {such}.")
    load = partial(_loaded, path, header, cache(partial(_body, path, lines, header)))
    return Sheet(path, header.line, header.cells, load, header.delimiter == ";", titles=lines[: header.line - 1])


def _body(path: PathLike, lines: Sequence[str], header: Header) -> list[_Row]:
    """The rows of data. One with too few or too many fields is reported, and left out."""
    require_rows(path, lines, header.line)
    if isinstance(lines, WorkbookLines) and header.delimiter == ",":
        rows = list(_workbook_rows(lines, header))
    else:
        rows = list(_text_rows(path, lines, header))
    rows = _without_total(path, _without_legend(path, rows, header))
    width = max(index for index, name in enumerate(header.names) if name) + 1
    may_be_longer = _has_spare_fields(rows, header)
    whole = []
    for row in rows:
        line, cells = row
        if len(cells) < width:
            cure = "Complete the row; the file may be cut off"
            report(_wrong_count(place(path, line, header.cells[len(cells)]), len(cells), width, cure))
        elif any(cells[len(header.cells) :]) and not may_be_longer:
            report(_wrong_count(place(path, line), len(cells), width))
        else:
            whole.append(row)
    if not whole:
        stop_if_faulty()
        raise InputError(f"{place(path, header.line)}: no rows follow the header. Add at least one.")
    return whole


def _wrong_count(where: str, count: int, width: int, cure: str = "Remove the extra ones") -> InputError:
    fault = f"{count} fields, but the header has {width}"
    return InputError(f"{where}: {fault}. {cure}, or look for a stray quote or a decimal comma.")


def _has_spare_fields(rows: Sequence[_Row], header: Header) -> bool:
    """Some programs write several fields under their last heading. Decimal points show that no comma made them."""
    first = rows[0][1] if rows else ()
    is_longer = len(first) > len(header.cells) + 1 and any("." in cell for cell in first)
    return is_longer and all(len(cells) == len(first) for _, cells in rows)


def _without_legend(path: PathLike, rows: list[_Row], header: Header) -> list[_Row]:
    """A legend is prose that follows the table after an empty line."""
    end = len(rows)
    while end and _is_prose(rows[end - 1][1], header):
        end -= 1
    is_set_apart = 1 < end < len(rows) and rows[end][0] - rows[end - 1][0] > rows[end - 1][0] - rows[end - 2][0]
    if not is_set_apart:
        return rows
    note(f"In {place(path)}, the text from line {rows[end][0]} on is taken as a legend.")
    return rows[:end]


def _without_total(path: PathLike, rows: list[_Row]) -> list[_Row]:
    """A last row is a total if it says so, and one of its numbers is the sum of its column."""
    if len(rows) < 2 or not any(map(_TOTAL.fullmatch, rows[-1][1])):
        return rows
    if not any(map(_ends_in_sum, zip(*(cells for _, cells in rows), strict=False))):
        return rows
    warn(f"{place(path, rows[-1][0])}: this row adds up the others, and is left out.")
    return rows[:-1]


def _is_prose(row: Sequence[str], header: Header) -> bool:
    filled = [cell for cell in row if cell]
    has_words = re.search(r"[^\W\d]:? +\w", " ".join(filled))
    return bool(has_words) and len(filled) < len(header.cells) and not any(map(is_number, filled))


def _loaded(
    path: PathLike, header: Header, body: Callable[[], list[_Row]], positions: Collection[int]
) -> LoadedColumns:
    """The `body` is read and checked once, however often columns are loaded."""
    rows = body()
    width = len(header.cells)
    if width - 1 in positions and _has_spare_fields(rows, header):
        for line, cells in rows:
            if any(cells[width:]):
                raise _wrong_count(place(path, line), len(cells), width)
    if isinstance(rows[0][1], TypedCells):
        columns = {index: cells_of([values_of(cells)[index] for _, cells in rows]) for index in positions}
    else:
        columns = {index: [cells[index] for _, cells in rows] for index in positions}
    return [line for line, _ in rows], columns


def _ends_in_sum(cells: Sequence[str]) -> bool:
    mark = decimal_mark(cells, semicolons=True)
    try:
        *others, last = (parse_number(cell, mark) for cell in cells)
    except ValueError:
        return False
    return last != 0 and math.isclose(last, sum(others), rel_tol=1e-3)


def _workbook_rows(lines: WorkbookLines, header: Header) -> Iterator[_Row]:
    for line, values in enumerate(lines.values[header.line :], header.line + 1):
        cells = TypedCells(values)
        if float in map(type, values) or _holds_data(list(cells), header):
            yield line, cells


def _holds_data(cells: list[str], header: Header) -> bool:
    """Whether a row is more than a rule, a comment, Markdown's fence, the header again or the word "end"."""
    text = "".join(cells)
    if not text.strip("-= `") or text.lower() == "end" or cells == header.cells:
        return False
    return not cells[0].startswith(("#", "!")) or any(map(is_number, cells[1:]))


def _text_rows(path: PathLike, lines: Sequence[str], header: Header) -> Iterator[_Row]:
    spaced = header.delimiter == " "
    body = ((line.strip().replace("\t", " ") if spaced else line) + "\n" for line in lines[header.line :])
    reader = csv.reader(body, delimiter=header.delimiter, skipinitialspace=True)
    while True:
        number = header.line + reader.line_num + 1
        try:
            row = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            raise InputError(f"{place(path, number)}: {error}. Look for a quote that is not closed.") from None
        if "\n" in "".join(row) and _swallows_rows(lines[number - 1 : header.line + reader.line_num], header):
            raise InputError(f"{place(path, number)}: a quote opens here and is not closed. Close it, or remove it.")
        row = list(map(str.strip, row))
        if _holds_data(row, header):
            yield number, tuple(row)  # The garbage collector passes over tuples of text, and not over lists.


def _swallows_rows(lines: Sequence[str], header: Header) -> bool:
    """Whether the quotes of a row that takes these `lines` are a slip, and not a cell with line breaks."""
    try:
        list(csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return sum(line.count(header.delimiter) >= len(header.cells) - 1 for line in lines) > 1
