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
from typing import Any, NamedTuple, TypeAlias

from jaxplume.io.cells import is_gap
from jaxplume.io.errors import InputError, PathLike, note, place, warn
from jaxplume.io.series.clocks import offset_name
from jaxplume.io.text.choosing import PLACES
from jaxplume.io.text.columns import ReadOptions, bracketed, listing, naming, plain_name, unbracketed, wanted_rows
from jaxplume.io.text.delimited import Header, find_header, sheet_of
from jaxplume.io.text.numbers import is_number
from jaxplume.io.text.sheets import LoadedColumns, Sheet, table_of
from jaxplume.io.text.table import Table

_PREAMBLE = ("latitude", "longitude", "utc_offset_seconds", "timezone")
_ANY_VALUE = "(.*)"

_Kind: TypeAlias = Mapping[str, Any]
"""One provider's entry in `downloads.toml`, which explains its keys."""


class Download(NamedTuple):
    """A `sheet` and a `reading` that give our columns.

    Attributes:
        zone: The zone of the times, as a heading would state it.
        local_zone: The zone of the place, if the file names it.
        reports: Whether an hour may have several reports.
        provider: The name of its kind, if it has one.
        theirs: For each of our columns, the provider's heading.
        usual_zone: The zone of the times unless the user asked for another, which the file would not show.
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
    """The headings by which the providers' files are known."""
    return [name for kind in _catalogue()["kinds"] for need in kind["needs"] for name in _listed(need)]


def recognised(path: PathLike, lines: Sequence[str], reading: ReadOptions, has_wind: bool) -> Download | None:
    """The download, if the file is of a known kind. The user's own columns and values win over the kind's.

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


def _listed(given: str | list[str]) -> list[str]:
    return [given] if isinstance(given, str) else given


def _shows(sheet: Sheet, patterns: Mapping[str, str]) -> bool:
    """Whether some cell matches the pattern for its heading."""
    plain = {plain_name(name): pattern for name, pattern in patterns.items()}
    there = {index: plain[name] for index, cell in enumerate(sheet.headings) if (name := plain_name(cell)) in plain}
    return any(re.fullmatch(there[index], cell) for index, cells in sheet.load(there)[1].items() for cell in cells)


def _listed_header(lines: Sequence[str]) -> Header | None:
    """The header of ADMS, which lists its columns between the lines VARIABLES: and DATA:."""
    words = [line.strip(' \t,;"') for line in lines[:400]]
    marks = [word.upper() for word in words]
    if "VARIABLES:" not in marks or "DATA:" not in marks[marks.index("VARIABLES:") :]:
        return None
    first = marks.index("VARIABLES:")
    last = marks.index("DATA:", marks.index("VARIABLES:"))
    names = [word for word in words[first + 1 : last] if word and not is_number(word)]
    row = next((line for line in lines[last + 1 :] if line.strip(" \t,;")), "")
    delimiter = next((mark for mark in ";\t," if mark in row), " ")
    names = [re.sub("(?i)^wind direction.*", "WIND DIRN", name) for name in names]
    # These letters say whether a value is that of the mast or of the dispersion site, and are no units.
    return Header(last + 1, delimiter, [re.sub(r"(?i)^(Z0|ALBEDO) ?\(([MD])\)", r"\1 \2", name) for name in names])


def _download(path: PathLike, lines: Sequence[str], header: Header, kind: _Kind, reading: ReadOptions) -> Download:
    preamble = _preamble(path, lines, header, reading)
    zone = kind.get("zone")
    local_zone = None
    values = {"wind_height": 10.0}
    if preamble is not None:
        lines, header = _longest_block(lines, header)
        zone = offset_name(preamble.as_written("utc_offset_seconds")[0] / 3600)
        local_zone = next((name for name in preamble.cells("timezone") if "/" in name), None)
        values |= {name: preamble.as_written(name)[0] for name in ("latitude", "longitude")}
    taken = {*reading.columns, *reading.values, *(["time"] if "time_start" in reading.columns else [])}
    places = {
        name: found
        for name, candidates in kind["columns"].items()
        if name not in taken and (found := _places(header, candidates, kind))
    }
    sheet = _translated(sheet_of(path, lines, (), reading, header), places, kind, reading)
    # The unit that the catalogue knows counts as an option, which the file's heading may not contradict.
    columns = {
        name: f"{unbracketed(heading)} [{found[0].unit}]" if found[0].unit else heading
        for (name, found), heading in zip(places.items(), sheet.headings, strict=False)
    }
    values = {name: value for name, value in values.items() if name not in (*taken, *places)}
    height = ", with its wind at 10 m" if "wind_height" in values else ""
    note(f"The weather is read as {kind['name']}{height}.")
    return Download(
        sheet._replace(titles=()) if preamble else sheet,
        replace(reading, columns=columns | dict(reading.columns), values=values | dict(reading.values)),
        zone=zone,
        local_zone=local_zone,
        reports=kind.get("reports", False),
        provider=kind["name"],
        theirs={name: unbracketed(_listed(found[0])[0]).replace("?", "1") for name, found in kind["columns"].items()},
        usual_zone=kind.get("usual", {}).get("time"),
    )


def _translated(sheet: Sheet, places: Mapping[str, list[_Place]], kind: _Kind, reading: ReadOptions) -> Sheet:
    """A sheet that starts with our columns. Those that the user names, or that tell stations apart, follow them."""
    every_place = [each for found in places.values() for each in found]
    read = {index for each in every_place for index in (*each.positions, *each.flags) if index is not None}
    asked = [*map(plain_name, (*reading.columns.values(), *wanted_rows(sheet.path)))]
    kept = {index: name for index, name in enumerate(sheet.names) if name in asked or PLACES.fullmatch(name)}
    unused = [heading for index, heading in enumerate(sheet.headings) if index not in (*read, *kept)]
    if kind.get("warns") and unused:
        warn(f"{sheet.where}: these variables are not used: {listing(unused)}.")

    @cache
    def load() -> LoadedColumns:
        lines, cells = sheet.load({*kept, *read})
        ours = [_picked(found, cells, kind) for found in places.values()]
        return lines, dict(enumerate([*ours, *(cells[index] for index in kept)]))

    headings = []
    for name, unit in _units(sheet, places, kind).items():
        heading = f"its {name}" if name in kept.values() else name  # The file may have a column of this name too.
        headings.append(f"{heading} ({unit})" if unit else heading)
    headings += [sheet.headings[index] for index in kept]
    return sheet._replace(headings=headings, load=lambda positions: load(), quiet=True)


def _units(sheet: Sheet, places: Mapping[str, list[_Place]], kind: _Kind) -> dict[str, str | None]:
    """For each of our columns, the unit of the file's heading, or else with a warning the provider's usual one."""
    stated = {name: bracketed(sheet.headings[found[0].positions[0]]) for name, found in places.items()}
    usual = kind.get("usual", {})
    assumed = {name: usual[name] for name, unit in stated.items() if not unit and name in usual and name != "time"}
    if assumed:
        listed = ", ".join(f"{name} in {unit}" for name, unit in assumed.items())
        cure = f"If you asked for others, state them as in {naming('wind_speed', 'wind_speed_10m (m/s)')}."
        warn(f"{sheet.where}: no units are stated, so {kind['name']}'s usual ones are taken: {listed}. {cure}")
    return stated | assumed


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


def _places(header: Header, candidates: Sequence[str | list[str]], kind: _Kind) -> list[_Place]:
    """Those of the `candidates` that the file has, and whose unit is that of the first."""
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
                    pattern=pattern or _ANY_VALUE,
                    words=_catalogue()["words"].get(words, {}),
                )
            )
    # A date with its time leaves no use for the hour alone.
    return found[:1] if candidates[0] == "DATE" else found


def _picked(places: Sequence[_Place], cells: Mapping[int, Sequence[str]], kind: _Kind) -> Sequence[str]:
    """In each row, the value at the first of the `places` that has one. A plain column stays as it is."""
    first = places[0]
    if len(places) == 1 and first.flags == [None] and first.pattern == _ANY_VALUE and "gap" not in kind:
        return cells[first.positions[0]]

    def values(found: _Place, position: int, flags: int | None) -> list[str]:
        matched = {cell: (re.fullmatch(found.pattern, cell) or ["", ""])[1] for cell in set(cells[position])}
        gaps = {text for text in matched.values() if is_gap(text) or re.fullmatch(kind.get("gap", ""), text)}
        meant = {cell: "" if text in gaps else found.words.get(text, text) for cell, text in matched.items()}
        if flags is None:
            return [meant[cell] for cell in cells[position]]
        bad = {
            flag
            for flag in set(cells[flags])
            if not is_gap(flag) and re.fullmatch(kind["flags"][1], flag.removesuffix(".0"))
        }
        return ["" if flag in bad else meant[cell] for cell, flag in zip(cells[position], cells[flags], strict=True)]

    def greatest(found: _Place) -> list[str]:
        layers = [values(found, *where) for where in zip(found.positions, found.flags, strict=True)]
        return [max(row, key=lambda cell: cell and cell.zfill(2)) for row in zip(*layers, strict=True)]

    return [next(filter(None, row), "") for row in zip(*map(greatest, places), strict=True)]


def _longest_block(lines: Sequence[str], header: Header) -> tuple[Sequence[str], Header]:
    """The lines and the header of Open-Meteo's hourly values, which may stand among current and daily ones."""
    starts = [row for row, line in enumerate(lines) if re.search(r"(?i)\btime\b", line) and row >= header.line - 1]
    blocks = [(start, end) for start, end in pairwise([*starts, len(lines)]) if "speed_10m" in lines[start].lower()]
    start, end = max(blocks, key=lambda block: block[1] - block[0], default=(header.line - 1, len(lines)))
    found = find_header(lines[start : start + 2], download_headings()) or header
    return lines[:end], found._replace(line=start + 1)
