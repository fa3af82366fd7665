"""CSV as spreadsheets save it: any delimiter and letter case, titles above the header, and empty rows."""

import csv
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

from jaxplume.io.errors import InputError, PathLike, note, place, report, stop_if_faulty
from jaxplume.io.limits import require_rows
from jaxplume.io.text.columns import ReadOptions, own_columns, plain_name
from jaxplume.io.text.containers import FrameLines
from jaxplume.io.text.foreign import refuse_foreign
from jaxplume.io.text.numbers import decimal_mark, is_number, parse_number
from jaxplume.io.text.sheets import Cells, Sheet, table_of
from jaxplume.io.text.table import Table

_HEADER_WITHIN = 200
_TOTAL = re.compile(r"(grand )?(totale?|totaal|sum|summe|somme|suma|gesamt):?", re.IGNORECASE)


class Header(NamedTuple):
    """A row of column names: its `line`, from 1, and its `cells` as they are written."""

    line: int
    delimiter: str
    cells: list[str]

    @property
    def names(self) -> list[str]:
        """As `plain_name` spells them."""
        return [plain_name(cell) for cell in self.cells]


def find_header(lines: Sequence[str], known: Collection[str], least: int = 2) -> Header | None:
    """The row above the data with the most `known` names, if one has the `least` number of them."""
    best, most, first_words = None, (least - 1, 0), {name.split("_")[0] for name in known}
    for number, line in enumerate(lines[:_HEADER_WITHIN], 1):
        if not any(word in line.lower() for word in first_words):
            continue
        below = next((other for other in lines[number : number + 9] if other.strip("-= ")), "")
        for delimiter in ",;\t| ":
            header = Header(number, delimiter, _cells(line.lstrip("# "), delimiter))
            found, width = len(set(header.names) & set(known)), len(header.cells)
            fits = len(_cells(below, delimiter)) == width
            # Words between spaces are a title, unless they are all column names, or there is one above each field.
            titled = delimiter == " " and found < width and not (fits and found > 1 and not re.search("[,;]", line))
            if found >= least and (found, fits) > most and not titled:
                best, most = header, (found, fits)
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
    """Those of the row that `find_header` finds, if any."""
    header = find_header(lines, known)
    return [name for name in header.names if name] if header else []


def read_table(
    path: PathLike,
    lines: Sequence[str],
    required: Sequence[str],
    optional: Sequence[str],
    header: Header | None = None,
    reading: ReadOptions = ReadOptions(),
) -> Table:
    """The known columns of a file with these `lines`. Other columns get a warning."""
    return table_of(sheet_of(path, lines, [*required, *optional], reading, header), required, optional, reading)


def sheet_of(
    path: PathLike, lines: Sequence[str], ours: Sequence[str], reading: ReadOptions, header: Header | None = None
) -> Sheet:
    """If no row has two of `ours`, the header is the longest row of words, so that an error can list it."""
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


def _body(path: PathLike, lines: Sequence[str], header: Header) -> list[tuple[int, list[str]]]:
    """The `_rows`, without any legend that follows them after an empty line."""
    require_rows(path, lines, header.line)
    rows = list(_rows(path, lines, header))
    end = len(rows)
    while end and _is_prose(rows[end - 1][1], header):
        end -= 1
    is_set_apart = 1 < end < len(rows) and rows[end][0] - rows[end - 1][0] > rows[end - 1][0] - rows[end - 2][0]
    if not is_set_apart:
        return rows
    note(f"In {place(path)}, the text from line {rows[end][0]} on is taken as a legend.")
    return rows[:end]


def _is_prose(row: Sequence[str], header: Header) -> bool:
    filled = [cell for cell in row if cell]
    has_words = re.search(r"[^\W\d]:? +\w", " ".join(filled))
    return bool(has_words) and len(filled) < len(header.cells) and not any(map(is_number, filled))


def _loaded(
    path: PathLike, header: Header, body: Callable[[], list[tuple[int, list[str]]]], positions: Collection[int]
) -> Cells:
    found = body()
    width, named = max(index for index, name in enumerate(header.names) if name) + 1, len(header.cells)
    # Some programs write several fields under their last heading. Decimal points show that no comma made them.
    counts, dotted = {len(row) for _, row in found}, found and any("." in cell for cell in found[0][1])
    spare = len(counts) == 1 and counts.pop() > named + 1 and dotted and named - 1 not in positions
    numbers, rows = [], []
    for number, row in found:
        if len(row) < width or (any(row[named:]) and not spare):
            cure = "Complete the row; the file may be cut off" if len(row) < width else "Remove the extra ones"
            cure += ", or look for a stray quote or a decimal comma."
            where = place(path, number, header.cells[len(row)] if len(row) < width else None)
            report(InputError(f"{where}: {len(row)} fields, but the header has {width}. {cure}"))
        else:
            numbers.append(number)
            rows.append(row)
    if not rows:
        stop_if_faulty()
        raise InputError(f"{place(path, header.line)}: no rows follow the header. Add at least one.")
    cells = {index: [row[index] for row in rows] for index in positions}
    if len(rows) > 2 and any(map(_TOTAL.fullmatch, rows[-1])) and any(map(_ends_in_sum, cells.values())):
        raise InputError(f"{place(path, numbers[-1])}: this row adds up the others. Remove it.")
    return numbers, cells


def _ends_in_sum(cells: Sequence[str]) -> bool:
    mark = decimal_mark(cells, semicolons=True)
    try:
        *others, last = (parse_number(cell, mark) for cell in cells)
    except ValueError:
        return False
    return last != 0 and math.isclose(last, sum(others), rel_tol=1e-3)


def _rows(path: PathLike, lines: Sequence[str], header: Header) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds data, with the line on which it starts."""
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
        row = [cell.strip() for cell in row]
        is_comment = row and row[0].startswith(("#", "!")) and not any(map(is_number, row[1:]))
        if "".join(row).strip("-= ") and not is_comment and row != header.cells and "".join(row).lower() != "end":
            yield number, row


def _swallows_rows(lines: Sequence[str], header: Header) -> bool:
    """Whether the quotes of a row that takes these `lines` are a slip, and not a cell with line breaks."""
    try:
        list(csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return sum(line.count(header.delimiter) >= len(header.cells) - 1 for line in lines) > 1
