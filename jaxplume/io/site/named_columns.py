"""Sources and receptors from named columns: those of plain CSV, or the attributes of a GIS layer."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place
from jaxplume.io.site.frames import system
from jaxplume.io.site.gis_layer import GEOMETRY_Z, read_layer
from jaxplume.io.site.positions import for_degrees
from jaxplume.io.site.records import emission_columns, points_from, receptors_from, roads_from
from jaxplume.io.text.columns import ReadOptions
from jaxplume.io.text.delimited import column_names, read_table
from jaxplume.io.text.table import Table
from jaxplume.physics.site import Points, Receptors, Roads

ENDS = ("x1", "y1", "x2", "y2")
ANGLES = {"x": ("longitude", "lon", "long", "lng"), "y": ("latitude", "lat")}
_STACK = ("sigma_z0", "exit_temperature", "exit_velocity", "diameter", "elevation")
_RECEPTOR = ("name", "elevation")


def read_csv_roads(path: PathLike, lines: Sequence[str], reading: ReadOptions) -> Roads:
    """Links. One whose `height2` is empty is level."""
    required = (*ENDS, "height", "sigma_z0", *emission_columns(reading))
    table = read_table(path, lines, required, ("group", "width", "height2"), reading=reading)
    x1, y1, x2, y2 = map(table.numbers, ENDS)
    return _roads(table, np.array([x1, x2]), np.array([y1, y2]), table.amounts("height2", gap=np.nan), reading)


def read_csv_points(path: PathLike, lines: Sequence[str], reading: ReadOptions) -> Points:
    """Point releases, or stacks."""
    required, reading = ("x", "y", "height", *emission_columns(reading)), _with_angles(path, lines, reading)
    table = read_table(path, lines, required, ("group", *_STACK), reading=reading)
    return points_from(table, table.numbers("x"), table.numbers("y"), reading)


def read_csv_receptors(path: PathLike, lines: Sequence[str], reading: ReadOptions) -> Receptors:
    """Receptors, with names if the file has them."""
    table = read_table(path, lines, ("x", "y", "z"), _RECEPTOR, reading=_with_angles(path, lines, reading))
    return receptors_from(table, table.numbers("x"), table.numbers("y"), reading)


def read_layer_sources(path: PathLike, reading: ReadOptions) -> Roads | Points:
    """Each straight part of a line is a link, with the attributes of its feature."""
    layer = read_layer(path, reading)
    (x, y, z), reading, emission = layer.ends, replace(reading, crs=layer.crs), emission_columns(reading)
    if not layer.has_lines:
        if len(set(layer.feature)) < len(layer.feature):
            raise InputError(
                f"{place(path)}: a source has several points, and one emission. Split it into single parts."
            )
        return points_from(layer.table(("height", *emission), ("group", *_STACK), reading), x[0], y[0], reading)
    table = layer.table(("height", "sigma_z0", *emission), ("group", "width"), reading)
    height2 = z[1] if reading.columns.get("height") == GEOMETRY_Z else np.full(len(table), np.nan)
    if len(below := np.flatnonzero(height2 < 0)):
        raise table.fault(below[0], "height", "the line ends below the ground. Give heights of 0 or more.")
    return _roads(table, x, y, height2, reading)


def read_layer_receptors(path: PathLike, reading: ReadOptions) -> Receptors:
    """Each point of a feature is a receptor."""
    layer = read_layer(path, reading)
    if layer.has_lines:
        raise InputError(f"{place(path)}: this layer has lines. Give one of points for the receptors.")
    table = layer.table(("z",), _RECEPTOR, reading)
    return receptors_from(table, layer.ends[0, 0], layer.ends[1, 0], replace(reading, crs=layer.crs))


def _roads(table: Table, x: np.ndarray, y: np.ndarray, height2: np.ndarray, reading: ReadOptions) -> Roads:
    height, width = table.amounts("height"), table.amounts("width") if "width" in table else np.zeros(len(table))
    return roads_from(table, x, y, (height, np.where(np.isnan(height2), height, height2)), width, reading)


def _with_angles(path: PathLike, lines: Sequence[str], reading: ReadOptions) -> ReadOptions:
    """Columns of longitude and latitude stand for x and y, if the system is in degrees or there are no others."""
    names = column_names(lines, ["x", "y", *ANGLES["x"], *ANGLES["y"]])
    found = {axis: name for axis, spellings in ANGLES.items() for name in spellings if name in names}
    if len(found) < 2 or {"x", "y"} & {*reading.columns}:
        return reading
    if reading.crs is not None and system(reading.crs).is_geographic:
        return replace(reading, columns={**reading.columns, **found})
    if "x" in names:
        return reading
    raise InputError(f"{place(path)}: longitude and latitude are in degrees. Give {for_degrees()}.")
