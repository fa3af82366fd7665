"""Messages on standard error, and the options that commands share."""

import re
import sys
from typing import Annotated

import typer

from jaxplume.io.errors import InputError, quoted
from jaxplume.io.numbers import parse_number

ModelOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="near-surface, earlier, briggs-rural, briggs-urban; for points also aermod, shear, van-ulden.",
        show_default="near-surface",
    ),
]
ConstantsOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME_OR_FIT_FILE",
        help="venkatram2013, aermod2023, refit, or a fit.json.",
        show_default="venkatram2013",
    ),
]


def say(message: object) -> None:
    """Print to standard error."""
    print(printable(str(message)), file=sys.stderr)


def printable(text: str) -> str:
    """Without the control characters by which text from a file could steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def listed(values: list[str] | None) -> list[str]:
    """The words of an option that can be repeated, or can list several with commas."""
    return [word.strip() for value in values or [] for word in value.split(",") if word.strip()]


def assignments(option: str, values: list[str] | None, count: int = 1) -> dict[str, tuple[float, ...]]:
    """From words such as "a=0.5" or, with a `count` of 2, "a=0.5:2"."""
    found: dict[str, tuple[float, ...]] = {}
    for word in listed(values):
        name, _, text = (part.strip() for part in word.rpartition("="))
        try:
            numbers = tuple(map(parse_number, text.split(":")))
        except ValueError:
            numbers = ()
        if not name or len(numbers) != count:
            raise InputError(
                f"{option} has {quoted(word)}. Write NAME={':'.join(['NUMBER'] * count)}, with decimal points."
            )
        if found.setdefault(name, numbers) != numbers:
            raise InputError(f"{option} gives {quoted(name)} twice. Remove one.")
    return found
