"""Takes the shapes of features apart, into points or straight links."""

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
    """Points or straight links.

    Attributes:
        rows: The feature of each.
        ends: With the axes (x, y or z; end; point or link). A point has one end.
    """

    rows: np.ndarray
    ends: np.ndarray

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
        elif len(rows) and kind == _POLYGON:
            cure = "Give the centre lines of roads, or points such as the polygons' centroids."
            raise table.fault(rows[0], None, f"this is a polygon, and areas are not modelled. {cure}")
    parts, owner = (each[np.isin(kinds, _LINES if lines else _POINT)] for each in (parts, owner))
    corners, part = shapely.get_coordinates(parts, include_z=True, return_index=True)
    if len(wrong := np.flatnonzero(~(np.abs(corners[:, :2]) < 1e30).all(axis=1))):
        raise table.fault(owner[part[wrong[0]]], None, "a coordinate is no finite number. Mend the shape.")
    first = np.flatnonzero(part[1:] == part[:-1]) if lines else np.arange(len(part))
    require_count(len(first), "links" if lines else "points", place(table.path), "Cut the layer to the study's area.")
    return ShapeParts(owner[part[first]], np.stack([corners[first + step].T for step in range(1 + lines)], axis=1))
