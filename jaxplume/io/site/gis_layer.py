"""Lines and points from GeoPackage, shapefile and GeoJSON."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, from_extra, place, report, spelled, stop_if_faulty, warn
from jaxplume.io.limits import require_count
from jaxplume.io.site.frames import Frame
from jaxplume.io.text.columns import ReadOptions, cure_for, listing, matched, with_values
from jaxplume.io.text.in_memory import MemoryFile
from jaxplume.io.text.lines import read_lines, require_file
from jaxplume.io.text.numbers import decimal_mark
from jaxplume.io.text.table import Table

GEOMETRY_Z = "geometry_z"
"""Stands for a column, and holds the third coordinate."""

_SIGNATURES = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a", ".geojson": b"", ".json": b""}
_POINT, _LINES, _COLLECTIONS = 0, (1, 2), 4


class Layer(NamedTuple):
    """A layer, taken apart into points or straight links.

    Attributes:
        fields: The features' attributes.
        features: Their numbers, from 1.
        feature: For each point or link, its feature's index.
        ends: With the axes (x, y or z; end; point or link). A point has one end.
    """

    path: PathLike
    fields: dict[str, np.ndarray]
    features: Sequence[int]
    feature: np.ndarray
    ends: np.ndarray
    crs: str | None

    @property
    def has_lines(self) -> bool:
        """Or else points."""
        return self.ends.shape[1] == 2

    def table(self, required: Sequence[str], optional: Sequence[str], reading: ReadOptions) -> Table:
        """A row for each point or link. Any `GEOMETRY_Z` is that of its first end."""
        where, names = place(self.path), [*self.fields, GEOMETRY_Z]
        used = matched(where, names, required, optional, reading)
        if lacking := [name for name in required if name not in used and name not in reading.values]:
            raise InputError(
                f"{where}: the layer lacks {', '.join(lacking)}. {cure_for(lacking[0])} It has {listing(names[:-1])}."
            )
        if GEOMETRY_Z in reading.columns.values():
            if np.isnan(self.ends[2]).any() or (self.crs and Frame(self.crs, (0, 0)).unit not in (None, 1)):
                raise InputError(f"{where}: {GEOMETRY_Z} needs a third coordinate in metres. Give heights in a column.")
        elif np.nan_to_num(self.ends[2]).any():
            warn(
                f"{where}: the third coordinate is not used. "
                f"If it is a height above the ground, name it as the column {GEOMETRY_Z}."
            )
        columns: dict[str, Sequence[str]] = {
            name: _cells(self.ends[2, 0] if names[index] == GEOMETRY_Z else self.fields[names[index]][self.feature])
            for name, index in used.items()
        }
        mark = decimal_mark((cell for name in columns.keys() - {"group", "name"} for cell in columns[name]), False)
        numbers, headings = [self.features[index] for index in self.feature], {n: names[i] for n, i in used.items()}
        return with_values(Table(self.path, numbers, columns, mark, headings, is_layer=True), reading.values)


def is_layer(path: PathLike) -> bool:
    """Whether the extension is that of a GIS layer."""
    return path.is_layer if isinstance(path, MemoryFile) else Path(path).suffix.lower() in _SIGNATURES


def read_layer(path: PathLike, reading: ReadOptions) -> Layer:
    """All parts of all features. `reading.crs` serves if the file states no system."""
    shapely, where = from_extra("shapely", "gis", f"Reading {place(path)}"), place(path)
    meta, shapes, fields = _opened(path, reading.layer)
    if shapes is None or not len(shapes):
        raise InputError(f"{where}: the layer has no shapes. Give one of lines or of points.")
    parts, owner = shapely.from_wkb(shapes, on_invalid="ignore"), np.arange(len(shapes))
    while (shapely.get_type_id(parts) >= _COLLECTIONS).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    there = ~shapely.is_missing(parts) & ~shapely.is_empty(parts)
    parts, owner = parts[there], owner[there]
    kinds, table = shapely.get_type_id(parts), Table(path, range(1, len(shapes) + 1), {}, is_layer=True)
    lines = bool(np.isin(kinds, _LINES).sum() > np.sum(kinds == _POINT))
    for row in np.setdiff1d(np.arange(len(shapes)), owner):
        report(table.fault(row, None, "it has no shape, or the file is cut off. Draw it or delete it."))
    for row in np.unique(owner[~np.isin(kinds, _LINES if lines else _POINT)]):
        report(
            table.fault(
                row, None, f"this is no {'line' if lines else 'point'}. Give a layer of only lines or only points."
            )
        )
    stop_if_faulty()
    corners, part = shapely.get_coordinates(parts, include_z=True, return_index=True)
    if len(wrong := np.flatnonzero(~(np.abs(corners[:, :2]) < 1e30).all(axis=1))):
        raise table.fault(owner[part[wrong[0]]], None, "a coordinate is no finite number. Mend the shape.")
    first = np.flatnonzero(part[1:] == part[:-1]) if lines else np.arange(len(part))
    require_count(len(first), "links" if lines else "points", where, "Cut the layer to the study's area.")
    ends = np.stack([corners[first + step].T for step in range(1 + lines)], axis=1)
    crs = path.crs if isinstance(path, MemoryFile) else meta["crs"]
    if crs and crs.startswith("EPSG:4") and Path(path).suffix.lower().endswith("json") and np.abs(ends[:2]).max() > 360:
        if reading.crs is None:
            raise InputError(
                f"{where}: GeoJSON is in degrees, and these are not. Give their system with {spelled('--crs')}."
            )
        crs = None
    if crs and crs.startswith(("LOCAL_CS", "ENGCRS", 'GEOGCS["Undefined')):
        crs = None
    return Layer(
        path, dict(zip(meta["fields"], fields, strict=True)), table.lines, owner[part[first]], ends, crs or reading.crs
    )


def _opened(path: PathLike, layer: str | None) -> tuple[dict[str, Any], Any, Any]:
    """GDAL goes by content and not by name, and some of its formats point to other files or hosts."""
    pyogrio, where = from_extra("pyogrio", "gis", f"Reading {place(path)}"), place(path)
    suffix = ".json" if isinstance(path, MemoryFile) else Path(path).suffix.lower()
    source: bytes | str = str(Path(path).resolve())
    if suffix.endswith("json"):
        source = "\n".join(read_lines(path)).encode()
        genuine = (
            source.lstrip().startswith(b"{")
            and b'"coordinates"' in source
            and b'"link"' not in source.partition(b'"crs"')[2][:80]
        )
    else:
        require_file(path)
        try:
            with open(path, "rb") as file:
                genuine = file.read(16).startswith(_SIGNATURES[suffix])
        except OSError as error:
            raise InputError(f"{where}: cannot be read ({error.strerror}). Check its permissions.") from None
    if not genuine:
        raise InputError(f"{where}: this is no {suffix} layer that can be read. Export it again from your GIS.")
    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            names = [name for name, kind in pyogrio.list_layers(source) if kind]
            if (len(names) > 1 and layer is None) or (suffix == ".gpkg" and layer not in (None, *names)):
                flags = spelled("--layer or --receptor-layer", "`layer`")
                raise InputError(f"{where}: choose one of its layers with {flags}: {listing(names)}.")
            meta, _, shapes, fields = pyogrio.raw.read(source, layer=layer if suffix == ".gpkg" else None)
    except (RuntimeError, UnicodeError, IndexError) as error:
        raise InputError(
            f"{where}: cannot be read ({str(error)[:200]}). It may be cut off, or lack its .shx or .dbf. "
            "Export it again."
        ) from None
    for remark in dict.fromkeys(str(each.message) for each in remarks):
        warn(f"{where}: {remark}")
    return meta, shapes, fields


def _cells(values: np.ndarray) -> list[str]:
    """A gap turns whole numbers into floats, so those lose their point."""
    return [
        "" if v is None or v != v else str(v).removesuffix(".0" * isinstance(v, float)).strip() for v in values.tolist()
    ]
