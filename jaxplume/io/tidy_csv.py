"""Results as CSV with one concentration in each row."""

from pathlib import Path

from jaxplume.io.cells import text_cell
from jaxplume.io.result import FORMAT_VERSION, Result, positions

_COLUMNS = "time,receptor,name,x,y,z,group,concentration,unit,hours_used,format_version"


def write_tidy_csv(path: Path, result: Result) -> None:
    """A row for each period, receptor and group. A period with no usable hour has an empty concentration."""
    names = result.receptors.name or ("",) * len(result.receptors)
    places = [
        f",{index},{text_cell(name)},{x:.12g},{y:.12g},{z:.12g},{text_cell(group)},"
        for index, (name, x, y, z) in enumerate(zip(names, *positions(result.receptors), strict=True))
        for group in result.groups
    ]
    times = result.periods.times or range(len(result.periods))
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(_COLUMNS + "\n")
        for periods, values in result.blocks():
            digits = ".7g" if values.itemsize == 4 else ".15g"
            for period, row in zip(periods, values, strict=True):
                time, used = str(times[period]), result.periods.hours_used[period]
                end = f",ug/m3,{used},{FORMAT_VERSION}\n"
                cells = (format(value, digits) if used else "" for value in row.ravel().tolist())
                file.write("".join(time + where + cell + end for where, cell in zip(places, cells, strict=True)))
