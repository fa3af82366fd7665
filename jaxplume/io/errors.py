"""How faults in users' input are reported."""

import importlib
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

from jaxplume.runtime.extras import how_to_install

PathLike: TypeAlias = str | os.PathLike[str]
_Value = TypeVar("_Value")
_OF_WEATHER = ("--time-zone", "--latitude", "--longitude")


class InputError(ValueError):
    """Input that cannot be used. The message says where the fault is, what it is and how to cure it."""


class InputWarning(UserWarning):
    """Input that can be used, but may not be what was meant."""


class _StopError(Exception):
    """Ends the reading of a file whose faults have all been gathered."""


on_command_line = ContextVar("on_command_line", default=False)
_gathered: ContextVar[dict[str, str] | None] = ContextVar("gathered", default=None)
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)
_warned: ContextVar[list[str] | None] = ContextVar("warned", default=None)


@contextmanager
def setting(variable: ContextVar[Any], value: _Value) -> Iterator[_Value]:
    """Within this, the `variable` has the `value`."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


@contextmanager
def gathering(faults: list[str]) -> Iterator[None]:
    """Within this, an `InputError` ends only the block, and `report` ends nothing. Both add to the `faults`."""
    by_place: dict[str, str] = {}
    with setting(_gathered, by_place), suppress(_StopError):
        try:
            yield
        except InputError as error:
            report(error)
    faults += by_place.values()


def attempt(read: Callable[[], _Value]) -> _Value | InputError:
    """What `read` gives, or else its first fault. That is for the caller to judge, and is not gathered."""
    with setting(_gathered, None):
        try:
            return read()
        except InputError as error:
            return error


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
    """Where something stands, such as "roads.csv, line 7, column height"."""
    parts = [os.fspath(path), line and line_name(path, line), column and f"column {column}"]
    return ", ".join(part for part in parts if part)


def line_name(path: PathLike, line: int) -> str:
    """What to call a line, such as "line 7". A table in memory has a header, and rows that count from 0."""
    if not hasattr(path, "in_memory"):
        return f"line {line}"
    return f"row {line - 2}" if line > 1 else "header"


def spelled(flag: str, argument: str | None = None) -> str:
    """A choice as the user gives it: by its `flag` in a command, and in Python by the `argument` of that name."""
    if on_command_line.get():
        return flag
    name = f"`{flag[2:].replace('-', '_')}`"
    return argument or (f"{name} of read_met()" if flag in _OF_WEATHER else name)


def warn(message: str) -> None:
    """Issue an `InputWarning`."""
    if (issued := _warned.get()) is not None and message not in issued:
        issued.append(message)
    warnings.warn(message, InputWarning, stacklevel=2)


def listing_warnings() -> AbstractContextManager[list[str]]:
    """A list that grows by each warning, for a report. An inner block shares the list of an outer one."""
    outer = _warned.get()
    return setting(_warned, [] if outer is None else outer)


def note(message: str) -> None:
    """Say what was assumed or estimated. It ends up in the summary, and in the result's attribute `notes`."""
    if (notes := _noted.get()) is not None and message not in notes:
        notes.append(message)


def noting() -> AbstractContextManager[list[str]]:
    """A list that grows by each `note`."""
    return setting(_noted, [])


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 link" or "1,416 links"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: str) -> str:
    """Users' text for a message: in quotes, short, and with no control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def from_extra(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra the `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs the extra {extra}. {how_to_install(extra)}") from None
