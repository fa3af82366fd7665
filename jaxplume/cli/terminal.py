"""Messages on standard error, and the words of options that take lists."""

import re
import sys

from jaxplume.io.errors import InputError, quoted
from jaxplume.io.text.numbers import parse_number


def say(message: object) -> None:
    """Print to standard error."""
    print(printable(str(message)), file=sys.stderr)


def printable(text: str) -> str:
    """Without the control characters by which text from a file could steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def listed(values: list[str] | None) -> list[str]:
    """The words of an option that can be repeated, or can list several with commas."""
    return [word.strip() for value in values or [] for word in value.split(",") if word.strip()]


def numbers(option: str, values: list[str] | None) -> list[float]:
    """Those of an option that takes a list."""
    try:
        return [parse_number(word) for word in listed(values)]
    except ValueError:
        raise InputError(f"{option} has {quoted(','.join(values or []))}. Give numbers with decimal points.") from None


def named_words(option: str, values: list[str] | None) -> dict[str, str]:
    """From words such as "height=H". A comma separates two of them, and is otherwise part of the word."""
    found: dict[str, str] = {}
    for word in (word for value in values or [] for word in (listed([value]) if value.count("=") > 1 else [value])):
        name, _, text = (part.strip() for part in word.rpartition("="))
        if not name or not text:
            raise InputError(f"{option} has {quoted(word)}. Write NAME=VALUE.")
        if found.setdefault(name, text) != text:
            raise InputError(f"{option} gives {quoted(name)} twice. Remove one.")
    return found


def assignments(option: str, values: list[str] | None, count: int = 1) -> dict[str, tuple[float, ...]]:
    """From words such as "a=0.5" or, with a `count` of 2, "a=0.5:2"."""
    found = {}
    for name, text in named_words(option, values).items():
        try:
            found[name] = tuple(map(parse_number, text.split(":")))
        except ValueError:
            found[name] = ()
        if len(found[name]) != count:
            form = ":".join(["NUMBER"] * count)
            raise InputError(f"{option} has {quoted(f'{name}={text}')}. Write NAME={form}, with decimal points.")
    return found
