"""How faults in users' input are reported."""

import os
import warnings
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


class InputError(ValueError):
    """Input that cannot be used. The message says where the fault is, what it is and how to cure it."""


class InputWarning(UserWarning):
    """Input that can be used, but may not be what was meant."""


def place(path: PathLike, line: int | None = None, column: str | None = None) -> str:
    """Such as "roads.csv, line 7, column height"."""
    return os.fspath(path) + (f", line {line}" if line else "") + (f", column {column}" if column else "")


def warn(message: str) -> None:
    """Issue an `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=2)


def counted(count: int, noun: str) -> str:
    """Such as "1 link" or "1,416 links"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: str) -> str:
    """Users' text for a message: in quotes, short, and with no control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
