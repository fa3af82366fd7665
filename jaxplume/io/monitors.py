"""Hourly readings of monitors: `time,name,concentration`."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jaxplume.io.delimited import MICROGRAM_UNITS, read_table
from jaxplume.io.errors import PathLike, quoted
from jaxplume.io.text import read_lines
from jaxplume.io.times import read_times


class Readings(NamedTuple):
    """For each row, its time, its receptor's row, and its concentration [micrograms/m3] or NaN for a gap."""

    time: list[datetime]
    receptor: np.ndarray
    concentration: np.ndarray


def read_monitors(path: PathLike, receptors: Sequence[str]) -> Readings:
    """Each name must be that of exactly one of the `receptors`."""
    units = {"concentration": MICROGRAM_UNITS}
    table = read_table(path, read_lines(path), ("time", "name", "concentration"), (), units=units)
    times, names, values = read_times(table, "time"), table.text("name"), table.numbers("concentration", gap=np.nan)
    # Instruments read a little below zero in clean air.
    table.refuse(
        (values < -5) | (values == 9999), "concentration", "looks like a code for a gap. Leave the cell empty."
    )
    rows = {name: [row for row, own in enumerate(receptors) if own == name] for name in set(names)}
    seen: dict[object, int] = {}
    for row, (time, name) in enumerate(zip(times, names, strict=True)):
        if len(rows[name]) != 1:
            fault = f"{len(rows[name]) or 'no'} receptors are called {quoted(name)}"
            raise table.fault(row, "name", f"{fault}. Give each monitor one row among the receptors, with this name.")
        if (first := seen.setdefault((time, name), row)) != row:
            raise table.fault(row, None, f"this repeats the time and name of line {table.lines[first]}. Remove one.")
    return Readings(times, np.array([rows[name][0] for name in names]), values)
