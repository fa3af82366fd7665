"""Weather as its providers give it. `downloads.toml` describes each kind, and this gives it our columns."""

import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Any, NamedTuple

from jaxplume.io.errors import InputError, PathLike, note, place
from jaxplume.io.series.clocks import offset_name
from jaxplume.io.text.columns import ReadOptions, bracketed, plain_name
from jaxplume.io.text.delimited import Header, find_header, sheet_of
from jaxplume.io.text.numbers import is_number
from jaxplume.io.text.sheets import Cells, Sheet, table_of
from jaxplume.io.text.table import GAPS

_PREAMBLE = ("latitude", "longitude", "utc_offset_seconds", "timezone")


class Download(NamedTuple):
    """A `sheet` and a `reading` that give our columns.

    Attributes:
        zone: That of the times, as a heading would state it.
        local_zone: That of the place, if the file names it.
        reports: Whether an hour may have several.
    """

    sheet: Sheet
    reading: ReadOptions
    zone: str | None = None
    local_zone: str | None = None
    reports: bool = False


@cache
def _catalogue() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("downloads.toml").read_text("utf-8"))


def download_headings() -> list[str]:
    """Those by which the kinds are known."""
    return [name for kind in _catalogue()["kinds"] for need in kind["needs"] for name in _listed(need)]


def recognised(path: PathLike, lines: Sequence[str], reading: ReadOptions) -> Download | None:
    """If the file is of a known kind. The user's own columns and values win over the kind's."""
    header = _listed_header(lines)
    if (header := header or find_header(lines, download_headings())) is None:
        return None
    for kind in _catalogue()["kinds"]:
        fits = all({*_listed(need)} & {*header.names} for need in kind["needs"])
        if fits and ("shows" not in kind or _shows(sheet_of(path, lines, (), reading, header), kind["shows"])):
            return _download(path, lines, header, kind, reading)
    return None


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) else given


def _shows(sheet: Sheet, patterns: Mapping[str, str]) -> bool:
    plain = {plain_name(name): pattern for name, pattern in patterns.items()}
    there = {index: plain[name] for index, cell in enumerate(sheet.headings) if (name := plain_name(cell)) in plain}
    return any(re.fullmatch(there[index], cell) for index, cells in sheet.load(there)[1].items() for cell in cells)


def _listed_header(lines: Sequence[str]) -> Header | None:
    """ADMS lists its columns between the lines VARIABLES: and DATA:. They become a header on that last line."""
    words = [line.strip(' \t,;"') for line in lines[:400]]
    marks = [word.upper() for word in words]
    if "VARIABLES:" not in marks or "DATA:" not in marks[marks.index("VARIABLES:") :]:
        return None
    first, last = marks.index("VARIABLES:"), marks.index("DATA:", marks.index("VARIABLES:"))
    names = [word for word in words[first + 1 : last] if word and not is_number(word)]
    row = next((line for line in lines[last + 1 :] if line.strip(" \t,;")), "")
    delimiter = next((mark for mark in ";\t," if mark in row), " ")
    return Header(last + 1, delimiter, [re.sub("(?i)^wind direction.*", "WIND DIRN", name) for name in names])


def _download(
    path: PathLike, lines: Sequence[str], header: Header, kind: dict[str, Any], reading: ReadOptions
) -> Download:
    above = {}
    if (first := find_header(lines[: header.line - 1], _PREAMBLE, 3)) is not None:
        end = next((row for row in range(first.line, header.line - 1) if re.search("[0-9]", lines[row])), first.line)
        sheet = sheet_of(path, lines[: end + 1], (), reading, first)._replace(quiet=True)
        table = table_of(sheet, _PREAMBLE[:3], _PREAMBLE[3:], ReadOptions())
        above = {name: table.as_written(name)[0] for name in _PREAMBLE[:3]}
        if "location_id" in header.names:
            raise InputError(f"{place(path, header.line)}: this holds several places. Download one at a time.")
        lines, header = _longest_block(lines, header)
    sheet = sheet_of(path, lines, (), reading, header)
    taken = {*reading.columns, *reading.values, *(["time"] if "time_start" in reading.columns else [])}
    places = {
        name: found
        for name, candidates in kind["columns"].items()
        if name not in taken and (found := _places(header, candidates))
    }
    kept = [index for index, name in enumerate(header.names) if name in map(plain_name, reading.columns.values())]
    headings = [header.cells[found[0][0]] for found in places.values()]
    columns = {name: f"{name} [{unit}]" if (unit := found[0][1]) else name for name, found in places.items()}

    def load(_: Collection[int]) -> Cells:
        numbers, cells = sheet.load({*kept, *(index for found in places.values() for index, *_ in found)})
        ours = [_picked(found, cells, kind.get("gap", "")) for found in places.values()]
        return numbers, dict(enumerate([*ours, *(cells[index] for index in kept)]))

    ours = [
        f"{name} ({unit})" if (unit := bracketed(own)) else name for name, own in zip(places, headings, strict=True)
    ]
    values = {name: above[name] for name in _PREAMBLE[:2] if name in above} | {"wind_height": 10.0}
    note(f"The weather is read as {kind['name']}" + ", with its wind at 10 m" * ("wind_height" not in taken) + ".")
    offset = above.get("utc_offset_seconds", 0) / 3600
    if not abs(offset) <= 14:
        raise InputError(f"{place(path, 2)}: the offset from UTC is over 14 hours. Mend it.")
    return Download(
        sheet._replace(headings=[*ours, *(header.cells[index] for index in kept)], load=load, quiet=True),
        replace(
            reading,
            columns={**columns, **reading.columns},
            values={**{name: value for name, value in values.items() if name not in taken}, **reading.values},
        ),
        offset_name(offset) if above else kind.get("zone"),
        table.cells("timezone")[0] if above and "/" in table.cells("timezone")[0] else None,
        kind.get("reports", False),
    )


def _places(header: Header, candidates: Sequence[Any]) -> list[tuple[int, str | None, str, Mapping[str, str]]]:
    """Of those that the file has: the position, the unit, the pattern and the words."""
    found = []
    for each in candidates:
        heading, pattern, words = [*_listed(each), "", ""][:3]
        if plain_name(heading) in header.names:
            position = header.names.index(plain_name(heading))
            found.append((position, bracketed(heading), pattern, _catalogue()["words"].get(words, {})))
    return found


def _picked(places: Sequence[Any], cells: Mapping[int, Sequence[str]], gap: str) -> list[str]:
    columns = []
    for index, _, pattern, words in places:
        found = {cell: cell if not pattern else (re.fullmatch(pattern, cell) or ["", ""])[1] for cell in cells[index]}
        found = {cell: "" if own.lower() in GAPS or re.fullmatch(gap, own) else own for cell, own in found.items()}
        columns.append([words.get(found[cell], found[cell]) for cell in cells[index]])
    return [next(filter(None, row), "") for row in zip(*columns, strict=True)]


def _longest_block(lines: Sequence[str], header: Header) -> tuple[list[str], Header]:
    """Open-Meteo puts current, hourly and daily values below each other, each with its own header."""
    starts = [row for row, line in enumerate(lines) if re.search(r"(?i)\btime\b", line) and row >= header.line - 1]
    blocks = [(start, end) for start, end in pairwise([*starts, len(lines)]) if "speed_10m" in lines[start].lower()]
    start, end = max(blocks, key=lambda block: block[1] - block[0], default=(header.line - 1, len(lines)))
    found = find_header(lines[start : start + 2], download_headings()) or header
    return list(lines[:end]), found._replace(line=start + 1)
