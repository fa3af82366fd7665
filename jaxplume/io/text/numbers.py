"""Numbers as people, spreadsheets and Fortran write them."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Literal, TypeAlias

DecimalMark: TypeAlias = Literal[".", ",", "?"]
"""The mark "?" means that a file's points or commas could be decimal marks or could separate thousands."""

PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
_WITH_COMMA = re.compile(r"[+-]?([0-9]*|[1-9][0-9]{0,2}(\.[0-9]{3})+),[0-9]+([eEdD][+-]?[0-9]+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?")
_DOTTED_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+")
_SPACED_THOUSANDS = re.compile(r"(?<=[0-9])[ '\u2019\u202f\u2009](?=[0-9]{3}(?![0-9]))")


NARROW = {0x2212: "-", 0x3000: " "} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
"""For `str.translate`: the minus sign, and the full-width forms that East Asian keyboards type, as ASCII."""

LARGEST = 1e30
"""A larger number can only be a code, and its products would overflow in float32."""


def _tidy(text: str) -> str:
    return _SPACED_THOUSANDS.sub("", text.translate(NARROW))


def decimal_mark(cells: Iterable[str], semicolons: bool) -> DecimalMark:
    """Which mark a file's numbers use. Fields between `semicolons` suggest the comma."""
    cells = list(cells)
    doubtful = False
    point = False
    for cell in cells if "," in "".join(cells) else ():
        if "," in cell:
            cell = _tidy(cell)
            decimal = _WITH_COMMA.fullmatch(cell)
            thousands = _THOUSANDS.fullmatch(cell)
            if decimal and not thousands:
                return ","
            doubtful |= bool(decimal)
            point |= bool(thousands and not decimal)
        elif "." in cell and not point:
            point = bool(PLAIN_NUMBER.fullmatch(cell) and not _DOTTED_THOUSANDS.fullmatch(cell))
    if not doubtful or (point and not semicolons):
        return "."
    return "," if semicolons and not point else "?"


def points_may_group(cells: Sequence[str]) -> bool:
    """Whether there are points, and each of them could separate thousands, as in 42.000."""
    dotted = (cell for cell in cells if "." in cell and "," not in cell and cell[-1].isdigit())
    first = next(dotted, None)
    return first is not None and all(map(_DOTTED_THOUSANDS.fullmatch, chain([first], dotted)))


def parse_number(text: str, mark: DecimalMark = ".") -> float:
    """The value of `text`. A `ValueError` says what is wrong with it, and the cure."""
    if mark != "." or not PLAIN_NUMBER.fullmatch(text):
        text = _with_decimal_point(_tidy(text), mark)
        if re.fullmatch(r"\([0-9.,]+\)|[0-9.,]+-", text):  # Brackets also mark estimates, and a dash an open range.
            raise ValueError("is no number. If it is negative, put a minus sign before it, and nothing after it")
        if not PLAIN_NUMBER.fullmatch(text):
            raise ValueError("is no number. Write one, such as 1.5 or 2e-3, with no unit")
    value = float(text.replace("D", "e").replace("d", "e"))
    if abs(value) > LARGEST:
        raise ValueError("is too large to compute with. Check its exponent")
    return value


def _with_decimal_point(text: str, mark: DecimalMark) -> str:
    if mark == ",":
        if _WITH_COMMA.fullmatch(text) or _DOTTED_THOUSANDS.fullmatch(text):
            return text.replace(".", "").replace(",", ".")
        if "." in text and PLAIN_NUMBER.fullmatch(text.replace(",", "")):
            raise ValueError("has a point, but other numbers have a decimal comma. Use one mark in the whole file")
    elif mark == "?" and _DOTTED_THOUSANDS.fullmatch(text):
        raise ValueError(
            "could have a decimal point or thousands. Write it with no separator, or with a fourth decimal"
        )
    elif _THOUSANDS.fullmatch(text):
        if mark == "?":
            raise ValueError("could have a decimal comma or thousands. Use a decimal point, and no separators")
        return text.replace(",", "")
    return text


def is_number(text: str) -> bool:
    """Whether `text` looks like a number, with either decimal mark."""
    return bool(PLAIN_NUMBER.fullmatch(_tidy(text).replace(",", ".")))
