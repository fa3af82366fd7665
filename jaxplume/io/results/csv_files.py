"""Results as CSV with one value in each row. Users' text stays text in a spreadsheet."""

import re
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import TextIO

import numpy as np

from jaxplume.io.results.fields import extreme_fields
from jaxplume.io.results.layout import Layout
from jaxplume.io.results.result import FORMAT_VERSION, Result, positions
from jaxplume.io.text.numbers import is_number


def spreadsheet_text(text: str) -> str:
    """`text`, with an apostrophe before it if a spreadsheet would run it as a formula."""
    return "'" + text if re.match(r"\s*[=+\-@]|[\t\r]", text) and not is_number(text) else text


def text_cell(text: str) -> str:
    """`spreadsheet_text`, in quotes if it needs them."""
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


_COLUMNS = "time,receptor,name,x,y,z,group,concentration,unit,hours_used,variable,format_version"


def write_tidy_csv(path: Path, results: Mapping[str, Result]) -> None:
    """Write the result of each pollutant. If there are several, a first column names them."""
    are_several = len(results) > 1
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(f"pollutant,{_COLUMNS}\n" if are_several else f"{_COLUMNS}\n")
        for name, result in results.items():
            _write_rows(file, result, f"{text_cell(name)}," if are_several else "")


def _write_rows(file: TextIO, result: Result, lead: str) -> None:
    """Write a row for each period, receptor and group. Totals and extremes follow. A gap is an empty cell."""
    names = result.receptors.name or ("",) * len(result.receptors)
    used = result.periods.hours_used
    places = [
        f",{index},{text_cell(name)},{x:.12g},{y:.12g},{z:.12g},"
        for index, (name, x, y, z) in enumerate(zip(names, *positions(result.receptors), strict=True))
    ]
    grouped = [f"{place}{text_cell(group)}," for place in places for group in result.groups]
    whole = [f"{place}," for place in places]
    series = {"concentration": result.values} | {
        name: each.values for name, each in result.more.items() if each.axes[0] == "time"
    }
    times = result.periods.times or range(len(result.periods))

    def write(time: object, starts: list[str], values: np.ndarray, unit: str, hours: np.ndarray, name: str) -> None:
        digits = ".7g" if values.itemsize == 4 else ".15g"
        ends = [f",{unit},{count},{name},{FORMAT_VERSION}\n" for count in np.ravel(hours).tolist()]
        ends = [end for end in ends for _ in range(len(starts) // len(ends))]
        cells = (
            format(value, digits) if value == value else ""
            for value in np.broadcast_to(values.ravel(), len(starts)).tolist()
        )
        file.write(
            "".join(f"{lead}{time}{start}{cell}{end}" for start, cell, end in zip(starts, cells, ends, strict=True))
        )

    for name, values in series.items():
        for periods, block in result.blocks(values=values):
            for period, row in zip(periods, block, strict=True):
                write(str(times[period]), grouped if row.ndim == 2 else whole, row, "ug/m3", used[period], name)
    for field in extreme_fields(result):
        write("", whole, field.values, "count" if field.unit == "1" else "ug/m3", used.sum(), field.name)


def write_long_csv(path: Path, layout: Layout) -> None:
    """Write the columns `variable`, one for each label, `value` and `unit`. Labels that do not apply are empty."""
    variables = layout.variables
    axes = [name for name, variable in variables.items() if variable.axes == (name,)]
    linked = dict.fromkeys(" ".join(v.attributes.get("coordinates", "") for v in variables.values()).split())
    columns = {axis: [axis, *(name for name in linked if variables[name].axes == (axis,))] for axis in axes}
    labels = {
        axis: [",".join(map(_cell, row)) for row in zip(*(variables[name].values for name in names), strict=True)]
        for axis, names in columns.items()
    }
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(f"variable,{','.join(','.join(names) for names in columns.values())},value,unit,format_version\n")
        for name, (its_axes, values, attributes) in variables.items():
            if name in (*axes, *linked, "crs") or variables[name].is_carried:
                continue
            if not {*its_axes} <= {*axes}:  # The bounds of means have an axis with no labels.
                continue
            places = (
                f"{{{its_axes.index(axis)}}}" if axis in its_axes else "," * (len(columns[axis]) - 1) for axis in axes
            )
            start = f"{name},{','.join(places)},"
            end = f",{text_cell(attributes.get('units', ''))},{FORMAT_VERSION}\n"
            cells = product(*(labels[axis] for axis in its_axes))
            for _, block in variables[name].blocks() if its_axes else [(None, values)]:
                file.writelines(start.format(*next(cells)) + _cell(value) + end for value in block.ravel())


def _cell(value: object) -> str:
    if isinstance(value, str):
        return text_cell(value)
    return "" if value != value else format(value, ".7g" if isinstance(value, np.float32) else ".12g")
