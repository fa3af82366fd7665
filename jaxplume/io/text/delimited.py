"""CSV as spreadsheets save it: any delimiter and letter case, titles above the header, and empty rows."""

import csv
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

from jaxplume.io.errors import InputError, PathLike, place, quoted, report, stop_if_faulty, warn
from jaxplume.io.text.columns import WITH_UNIT, ReadOptions, cure_for, matched, plain_name, with_values
from jaxplume.io.text.numbers import decimal_mark, is_number, parse_number
from jaxplume.io.text.table import Table

_HEADER_WITHIN = 100
_TOTAL = re.compile(r"(grand )?(totale?|totaal|sum|summe|somme|suma|gesamt):?", re.IGNORECASE)
_SI_UNITS = (
    *("m", "m/s", "g/s", "g/m/s", "g/s/m", "k", "k/m", "1/s", "m2/s", "w/m2", "w/m\xb2"),
    *("grad", "deg", "degrees", "\N{DEGREE SIGN}"),
)
MICROGRAM_UNITS = (*(f"{micro}g{per}" for micro in "u\xb5\u03bc" for per in ("/m3", "/m\xb3", " m-3", "/m^3")),)
_TEXT_COLUMNS = (
    *("member", "group", "name", "time", "time_start", "date", "stability_class"),
    *("run", "cluster", "flag", "release", "quantity"),
)
_ANY_UNIT = (*_TEXT_COLUMNS, "emission", "emission_factor", "traffic", "factor")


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
    best, most, first_words = None, least - 1, {name.split("_")[0] for name in known}
    for number, line in enumerate(lines[:_HEADER_WITHIN], 1):
        if not any(word in line.lower() for word in first_words):
            continue
        for delimiter in ",;\t| ":
            try:
                cells = next(csv.reader([line.lstrip("#")], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            header = Header(number, delimiter, [cell.strip() for cell in cells])
            found = len(set(header.names) & set(known))
            # Words between spaces are a title, unless they are all column names.
            if found > most and (delimiter != " " or found == len(line.split())):
                best, most = header, found
    # Below a single name, a comma can only be a decimal mark.
    return best._replace(delimiter=";") if best and len(best.cells) == 1 else best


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
    units: Mapping[str, Sequence[str]] | None = None,
    reading: ReadOptions = ReadOptions(),
) -> Table:
    """The known columns of a file with these `lines`. Other columns get a warning.

    A header may state a column's unit if that is an SI one, or among the column's own `units`. An emission's is
    left to the caller. `reading` may rename columns, and give values for whole ones.
    """
    known = [plain_name(reading.columns.get(name, name)) for name in (*required, *optional)]
    header = header or find_header(lines, known)
    wanted = f"The columns are {','.join(required)}" + (f", and optionally {', '.join(optional)}." if optional else ".")
    if header is None:
        raise InputError(f"{place(path, 1)}: found no row of column names. {wanted}")
    used = matched(place(path, header.line), header.cells, required, optional, reading)
    if missing := [name for name in required if name not in used and name not in reading.values]:
        cure = f" {cure_for(missing[0])}" if missing[0] in ("z", "height", "sigma_z0", "emission") else ""
        raise InputError(f"{place(path, header.line)}: the header lacks {', '.join(missing)}. {wanted}{cure}")
    _check_header(path, header, used, units or {})
    numbers, rows = [], []
    for number, row in _rows(path, lines, header):
        numbers.append(number)
        rows.append(row)
    if not rows:
        stop_if_faulty()
        raise InputError(f"{place(path, header.line)}: no rows follow the header. Add at least one.")
    columns: dict[str, Sequence[str]] = {name: [row[index] for row in rows] for name, index in used.items()}
    numeric = chain.from_iterable(cells for name, cells in columns.items() if name not in _TEXT_COLUMNS)
    headings = {name: header.cells[index] for name, index in used.items()}
    table = Table(path, numbers, columns, decimal_mark(numeric, header.delimiter == ";"), headings)
    if len(rows) > 2 and any(map(_TOTAL.fullmatch, rows[-1])) and any(_ends_in_sum(table, name) for name in used):
        raise table.fault(len(rows) - 1, None, "this row adds up the others. Remove it.")
    return with_values(table, reading.values)


def _ends_in_sum(table: Table, column: str) -> bool:
    try:
        *others, last = (parse_number(cell, table.mark) for cell in table.cells(column))
    except ValueError:
        return False
    return last != 0 and math.isclose(last, sum(others), rel_tol=1e-3)


def _check_header(path: PathLike, header: Header, used: dict[str, int], units: Mapping[str, Sequence[str]]) -> None:
    where = place(path, header.line)
    for name, index in used.items():
        unit = WITH_UNIT.fullmatch(header.cells[index])
        if unit and name not in _ANY_UNIT and unit[2].strip().lower() not in units.get(name, _SI_UNITS):
            cure = units[name][0] if name in units else "metres, seconds and grams"
            raise InputError(f"{where}: {name} is in {quoted(unit[2])}. Convert it to {cure}.")
    unknown = [quoted(cell) for index, cell in enumerate(header.cells) if cell and index not in used.values()]
    if unknown:
        warn(f"{where}: these columns are not used: {', '.join(unknown)}.")


def _rows(path: PathLike, lines: Sequence[str], header: Header) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds data, with the line on which it starts."""
    names = header.names
    width = max(index for index, name in enumerate(names) if name) + 1
    body = (line + "\n" for line in lines[header.line :])
    reader = csv.reader(body, delimiter=header.delimiter, skipinitialspace=True)
    while True:
        number = header.line + reader.line_num + 1
        try:
            row = [cell.strip() for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            raise InputError(f"{place(path, number)}: {error}. Look for a quote that is not closed.") from None
        is_comment = row and row[0].startswith(("#", "!")) and not any(map(is_number, row[1:]))
        if not "".join(row).strip("-= ") or is_comment or row == header.cells:
            continue
        if len(row) < width or any(row[len(names) :]):
            cure = "Complete the row; the file may be cut off" if len(row) < width else "Remove the extra ones"
            cure += ", or look for a stray quote or a decimal comma."
            where = place(path, number, header.cells[len(row)] if len(row) < width else None)
            report(InputError(f"{where}: {len(row)} fields, but the header has {width}. {cure}"))
        else:
            yield number, row
