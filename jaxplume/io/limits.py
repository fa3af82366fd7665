"""Sizes far above real use. What is larger is refused at once, since it can only be a mistake."""

import os
import shutil
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from jaxplume.io.errors import InputError, PathLike, place

MOST_ROWS = 5_000_000
"""The most sources or receptors in a file, and the most rows in any table."""

MOST_RECEPTORS = 2**24
"""A grid may have more receptors than a table."""

MOST_BYTES = 10**9
"""The largest table, packed or unpacked. It is held in memory several times over while it is read."""

MOST_LINES = 4 * MOST_ROWS
"""The most lines in one text file, with its empty ones."""


def require_count(count: float, noun: str, where: str, cure: str) -> None:
    """Refuse more than `MOST_ROWS`, or than `MOST_RECEPTORS` of those."""
    if not count <= (most := MOST_RECEPTORS if noun == "receptors" else MOST_ROWS):
        raise InputError(f"{where}: that makes {count:,.0f} {noun}, and the limit is {most:,}. {cure}")


def require_rows(path: PathLike, lines: Sequence[str], above: int) -> None:
    """Refuse too many `lines` below the first ones, before they are parsed."""
    if len(lines) > MOST_ROWS:
        require_count(sum(map(bool, islice(lines, above, None))), "rows", place(path), "Split the job.")


def require_room(size: int, folder: Path | None) -> None:
    """Refuse a result of this `size` [bytes] that cannot fit in the `folder`, or with none, in memory."""
    if folder is not None:
        room = shutil.disk_usage(folder).free
        where = "the output's disk has"
    elif hasattr(os, "sysconf"):
        room = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        where = "the memory holds"
    else:
        return
    if size > room:
        raise InputError(
            f"The result needs {size / 1e9:,.1f} GB, and {where} {room / 1e9:,.1f} GB. "
            "Ask for daily or period means, or for fewer receptors, groups or members."
        )
