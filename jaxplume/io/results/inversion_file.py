"""What `invert` found, read back from its Dataset, its NetCDF file or its CSV file."""

import os
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place, quoted, spelled
from jaxplume.io.results.csv_files import spreadsheet_text, write_long_csv
from jaxplume.io.results.joining import POLLUTANT, own_attributes, plain_pollutant
from jaxplume.io.results.layout import Layout, described, names
from jaxplume.io.results.result import FORMAT_VERSION
from jaxplume.io.results.verification import AXES, Verification, key_of
from jaxplume.io.text.columns import ReadOptions
from jaxplume.io.text.delimited import sheet_of
from jaxplume.io.text.lines import read_lines, require_file
from jaxplume.io.text.sheets import table_of

_SINGLE = ("background", "background_fitted", "through_no2")
_APPLIED = ("factor", "constant", "pollutant", *_SINGLE)
_AXES = AXES | {"pollutant": ("fitted_for",)} | dict.fromkeys(_SINGLE, ())
_NEEDED = ("variable", "group", "value")
_OTHERS = ("parameter", "fitted_for", "monitor", *AXES["correlation"], POLLUTANT, "unit", "format_version")
_OF_SEVERAL = "is one of several"
_CURE = "Give a .nc or .csv result of invert."

_Row = tuple[str, str, float, str]
"""A variable, its label, its value, and where that stands."""


class Inversion(NamedTuple):
    """What a run takes from a result of `invert`. `where` names that in messages.

    Attributes:
        factors: The factor of each group that has one.
        constants, held: The constants that were fitted, and as far as the file says, the others.
        background: The background [micrograms/m3], or None if it was given and not fitted.
        pollutant: What the sources of the fit emit, if it says so.
        background_fitted: Whether the fit has a background of its own, even if a job does not take it.
    """

    where: str
    factors: dict[str, float]
    constants: dict[str, float]
    held: dict[str, float]
    background: float | None
    through_no2: bool
    pollutant: str | None
    background_fitted: bool
    verification: Verification


def write_inversion_csv(path: Path, layout: Layout) -> None:
    """Write a result of `invert`, without its single readings. CSV has no attributes, so the pollutant labels a row."""
    variables = {name: variable for name, variable in layout.variables.items() if "reading" not in variable.axes}
    if "pollutant" in layout.attributes:
        variables["fitted_for"] = names("fitted_for", [layout.attributes["pollutant"]], "pollutant")
        variables["pollutant"] = described(("fitted_for",), np.ones(1), "1 for the pollutant of the fit")
    write_long_csv(path, Layout({}, variables))


def read_inversion(given: Any, pollutant: str | None = None) -> Inversion:
    """The `given` result or its file. One of the first release always fitted an inert pollutant's background.

    From a result of several pollutants, this takes the fit of this `pollutant`.
    """
    is_path = isinstance(given, str | os.PathLike)
    where = place(given) if is_path else "inversion"
    if is_path and Path(given).suffix.lower() != ".nc":
        rows, attributes = _from_csv(given, pollutant)
    else:
        rows, attributes = _from_dataset(_of_one(_opened(given) if is_path else given, pollutant, where), where)
    if attributes.get("format_version", 1) > FORMAT_VERSION:
        raise InputError(f"{where}: a newer jaxplume made this. Install that.")
    found: dict[str, dict[str, float]] = {name: {} for name in _AXES}
    for name, label, value, at in rows:
        if label in found[name]:
            raise InputError(f"{at}: {name} {quoted(label)} is given twice. Remove one.")
        if name == "constant" and np.isnan(value) and attributes.get(_OF_SEVERAL):
            continue  # Only another pollutant has fitted it.
        unseen = name == "factor" and np.isnan(value)
        if name in _APPLIED and not (unseen or 0 < value < 1e20 or (value == 0 and name != "constant")):
            raise InputError(f"{at}: {name} is {value:g}. Give a positive number.")
        found[name][label] = value
    if not found["factor"] or not found["background"]:
        raise InputError(f"{where}: found no factor and background. {_CURE}")
    background, fitted, through_no2 = (next(iter(found[name].values()), None) for name in _SINGLE)
    factors = {group: value for group, value in found["factor"].items() if value == value}
    held = {
        name.removeprefix("constant_"): number for name, number in attributes.items() if name.startswith("constant_")
    }
    held = {name: value for name, value in held.items() if name not in found["constant"]}
    background = None if fitted == 0 else background
    pollutant = next(iter(found["pollutant"]), attributes.get("pollutant"))
    constants = found["constant"]
    return Inversion(
        where, factors, constants, held, background, bool(through_no2), pollutant, fitted != 0, Verification(found)
    )


def _chosen(fitted: list[str], pollutant: str | None, where: str) -> str:
    """Which of the `fitted` pollutants is the job's."""
    for name in fitted:
        if plain_pollutant(name) == plain_pollutant(pollutant or ""):
            return name
    cure = f"Give {spelled('--pollutant')} one of those names, or give another fit."
    raise InputError(f"{where}: this has fits for {', '.join(map(quoted, fitted))}, and none for this job. {cure}")


def _of_one(result: Any, pollutant: str | None, where: str) -> Any:
    if POLLUTANT not in getattr(result, "dims", ()):
        return result
    fitted = [str(name) for name in result[POLLUTANT].values]
    name = _chosen(fitted, pollutant, where)
    own = result.isel({POLLUTANT: fitted.index(name)}, drop=True)
    own.attrs = own_attributes(result.attrs, fitted, name) | {_OF_SEVERAL: True}
    return own


def _opened(path: PathLike) -> Any:
    import xarray

    require_file(path)
    try:
        with xarray.open_dataset(path, engine="h5netcdf") as whole:
            return whole[[name for name in _AXES if name in whole]].load()
    except (OSError, ValueError):
        raise InputError(f"{place(path)}: this is no NetCDF file, or it is damaged. {_CURE}") from None


def _from_dataset(result: Any, where: str) -> tuple[list[_Row], dict[str, Any]]:
    if not hasattr(result, "data_vars"):
        raise InputError(f"{where} is a {type(result).__name__}. Give the Dataset of invert(), or its path.")
    rows = []
    for name in (name for name in _AXES if name in result):
        if result[name].dims != _AXES[name]:
            raise InputError(f"{where}: {name} has the axes {result[name].dims}. {_CURE}")
        labels = map(key_of, product(*(map(str, result[axis].values) for axis in _AXES[name])))
        rows += [
            (name, label, float(value), where) for label, value in zip(labels, result[name].values.flat, strict=True)
        ]
    return rows, result.attrs


def _as_given(label: str) -> str:
    """Without the apostrophe that kept a spreadsheet from running it."""
    return label[1:] if label and spreadsheet_text(label[1:]) == label else label


def _from_csv(path: PathLike, pollutant: str | None) -> tuple[list[_Row], dict[str, Any]]:
    sheet = sheet_of(path, read_lines(path, _NEEDED), [*_NEEDED, *_OTHERS], ReadOptions())
    # Each row names its own unit, which a table would take for that of a whole column.
    sheet = sheet._replace(headings=["" if name.lower() == "unit" else name for name in sheet.headings])
    table = table_of(sheet, _NEEDED, _OTHERS, ReadOptions())
    attributes = {"format_version": table.as_written("format_version", 1.0).max()}
    if fitted := [name for name in dict.fromkeys(table.cells(POLLUTANT)) if name]:
        attributes |= {POLLUTANT: _chosen(fitted, pollutant, place(path)), _OF_SEVERAL: True}
        table = table.take(np.flatnonzero(np.array(table.cells(POLLUTANT)) == attributes[POLLUTANT]))
    cells = {axis: table.cells(axis) for axes in _AXES.values() for axis in axes}
    rows = []
    for row, (name, value) in enumerate(zip(table.cells("variable"), table.as_written("value", np.nan), strict=True)):
        if (name := name.lower()) in _AXES:
            label = key_of([_as_given(cells[axis][row]) for axis in _AXES[name]])
            rows.append((name, label, float(value), table.where(row, "value")))
    return rows, attributes
