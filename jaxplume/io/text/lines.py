"""The one place where a text file is opened and decoded."""

import os
import re
from collections.abc import Collection, Sequence
from contextvars import ContextVar
from pathlib import Path

from jaxplume.io.errors import InputError, PathLike, place, quoted, spelled, warn
from jaxplume.io.text.columns import own_columns, plain_name, wanted_rows
from jaxplume.io.text.containers import bounded, require_size, unpacked
from jaxplume.io.text.in_memory import MemoryFile

code_page: ContextVar[str | None] = ContextVar("code_page", default=None)
"""The encoding of files that are neither UTF-8 nor UTF-16, if the user has named it."""

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


def require_file(path: PathLike, named_at: str = "") -> None:
    """Refuse a path that is no file. `named_at` is the place in another file that gives the path."""
    if not Path(path).exists() or Path(path).is_dir():
        fault = "is a folder" if Path(path).is_dir() else "does not exist"
        raise InputError(f"{named_at + ': ' if named_at else ''}{place(path)} {fault}. Give the path of a file.")


def any_case(path: Path) -> Path:
    """The `path`, or as on Windows the one file or folder that has it in another letter case."""
    if os.path.exists(path) or path.parent == path or not os.path.isdir(folder := any_case(path.parent)):
        return path
    alike = [other for other in folder.iterdir() if other.name.lower() == path.name.lower()]
    return alike[0] if len(alike) == 1 else path


def read_lines(path: PathLike, known: Collection[str] = (), sheet: str | None = None) -> Sequence[str]:
    """The file's lines, whatever its container, encoding and line ends, without a final Ctrl-Z.

    A workbook gives the `sheet` of that name, or the one with most of the `known` columns.
    """
    if isinstance(path, MemoryFile):
        return path.lines
    require_file(path)
    require_size(path, Path(path).stat().st_size)
    try:
        with Path(path).open("rb") as file:
            data = bounded(path, file)
    except OSError as error:
        raise InputError(f"{place(path)}: cannot be read ({error.strerror}). Check its permissions.") from None
    names = [*known, *map(plain_name, own_columns(path).values())]
    content = unpacked(path, data, names, wanted_rows(path).get("sheet", sheet))
    if not isinstance(content, bytes):
        return content
    text = content.decode(encoding_of(path, content), "backslashreplace").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{place(path)}: this is no text file. Save it as CSV, a workbook or Parquet.")
    if not text.strip():
        raise InputError(f"{place(path)}: the file is empty. Give one that holds data.")
    text = text.replace("\r\n", "\n") if "\r\r" not in text else text
    return (re.sub(r"\r+\n?", _line_ends, text) if "\r" in text else text).replace("\xa0", " ").split("\n")


def _line_ends(found: re.Match[str]) -> str:
    """Carriage returns before a line feed make one line end. Otherwise each is one."""
    return "\n" if found[0][-1] == "\n" else "\n" * len(found[0])


def encoding_of(path: PathLike, data: bytes) -> str:
    """A form of Unicode if the `data` is one, and otherwise the `code_page`."""
    if data.isascii() and b"\0" not in data:
        return "ascii"  # This spares most runs the library's start, which takes 0.07 s.
    import chardet

    found = chardet.detect(data, include_encodings=_UNICODE, no_match_encoding=None, max_bytes=len(data))
    if found["encoding"] or b"\0" in data:
        return found["encoding"] or "ascii"
    if (named := code_page.get()) is None:
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        cure = f"If names look wrong, give {spelled('--encoding')}, such as cp1250."
        warn(f"{place(path, line)}: not UTF-8, so the file is read as Windows-1252. {cure}")
        return "cp1252"
    try:
        data[:9].decode(named, errors="backslashreplace")
    except (LookupError, UnicodeError):
        raise InputError(f"{quoted(named)} is no encoding. Give one such as cp1250.") from None
    return named
