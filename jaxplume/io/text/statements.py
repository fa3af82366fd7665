"""What a file says about a column besides its values: its unit, its zone, its pollutant and its flags.

It may say so in the heading, in a column beside it, or in the titles above the header.
"""

import re
from collections.abc import Mapping, Sequence

from jaxplume.io.cells import is_gap
from jaxplume.io.text.columns import bracketed, unbracketed
from jaxplume.io.text.numbers import is_number
from jaxplume.io.text.quantities import EMISSION_COLUMNS, TIME_COLUMNS, fits, is_concentration
from jaxplume.io.text.units import parse_unit

_UNIT_COLUMN = re.compile(r"(\w+_)?(unit[s\xe9\xe0]?|uom|einheit|eenheid|unidad)(_?of_?measure(ment)?|_name)?(\.\d+)?")
_ZONE_COLUMNS = ("timezone", "time_zone", "tz")
_VALIDITY_COLUMN = re.compile(r"(\w+_)?(is_?)?(valid(ity|e|o|ez|it[e\xe9\xe0a])?|g(ue|\xfc)ltig(keit)?|geldig)")
_FLAG_COLUMN = re.compile(r"(\w+_)?(status|flags?|qc|quality)(\.\d+)?")
_INVALID = r"(?:in|not |non[ -]?)valid\w*|suspect\w*|rejected|bad|erroneous|ung\xfcltig"
_STATUS_BEFORE_UNIT = re.compile(r"^[A-Z]\*? +(?=[a-zA-Z\xb5\u03bc]{2})")
_WORD = re.compile(r"%|pp[bm]v?$|[umn\xb5\u03bc]gm-?3$|[^\s_.%]+?(?=pp[bm]v?$|[umn\xb5\u03bc]gm-?3$|[\s_.%]|$)")


def in_heading(heading: str, column: str) -> list[str]:
    """What may be units in a `heading`: its last brackets, and its last words, as in height_ft or NOx_kg_km_yr."""
    name = re.sub(r"(?<=m)[._ ]+([23])\b", r"\1", unbracketed(heading)[-80:])
    words = _WORD.findall(name)
    if column == "heavy_share":  # A share's sign may come first, as in "% HGV".
        words = [word for word in words if word.lower() in ("%", "pct", "percent")][:1] or words
    endings = [mark.join(words[first:]) for first in range(len(words)) for mark in " /"]
    # A number there is a height, as in wind_speed_10m, and a letter could mean anything.
    endings = [text for text in endings if not text[0].isdigit() and (len(text) > 1 or text == "%")]
    unit = next((text for text in endings if fits(text, column)), None)
    return [text for text in (bracketed(heading), unit) if text]


def in_titles(titles: Sequence[str], column: str) -> list[str]:
    """The units of concentration or of emission that the `titles` name, or the zone of the times."""
    if column in TIME_COLUMNS:
        return [zone for title in titles if (zone := _zone_in_title(title))][:1]
    if not (is_concentration(column) or column in EMISSION_COLUMNS):
        return []
    words = re.findall(r"[^\s,;:=()\[\]\"]+(?: m-3)?", " ".join(titles))
    units = (word.rstrip(".") for word in words if re.search(r"(?i)/|m-3|^pp[bm]", word))
    return list(dict.fromkeys(unit for unit in units if fits(unit, column)))


def _zone_in_title(title: str) -> str | None:
    """The zone that a `title` states. One that follows a time of day only says when the file was made."""
    title = re.sub(r"\d:\d\d(:\d\d)? ?([AP]M )?\(?(UTC|GMT)\S*|\bnot (in )?(UTC|GMT)", "", title)
    if named := re.search(r"(?i:time ?zone)\W+([A-Z][a-z]+/[\w/]+)", title):
        return named[1]
    fixed = re.search(r"\b(?:UTC|GMT)(?: ?[+-][0-9:]+)?(?![\w/])|\b(?:[CE]ET|MEZ|[EMP]ST)\b(?!/)", title)
    return fixed[0] if fixed and not re.search(r"\b(BST|CEST|MESZ|[ECMP]DT)\b", title) else None


def unit_column(names: Sequence[str], unused: Mapping[int, Sequence[str]], position: int, column: str) -> int | None:
    """The position of the `unused` column that holds the units of our `column`. The unit of a time is its zone.

    One that is named after it belongs to it. Concentrations and emissions also take a plain one, or any that holds
    nothing but their units.
    """
    found = [index for index in unused if names[index].removesuffix("s") == f"{names[position]}_unit"]
    if column in TIME_COLUMNS:
        found += [index for index in unused if names[index] in _ZONE_COLUMNS]
    if is_concentration(column) or column in EMISSION_COLUMNS:
        plain = [index for index, cells in unused.items() if _holds_units(names, index, cells, column)]
        found += _from_the_right(plain, position)
    return next(iter(found), None)


def _holds_units(names: Sequence[str], index: int, cells: Sequence[str], column: str) -> bool:
    named = _UNIT_COLUMN.fullmatch(names[index])
    if named and named[1] and named[1][:-1] in names:  # It is another column's.
        return False
    if named and is_concentration(column):
        return True
    filled = (without_status(cell) for cell in cells if not is_gap(cell))
    if named:  # It could also count the units of a power station.
        return any("/" in cell or (len(cell) > 1 and not is_number(cell) and parse_unit(cell)) for cell in filled)
    first = next(filled, "")
    return len(first) > 2 and fits(first, column)


def without_status(cell: str) -> str:
    """A unit without the letter that some networks put before it, as in "V ugm-3"."""
    return _STATUS_BEFORE_UNIT.sub("", cell)


def flag_column(names: Sequence[str], unused: Mapping[int, Sequence[str]], position: int) -> int | None:
    """The position of the `unused` column that says whether each reading at a `position` is valid."""
    for pattern in (_VALIDITY_COLUMN, _FLAG_COLUMN):
        owners = {index: found[1] or "" for index in unused if (found := pattern.fullmatch(names[index]))}
        named = [index for index, owner in owners.items() if owner[:-1] == names[position]]
        plain = [index for index, owner in owners.items() if not owner or owner[:-1] not in names]
        if found_here := named + _from_the_right(plain, position):
            return found_here[0]
    return None


def flagged(name: str, cells: Sequence[str], titles: Sequence[str]) -> list[bool]:
    """Whether each cell of a `flag_column` marks its reading as not valid. The `titles` may explain letters."""
    letters = re.findall(rf"(?i)\b(\w) ?= ?(?:{_INVALID})", " ".join(titles))
    marks = [_INVALID, *letters]
    if _VALIDITY_COLUMN.fullmatch(name):
        marks += [r"-\d+(\.0)?", r"0(\.0)?", "false", "no?"]
    pattern = re.compile(rf"(?i)({'|'.join(marks)})( .*)?")
    return [bool(pattern.fullmatch(cell)) for cell in cells]


def _from_the_right(positions: Sequence[int], position: int) -> list[int]:
    """The `positions` in order, starting from the next one on the right of a `position`."""
    return sorted(positions, key=lambda index: (index < position, index))
