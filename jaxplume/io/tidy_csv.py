"""Results as CSV with one value in each row."""

from pathlib import Path

import numpy as np

from jaxplume.io.cells import text_cell
from jaxplume.io.fields import extreme_fields
from jaxplume.io.result import FORMAT_VERSION, Result, positions

_COLUMNS = "time,receptor,name,x,y,z,group,concentration,unit,hours_used,variable,format_version"


def write_tidy_csv(path: Path, result: Result) -> None:
    """A row for each period, receptor and group. Totals and extremes follow, with no group. A gap is an empty cell."""
    names, used = result.receptors.name or ("",) * len(result.receptors), result.periods.hours_used
    places = [
        f",{index},{text_cell(name)},{x:.12g},{y:.12g},{z:.12g},"
        for index, (name, x, y, z) in enumerate(zip(names, *positions(result.receptors), strict=True))
    ]
    grouped, whole = (
        [f"{place}{text_cell(group)}," for place in places for group in result.groups],
        [f"{place}," for place in places],
    )
    series = {"concentration": result.values} | {
        name: each.values for name, each in result.more.items() if each.axes[0] == "time"
    }
    times = result.periods.times or range(len(result.periods))
    with path.open("w", encoding="utf-8", newline="") as file:

        def write(time: object, starts: list[str], values: np.ndarray, end: str) -> None:
            digits, end = ".7g" if values.itemsize == 4 else ".15g", f",{end},{FORMAT_VERSION}\n"
            cells = (
                format(value, digits) if value == value else ""
                for value in np.broadcast_to(values.ravel(), len(starts)).tolist()
            )
            file.write("".join(f"{time}{start}{cell}{end}" for start, cell in zip(starts, cells, strict=True)))

        file.write(_COLUMNS + "\n")
        for name, values in series.items():
            for periods, block in result.blocks(values=values):
                for period, row in zip(periods, block, strict=True):
                    write(str(times[period]), grouped if row.ndim == 2 else whole, row, f"ug/m3,{used[period]},{name}")
        for field in extreme_fields(result):
            write("", whole, field.values, f"{'count' if field.unit == '1' else 'ug/m3'},{used.sum()},{field.name}")
