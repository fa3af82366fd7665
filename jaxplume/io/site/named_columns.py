"""Sources and receptors from named columns: those of a table, or the attributes of a GIS layer."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxplume.io.cells import cells_of
from jaxplume.io.errors import InputError, PathLike, from_extra, place, warn
from jaxplume.io.site.carried import DATES, carried
from jaxplume.io.site.emissions import emission_columns, rows_with_emission
from jaxplume.io.site.frames import Frame, system
from jaxplume.io.site.gis_files import Layer
from jaxplume.io.site.joining import joined
from jaxplume.io.site.positions import for_degrees, position
from jaxplume.io.site.records import areas_from, points_from, receptors_from, roads_from
from jaxplume.io.site.shapes import ShapeParts, taken_apart
from jaxplume.io.site.vehicles import CLASS_COLUMNS, by_class
from jaxplume.io.text.columns import ReadOptions, listing, plain_name
from jaxplume.io.text.delimited import sheet_of
from jaxplume.io.text.sheets import Sheet, chosen_rows, position_of, readable, table_of
from jaxplume.io.text.table import Table
from jaxplume.physics.site import CITY, EXITS, OBSTACLES, Points, Receptors, Roads

ENDS = ("x1", "y1", "x2", "y2")
ANGLES = {"x": ("longitude", "lon", "long", "lng"), "y": ("latitude", "lat")}
POSITION = ("x", "y", *ANGLES["x"], *ANGLES["y"])
SHAPE = ("geometry", "wkt", "geom", "the_geom")
GEOMETRY_Z = "geometry_z"
"""This name stands for a column that holds the third coordinate."""

_SYSTEM = re.compile(r"(?i)^SRID=([0-9]+); *")
_SHAPE = re.compile(r"(?i)(SRID=[0-9]+; *)?(MULTI)?(LINESTRING|POINT|POLYGON)[ ZM]*\(")
_AREA = ("sigma_z0", "elevation", "flat", *CITY, "decay_rate")
_STACK = (*_AREA, *EXITS, "sigma_y0")
_CLASSES = ("light vehicles", "heavy vehicles")
_RECEPTOR = ("name", "elevation", "hill_height")
SOURCE_COLUMNS = (
    *ENDS,
    "height",
    "emission",
    *_STACK,
    *POSITION,
    *SHAPE,
    "group",
    "height2",
    "width",
    "traffic",
    *OBSTACLES[:-2],
)
RECEPTOR_COLUMNS = ("name", "x", "y", "z", "elevation", *POSITION[2:], *SHAPE)


def read_table_sources(path: PathLike, lines: Sequence[str], reading: ReadOptions) -> Roads | Points:
    """Links by their ends, points by their places, or either by their shapes. An empty `height2` means a level link."""
    sheet = sheet_of(path, lines, (*SOURCE_COLUMNS, "emission_factor", *CLASS_COLUMNS), reading)
    reading = _with_shapes(sheet, reading)
    if "geometry" in reading.columns:
        return read_layer_sources(_as_layer(sheet, reading), reading)
    if classes := by_class(sheet, reading, SOURCE_COLUMNS):
        return joined(_CLASSES, [_table_sources(*of_class) for of_class in classes])
    return _table_sources(sheet, reading)


def _table_sources(sheet: Sheet, reading: ReadOptions) -> Roads | Points:
    given = {*sheet.names, *reading.columns}
    emission = emission_columns(reading)
    if given & {*POSITION} and not given & {"x1", "x2"}:
        table = table_of(sheet, ("x", "y", "height", *emission), ("group", *_STACK), _with_angles(sheet, reading))
        table = table.take(rows_with_emission(table, reading))
        return points_from(table, position(table, "x", reading.crs), position(table, "y", reading.crs), reading)
    table = table_of(
        sheet, (*ENDS, "height", "sigma_z0", *emission), ("group", "width", "height2", *OBSTACLES), reading
    )
    table = table.take(rows_with_emission(table, reading))
    x1, y1, x2, y2 = (position(table, name, reading.crs) for name in ENDS)
    return _roads(table, np.array([x1, x2]), np.array([y1, y2]), table.amounts("height2", gap=np.nan), reading)


def read_table_receptors(path: PathLike, lines: Sequence[str], reading: ReadOptions) -> Receptors:
    """Receptors, with names if the file has them."""
    sheet = sheet_of(path, lines, RECEPTOR_COLUMNS, reading)
    reading = _with_shapes(sheet, reading)
    if "geometry" in reading.columns:
        return read_layer_receptors(_as_layer(sheet, reading), reading)
    table = table_of(sheet._replace(quiet=True), ("x", "y", "z"), _RECEPTOR, _undated(_with_angles(sheet, reading)))
    found = receptors_from(table, position(table, "x", reading.crs), position(table, "y", reading.crs), reading)
    return _with_columns(found, sheet, table, reading)


def _undated(reading: ReadOptions) -> ReadOptions:
    return replace(reading, columns={name: heading for name, heading in reading.columns.items() if name not in DATES})


def _with_columns(receptors: Receptors, sheet: Sheet, table: Table, reading: ReadOptions) -> Receptors:
    dates = {name: heading for name, heading in reading.columns.items() if name in DATES}
    shape = reading.columns.get("geometry", "")
    return receptors.replace(columns=carried(sheet, table, (*SHAPE, plain_name(shape)), dates))


def read_layer_sources(layer: Layer, reading: ReadOptions) -> Roads | Points:
    """The sources of a layer. Each straight part of a line is a link, and a feature's polygons are one area."""
    if classes := by_class(layer.sheet, reading, SOURCE_COLUMNS):
        return joined(_CLASSES, [_layer_sources(layer._replace(sheet=sheet), each) for sheet, each in classes])
    return _layer_sources(layer, reading)


def _layer_sources(layer: Layer, reading: ReadOptions) -> Roads | Points:
    parts = _parts(layer)
    reading = replace(reading, crs=layer.crs)
    emission = emission_columns(reading)
    if parts.are_lines:
        table = _attributes(layer, parts, ("height", "sigma_z0", *emission), ("group", "width", *OBSTACLES), reading)
    elif parts.rings:
        table = _attributes(layer, parts, ("height", *emission), ("group", *_AREA), reading)
    elif len(set(parts.rows)) < len(parts.rows):
        raise InputError(
            f"{place(layer.sheet.path)}: a source has several points, and one emission. Split it into single parts."
        )
    else:
        table = _attributes(layer, parts, ("height", *emission), ("group", *_STACK), reading)
    kept = rows_with_emission(table, reading)
    x, y, z = parts.ends[:, :, kept]
    table = table.take(kept)
    if parts.rings:
        return areas_from(table, [parts.rings[row] for row in kept], reading)
    if not parts.are_lines:
        return points_from(table, x[0], y[0], reading)
    height2 = z[1] if reading.columns.get("height") == GEOMETRY_Z else np.full(len(table), np.nan)
    if len(below := np.flatnonzero(height2 < 0)):
        raise table.fault(below[0], "height", "the line ends below the ground. Give heights of 0 or more.")
    return _roads(table, x, y, height2, reading)


def read_layer_receptors(layer: Layer, reading: ReadOptions) -> Receptors:
    """The receptors of a layer, which has one at each point of a feature."""
    if (parts := _parts(layer)).are_lines or parts.rings:
        kind = "polygons" if parts.rings else "lines"
        raise InputError(f"{place(layer.sheet.path)}: this layer has {kind}. Give one of points for the receptors.")
    table = _attributes(layer, parts, ("z",), _RECEPTOR, _undated(reading))
    found = receptors_from(table, parts.ends[0, 0], parts.ends[1, 0], replace(reading, crs=layer.crs))
    return _with_columns(found, layer.sheet, table, reading)


def _with_shapes(sheet: Sheet, reading: ReadOptions) -> ReadOptions:
    """The `reading` with a column of well-known text as its geometry, unless coordinates stand beside it."""
    names = sheet.names
    if "geometry" in reading.columns or {"x", "x1", *ANGLES["x"]} & {*names, *reading.columns}:
        return reading
    found = [name for name in SHAPE if name in names][:1]
    if not found:
        cells = readable(sheet, [index for index, name in enumerate(names) if name])
        found = [sheet.headings[index] for index, column in cells.items() if any(map(_SHAPE.match, column[:9]))]
    return replace(reading, columns={**reading.columns, "geometry": found[0]}) if len(found) == 1 else reading


def _as_layer(sheet: Sheet, reading: ReadOptions) -> Layer:
    """A table with shapes as a layer. PostGIS puts the number of the coordinate system before each shape."""
    position = position_of(sheet, reading.columns["geometry"])
    cells = sheet.load([position])[1][position]
    systems = {found[1] for cell in cells if (found := _SYSTEM.match(cell))} - {"0"}
    if len(systems) > 1:
        raise InputError(f"{place(sheet.path)}: its shapes have the SRIDs {listing(sorted(systems))}. Give all one.")
    shapely = from_extra("shapely", "gis", f"Reading the shapes of {place(sheet.path)}")
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkt(np.array([_SYSTEM.sub("", cell) for cell in cells], object), on_invalid="ignore")
    return Layer(sheet._replace(quiet=True), shapes, f"EPSG:{systems.pop()}" if systems else reading.crs)


def _parts(layer: Layer) -> ShapeParts:
    """The points or links of the features that the user has chosen."""
    sheet = layer.sheet
    rows, lines = chosen_rows(sheet)
    return taken_apart(layer.shapes[rows], Table(sheet.path, lines, {}, is_layer=not sheet.line).take(rows))


def _attributes(
    layer: Layer, parts: ShapeParts, required: Sequence[str], optional: Sequence[str], reading: ReadOptions
) -> Table:
    """A row for each point or link. Any `GEOMETRY_Z` is that of its first end."""
    where = place(layer.sheet.path)
    heights = [name for name, heading in reading.columns.items() if heading == GEOMETRY_Z]
    if heights and (np.isnan(parts.ends[2]).any() or (layer.crs and Frame(layer.crs, (0, 0)).unit not in (None, 1))):
        raise InputError(f"{where}: {GEOMETRY_Z} needs a third coordinate in metres. Give heights in a column.")
    if not heights and np.nan_to_num(parts.ends[2]).any():
        cure = f"If it is a height above the ground, name it as the column {GEOMETRY_Z}."
        warn(f"{where}: the third coordinate is not used. {cure}")
    columns = {name: heading for name, heading in reading.columns.items() if name not in (*heights, "geometry")}
    others = replace(reading, columns=columns, values={**reading.values, **dict.fromkeys(heights, 0)})
    headings = ["" if plain_name(heading) in heights else heading for heading in layer.sheet.headings]
    table = table_of(layer.sheet._replace(headings=headings), required, optional, others).take(parts.rows)
    return replace(table, columns=table.columns | {name: cells_of(parts.ends[2, 0].tolist()) for name in heights})


def _roads(table: Table, x: np.ndarray, y: np.ndarray, height2: np.ndarray, reading: ReadOptions) -> Roads:
    height = table.amounts("height")
    width = table.amounts_or_zero("width")
    return roads_from(table, x, y, (height, np.where(np.isnan(height2), height, height2)), width, reading)


def _with_angles(sheet: Sheet, reading: ReadOptions) -> ReadOptions:
    """The `reading` with longitude and latitude as x and y, if the system is in degrees."""
    names = sheet.names
    found = {axis: name for axis, spellings in ANGLES.items() for name in spellings if name in names}
    if len(found) < 2 or {"x", "y"} & {*reading.columns}:
        return reading
    if reading.crs is not None and system(reading.crs).is_geographic:
        return replace(reading, columns={**reading.columns, **found})
    if "x" in names:
        return reading
    raise InputError(f"{place(sheet.path)}: longitude and latitude are in degrees. Give {for_degrees()}.")
