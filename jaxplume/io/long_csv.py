"""Any result as CSV with one value in each row."""

from itertools import product
from pathlib import Path

import numpy as np

from jaxplume.io.cells import text_cell
from jaxplume.io.layout import Layout
from jaxplume.io.result import FORMAT_VERSION


def write_long_csv(path: Path, layout: Layout) -> None:
    """The columns are `variable`, one for each label, `value` and `unit`. Labels that do not apply are empty."""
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
        for name, (own, values, attributes) in variables.items():
            if name in (*axes, *linked, "crs"):
                continue
            places = (f"{{{own.index(axis)}}}" if axis in own else "," * (len(columns[axis]) - 1) for axis in axes)
            start, end = f"{name},{','.join(places)},", f",{attributes.get('units', '')},{FORMAT_VERSION}\n"
            cells = product(*(labels[axis] for axis in own))
            for _, block in variables[name].blocks() if own else [(None, values)]:
                file.writelines(start.format(*next(cells)) + _cell(value) + end for value in block.ravel())


def _cell(value: object) -> str:
    if isinstance(value, str):
        return text_cell(value)
    return "" if value != value else format(value, ".7g" if isinstance(value, np.float32) else ".12g")
