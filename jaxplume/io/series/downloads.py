"""Weather as its providers give it. `downloads.toml` describes each kind, and this gives it our columns."""

import fnmatch
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Any, NamedTuple

from jaxplume.io.errors import InputError, PathLike, note, place, warn
from jaxplume.io.series.clocks import offset_name
from jaxplume.io.text.choosing import PLACES
from jaxplume.io.text.columns import ReadOptions, bracketed, listing, naming, plain_name, unbracketed, wanted_rows
from jaxplume.io.text.delimited import Header, find_header, sheet_of
from jaxplume.io.text.numbers import is_number
from jaxplume.io.text.sheets import Cells, Sheet, table_of
from jaxplume.io.text.table import GAPS, Table

_PREAMBLE = ("latitude", "longitude", "utc_offset_seconds", "timezone")


class Download(NamedTuple):
    """A `sheet` and a `reading` that give our columns.

    Attributes:
        zone: That of the times, as a heading would state it.
        local_zone: That of the place, if the file names it.
        reports: Whether an hour may have several.
        provider: The name of its kind, if it has one.
        theirs: For each of our columns, the provider's heading.
        usual_zone: That of the times unless the user asked the provider for another, which the file would not show.
    """

    sheet: Sheet
    reading: ReadOptions
    zone: str | None = None
    local_zone: str | None = None
    reports: bool = False
    provider: str | None = None
    theirs: Mapping[str, str] | None = None
    usual_zone: str | None = None


class _Place(NamedTuple):
    """Where one of our columns may be: under the headings at some `positions`, each perhaps with its `flags`."""

    positions: list[int]
    flags: list[int | None]
    unit: str | None
    pattern: str
    words: Mapping[str, str]


@cache
def _catalogue() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("downloads.toml").read_text("utf-8"))


def download_headings() -> list[str]:
    """Those by which the kinds are known."""
    return [name for kind in _catalogue()["kinds"] for need in kind["needs"] for name in _listed(need)]


def recognised(path: PathLike, lines: Sequence[str], reading: ReadOptions, has_wind: bool) -> Download | None:
    """If the file is of a known kind. The user's own columns and values win over the kind's.

    If it `has_wind` under our own names, only a kind that uses those is considered.
    """
    header = _listed_header(lines)
    if (header := header or find_header(lines, download_headings())) is None:
        return None
    for kind in _catalogue()["kinds"]:
        fits = all({*_listed(need)} & {*header.names} for need in kind["needs"])
        fits &= not has_wind or "wind_speed" in kind["needs"]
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
    names = [re.sub("(?i)^wind direction.*", "WIND DIRN", name) for name in names]
    # These letters say whether a value is that of the mast or of the dispersion site, and are no units.
    return Header(last + 1, delimiter, [re.sub(r"(?i)^(Z0|ALBEDO) ?\(([MD])\)", r"\1 \2", name) for name in names])


def _download(
    path: PathLike, lines: Sequence[str], header: Header, kind: dict[str, Any], reading: ReadOptions
) -> Download:
    preamble = _preamble(path, lines, header, reading)
    if preamble is not None:
        lines, header = _longest_block(lines, header)
    sheet = sheet_of(path, lines, (), reading, header)
    taken = {*reading.columns, *reading.values, *(["time"] if "time_start" in reading.columns else [])}
    places = {
        name: found
        for name, candidates in kind["columns"].items()
        if name not in taken and (found := _places(header, candidates, kind))
    }
    every_place = [each for found in places.values() for each in found]
    read = {index for each in every_place for index in (*each.positions, *each.flags) if index is not None}
    # The user's own columns stay, and so do those that tell series apart.
    asked = [*map(plain_name, (*reading.columns.values(), *wanted_rows(path)))]
    kept = [index for index, name in enumerate(header.names) if name in asked or PLACES.fullmatch(name)]
    unused = [cell for index, cell in enumerate(header.cells) if index not in (*read, *kept)]
    if kind.get("warns") and unused:
        warn(f"{place(path, header.line)}: these variables are not used: {listing(unused)}.")

    @cache
    def load() -> Cells:
        numbers, cells = sheet.load({*kept, *read})
        ours = [_picked(found, cells, kind) for found in places.values()]
        return numbers, dict(enumerate([*ours, *(cells[index] for index in kept)]))

    stated = {name: _stated_unit(header, name, found[0], kind) for name, found in places.items()}
    if assumed := [
        f"{name} in {unit}" for name, unit in stated.items() if unit and not _has_unit(header, places[name])
    ]:
        cure = f"If you asked for others, state them as in {naming('wind_speed', 'wind_speed_10m (m/s)')}."
        warn(
            f"{place(path, header.line)}: no units are stated, so {kind['name']}'s usual ones are taken: "
            f"{', '.join(assumed)}. {cure}"
        )
    ours = [f"{name} ({unit})" if unit else name for name, unit in stated.items()]
    # A prefix keeps a heading apart from one of the file's own.
    ours = [
        heading if plain_name(heading) not in (header.names[i] for i in kept) else f"its {heading}" for heading in ours
    ]
    columns = {
        name: f"{unbracketed(heading)} [{unit}]" if (unit := found[0].unit) else heading
        for (name, found), heading in zip(places.items(), ours, strict=True)
    }
    values = {"wind_height": 10.0} | {name: preamble.as_written(name)[0] for name in _PREAMBLE[:2] if preamble}
    values = {name: value for name, value in values.items() if name not in (*taken, *places)}
    note(f"The weather is read as {kind['name']}" + ", with its wind at 10 m" * ("wind_height" in values) + ".")
    local_zone = preamble.cells("timezone")[0] if preamble else ""
    return Download(
        sheet._replace(
            headings=[*ours, *(header.cells[index] for index in kept)],
            load=lambda positions: load(),
            quiet=True,
            titles=() if preamble else sheet.titles,
        ),
        replace(reading, columns=columns | dict(reading.columns), values=values | dict(reading.values)),
        offset_name(preamble.as_written("utc_offset_seconds")[0] / 3600) if preamble else kind.get("zone"),
        local_zone if "/" in local_zone else None,
        kind.get("reports", False),
        kind["name"],
        {name: unbracketed(_listed(found[0])[0]).replace("?", "1") for name, found in kind["columns"].items()},
        kind.get("usual", {}).get("time"),
    )


def _preamble(path: PathLike, lines: Sequence[str], header: Header, reading: ReadOptions) -> Table | None:
    """Open-Meteo's rows above the header, which give the place and the offset from UTC."""
    if (first := find_header(lines[: header.line - 1], _PREAMBLE, 3)) is None:
        return None
    if "location_id" in header.names:
        raise InputError(f"{place(path, header.line)}: this holds several places. Download one at a time.")
    end = next((row for row in range(first.line, header.line - 1) if re.search("[0-9]", lines[row])), first.line)
    sheet = sheet_of(os.fspath(path), lines[: end + 1], (), reading, first)._replace(quiet=True)
    table = table_of(sheet, _PREAMBLE[:3], _PREAMBLE[3:], ReadOptions())
    if not abs(table.as_written("utc_offset_seconds")[0]) <= 14 * 3600:
        raise InputError(f"{place(path, 2)}: the offset from UTC is over 14 hours. Mend it.")
    return table


def _has_unit(header: Header, found: Sequence[_Place]) -> bool:
    return bracketed(header.cells[found[0].positions[0]]) is not None


def _stated_unit(header: Header, name: str, found: _Place, kind: Mapping[str, Any]) -> str | None:
    """That of the file's heading, or else the provider's usual one."""
    usual = None if name == "time" else kind.get("usual", {}).get(name)
    return bracketed(header.cells[found.positions[0]]) or usual


def _places(header: Header, candidates: Sequence[Any], kind: Mapping[str, Any]) -> list[_Place]:
    """Those that the file has, and whose unit is that of the first."""
    found = list[_Place]()
    names = header.names
    for each in candidates:
        heading, pattern, words = [*_listed(each), "", ""][:3]
        matching = fnmatch.filter(dict.fromkeys(names), plain_name(heading))
        flags = [name + kind.get("flags", ["?"])[0].lower() for name in matching]
        if matching and (not found or found[0].unit == bracketed(heading)):
            found.append(
                _Place(
                    positions=[names.index(name) for name in matching],
                    flags=[names.index(name) if name in names else None for name in flags],
                    unit=bracketed(heading),
                    pattern=pattern or "(.*)",
                    words=_catalogue()["words"].get(words, {}),
                )
            )
    # A date with its time leaves no use for the hour alone.
    return found[:1] if candidates[0] == "DATE" else found


def _picked(places: Sequence[_Place], cells: Mapping[int, Sequence[str]], kind: Mapping[str, Any]) -> list[str]:
    """In each row, the value at the first of the `places` that has one."""

    def values(found: _Place, position: int, flags: int | None) -> list[str]:
        matched = {cell: (re.fullmatch(found.pattern, cell) or ["", ""])[1] for cell in set(cells[position])}
        gaps = {text for text in matched.values() if text.lower() in GAPS or re.fullmatch(kind.get("gap", ""), text)}
        meant = {cell: "" if text in gaps else found.words.get(text, text) for cell, text in matched.items()}
        if flags is None:
            return [meant[cell] for cell in cells[position]]
        bad = {flag for flag in set(cells[flags]) if re.fullmatch(kind["flags"][1], flag.removesuffix(".0"))}
        return ["" if flag in bad else meant[cell] for cell, flag in zip(cells[position], cells[flags], strict=True)]

    def greatest(found: _Place) -> list[str]:
        layers = [values(found, *where) for where in zip(found.positions, found.flags, strict=True)]
        return [max(row, key=lambda cell: cell and cell.zfill(2)) for row in zip(*layers, strict=True)]

    return [next(filter(None, row), "") for row in zip(*map(greatest, places), strict=True)]


def _longest_block(lines: Sequence[str], header: Header) -> tuple[list[str], Header]:
    """Open-Meteo puts current, hourly and daily values below each other, each with its own header."""
    starts = [row for row, line in enumerate(lines) if re.search(r"(?i)\btime\b", line) and row >= header.line - 1]
    blocks = [(start, end) for start, end in pairwise([*starts, len(lines)]) if "speed_10m" in lines[start].lower()]
    start, end = max(blocks, key=lambda block: block[1] - block[0], default=(header.line - 1, len(lines)))
    found = find_header(lines[start : start + 2], download_headings()) or header
    return list(lines[:end]), found._replace(line=start + 1)
