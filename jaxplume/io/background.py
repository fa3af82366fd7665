"""The background [micrograms/m3]: constant, or a table with a row for each hour."""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from jaxplume.io.clocks import hourly_table, rows_by_time
from jaxplume.io.delimited import MICROGRAM_UNITS
from jaxplume.io.errors import InputError, PathLike, place
from jaxplume.io.monitors import measured
from jaxplume.io.text import read_lines
from jaxplume.physics.stamps import Clock

Background: TypeAlias = float | Mapping[str, float] | PathLike


def read_background(
    given: Background, species: Sequence[str], ends: Sequence[datetime] | None, count: int, clock: Clock | None
) -> dict[str, np.ndarray]:
    """Each of the `species` in `count` periods with these `ends`, with NaN for gaps."""
    if not isinstance(given, str | os.PathLike):
        values: Any = dict.fromkeys(species[:1], given) if isinstance(given, Real) else given
        if not isinstance(values, Mapping) or {*values} != {*species}:
            form = ",".join(f"{name}=NUMBER" for name in species) if len(species) > 1 else "one number"
            raise InputError(f"This job needs a background of {', '.join(species)}. Give {form} in ug/m3, or a file.")
        if not all(0 <= value < 1e20 for value in values.values()) or values.get("no2", 0) > values.get("nox", np.inf):
            raise InputError("Give a background of 0 or more, with no more NO2 than NOx.")
        return {name: np.full(count, float(values[name])) for name in species}
    if ends is None:
        raise InputError(f"{place(given)}: an hourly background needs weather with times. Read it with read_met().")
    table = hourly_table(given, read_lines(given), species, (), units=dict.fromkeys(species, MICROGRAM_UNITS))
    columns, rows = {name: np.append(measured(table, name), np.nan) for name in species}, rows_by_time(table, clock)
    picked = [rows.get((end, None), -1) for end in ends]
    return {name: column[picked] for name, column in columns.items()}
