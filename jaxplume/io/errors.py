"""How faults in users' input are reported."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


class InputError(ValueError):
    """Input that cannot be used. The message says where the fault is, what it is and how to cure it."""


class InputWarning(UserWarning):
    """Input that can be used, but may not be what was meant."""


class _StopError(Exception):
    """Ends the reading of a file whose faults have all been gathered."""


_gathered: ContextVar[dict[str, str] | None] = ContextVar("gathered", default=None)


@contextmanager
def gathering(faults: list[str]) -> Iterator[None]:
    """Within this, an `InputError` ends only the block, and `report` ends nothing. Both add to the `faults`."""
    own: dict[str, str] = {}
    token = _gathered.set(own)
    try:
        yield
    except InputError as error:
        report(error)
    except _StopError:
        pass
    finally:
        _gathered.reset(token)
        faults += own.values()


def report(error: InputError) -> None:
    """Raise a fault after which reading could go on, unless faults are being gathered. A place keeps its first."""
    if (faults := _gathered.get()) is None:
        raise error from None
    faults.setdefault(str(error).partition(": ")[0] if ", column " in str(error) else str(error), str(error))


def stop_if_faulty() -> None:
    """Call this before computing with values that `report` may have left as stand-ins."""
    if _gathered.get():
        raise _StopError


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
