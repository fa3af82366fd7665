"""Takes the shapes of features apart, into points, straight links or rings."""

from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import counted, from_extra, place, report, stop_if_faulty, warn
from jaxplume.io.limits import require_count
from jaxplume.io.text.table import Table

_POINT = 0
_LINES = (1, 2)
_POLYGON = 3
_COLLECTIONS = 4
"""Shapely's numbers for the kinds of shape. All from this last one on hold other shapes."""


class ShapeParts(NamedTuple):
    """Points, straight links or areas.

    Attributes:
        rows: The feature of each.
        ends: With the axes (x, y or z; end; point or link). A point has one end, and an area its first corner.
        rings: Those of each area, with the axes (corner, x or y). An area is a whole feature, with all its polygons.
    """

    rows: np.ndarray
    ends: np.ndarray
    rings: list[list[np.ndarray]] | None = None

    @property
    def are_lines(self) -> bool:
        """Whether the parts are links, and not points."""
        return self.ends.shape[1] == 2


def taken_apart(shapes: np.ndarray, table: Table) -> ShapeParts:
    """The parts of the `shapes`, which the `table` places. Beside lines, other shapes are left out."""
    shapely = from_extra("shapely", "gis", f"Reading {place(table.path)}")
    parts = shapes
    owner = np.arange(len(shapes))
    while (shapely.get_type_id(parts) >= _COLLECTIONS).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    kinds = np.where(shapely.is_empty(parts), -1, shapely.get_type_id(parts))
    for row in np.setdiff1d(np.arange(len(shapes)), owner[kinds >= 0]):
        report(
            table.fault(row, None, "it has no shape that can be read, or the file is cut off. Draw it or delete it.")
        )
    stop_if_faulty()
    lines = bool(np.isin(kinds, _LINES).any())
    for kind, noun in ((_POINT, "point"), (_POLYGON, "polygon")):
        if len(rows := owner[kinds == kind]) and lines:
            warn(f"{table.where(rows[0])}: this is no line, and is left out. The layer has {counted(len(rows), noun)}.")
    areas = not lines and bool((kinds == _POLYGON).any())
    if areas and len(rows := owner[kinds == _POINT]):
        raise table.fault(rows[0], None, "this is a point among polygons. Give each kind in a layer of its own.")
    kept = np.isin(kinds, _LINES if lines else (_POINT, _POLYGON))
    parts = parts[kept]
    owner = owner[kept]
    if areas:
        parts, index = shapely.get_rings(parts, return_index=True)
        owner = owner[index]
    corners, part = shapely.get_coordinates(parts, include_z=True, return_index=True)
    if len(wrong := np.flatnonzero(~(np.abs(corners[:, :2]) < 1e30).all(axis=1))):
        raise table.fault(owner[part[wrong[0]]], None, "a coordinate is no finite number. Mend the shape.")
    if areas:
        return _areas(corners, part, owner)
    first = np.flatnonzero(part[1:] == part[:-1]) if lines else np.arange(len(part))
    require_count(len(first), "links" if lines else "points", place(table.path), "Cut the layer to the study's area.")
    return ShapeParts(owner[part[first]], np.stack([corners[first + step].T for step in range(1 + lines)], axis=1))


def _areas(corners: np.ndarray, ring: np.ndarray, owner: np.ndarray) -> ShapeParts:
    """The areas with these `corners`. Each corner has its `ring`, and each ring its `owner`."""
    rings = dict[int, list[np.ndarray]]()
    starts = np.flatnonzero(np.diff(ring, prepend=-1))
    for row, own in zip(owner[ring[starts]].tolist(), np.split(corners[:, :2], starts[1:]), strict=True):
        rings.setdefault(row, []).append(own)
    rows, first = np.unique(owner[ring], return_index=True)
    return ShapeParts(rows, corners[first].T[:, None], [rings[row] for row in rows])
