"""Results as a table with a row for each receptor and time, and a column for each variable."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxplume.io.results.csv_files import spreadsheet_text
from jaxplume.io.results.layout import Layout, Variable
from jaxplume.io.results.result import FORMAT_VERSION

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 2**18
"""So many rows are in memory at a time."""


def write_wide_csv(path: Path, layout: Layout) -> None:
    """Write the table as CSV. Users' text stays text in a spreadsheet, and a gap is an empty cell."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        for index, frame in enumerate(_frames(layout, spreadsheet_text)):
            frame.to_csv(file, index=False, header=not index, lineterminator="\n", date_format="%Y-%m-%d %H:%M:%S")


def write_parquet(path: Path, layout: Layout) -> None:
    """Write the table as Parquet, with the attributes as its metadata."""
    import pyarrow
    import pyarrow.parquet

    tables = (pyarrow.Table.from_pandas(frame, preserve_index=False) for frame in _frames(layout, str))
    first = next(tables)
    about = {name: str(value) for name, value in layout.attributes.items()}
    with path.open("wb") as file, pyarrow.parquet.ParquetWriter(file, first.schema.with_metadata(about)) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _frames(layout: Layout, text: Callable[[str], str]) -> Iterator["pd.DataFrame"]:
    """The table in pieces. Its rows go by the axes of `concentration`, and other axes label the columns."""
    import pandas as pd

    variables = layout.variables
    main = layout.variables["concentration"]
    sizes = {axis: size for axis, size in zip(main.axes, main.values.shape, strict=True) if axis != "group"}
    first, count = next(iter(sizes.items()))
    labels = [
        *sizes,
        *main.attributes["coordinates"].split(),
        *(name for name, variable in variables.items() if variable.is_carried),
    ]
    chosen = {}
    for name in dict.fromkeys([*labels, *variables]):
        axes, values, attributes = variables[name]
        if {*axes} & {*sizes} and {*axes} - {*sizes} <= {*variables} - {"member"}:
            chosen[name] = Variable(
                axes, np.vectorize(text, [object])(values) if values.dtype == object else values, attributes
            )
    step = max(_ROWS_AT_ONCE * count // math.prod(sizes.values()), 1)
    for start in range(0, count, step):
        shape = sizes | {first: min(step, count - start)}
        columns = dict[str, np.ndarray]()
        for name, variable in chosen.items():
            values = variable.values[start : start + step] if variable.axes[0] == first else variable.values[:]
            if first in variable.axes[1:]:
                values = values.take(range(start, start + shape[first]), variable.axes.index(first))
            columns |= _columns(name, variable._replace(values=values), shape, layout)
        named = {name: text(layout.attributes[name]) for name in ("pollutant",) if name in layout.attributes}
        yield pd.DataFrame(
            {text(name): cells for name, cells in columns.items()} | named | {"format_version": FORMAT_VERSION}
        )


def _columns(name: str, variable: Variable, shape: dict[str, int], layout: Layout) -> dict[str, np.ndarray]:
    axes, values, attributes = variable
    labels = layout.variables
    if "calendar" in attributes:
        since = np.datetime64(attributes["units"].removeprefix("seconds since ").replace(" ", "T"))
        values = since + np.asarray(values).astype("timedelta64[s]")
    others = [axis for axis in axes if axis not in shape]
    values = values.transpose([axes.index(axis) for axis in (*others, *shape) if axis in axes])
    values = values.reshape(-1, *(size if axis in axes else 1 for axis, size in shape.items()))
    words = product(
        *([each if isinstance(each, str) else f"{each:g}" for each in labels[axis].values] for axis in others)
    )
    found = {"_".join([name, *combination]): part for combination, part in zip(words, values, strict=True)}
    if name == "concentration" and others and "groups_add_up" not in layout.attributes:
        found = {name: values.sum(axis=0)} | (found if len(values) > 1 else {})
    return {key: np.broadcast_to(part, tuple(shape.values())).ravel() for key, part in found.items()}
