"""Hourly readings of monitors: `time,name,concentration`."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jaxplume.io.clocks import hourly_table, rows_by_time
from jaxplume.io.delimited import MICROGRAM_UNITS
from jaxplume.io.errors import PathLike, quoted
from jaxplume.io.table import Table
from jaxplume.io.text import read_lines
from jaxplume.physics.stamps import Clock


class Readings(NamedTuple):
    """For each row, its time, its receptor's row, and its concentration [micrograms/m3] or NaN for a gap."""

    time: list[datetime]
    receptor: np.ndarray
    concentration: np.ndarray


def read_monitors(path: PathLike, receptors: Sequence[str], clock: Clock | None) -> Readings:
    """Each name must be that of exactly one of the `receptors`."""
    table = hourly_table(
        path, read_lines(path), ("name", "concentration"), (), units={"concentration": MICROGRAM_UNITS}
    )
    names, values = table.text("name"), measured(table, "concentration")
    rows = {name: [row for row, own in enumerate(receptors) if own == name] for name in dict.fromkeys(names)}
    for name in (name for name, found in rows.items() if len(found) != 1):
        fault = f"{len(rows[name]) or 'no'} receptors are called {quoted(name)}"
        raise table.fault(
            names.index(name), "name", f"{fault}. Give each monitor one row among the receptors, with this name."
        )
    times = [time for time, _ in rows_by_time(table, clock, names)]
    return Readings(times, np.array([rows[name][0] for name in names]), values)


def measured(table: Table, column: str) -> np.ndarray:
    """Concentrations, with NaN for gaps. Instruments read a little below zero in clean air."""
    values = table.numbers(column, gap=np.nan)
    table.refuse((values < -5) | (values == 9999), column, "looks like a code for a gap. Leave the cell empty.")
    return values
