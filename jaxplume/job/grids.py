"""Receptors made for the user, on a lattice that is regular in the sources' own coordinate system."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxplume.io.errors import InputError
from jaxplume.io.limits import require_count
from jaxplume.io.site.positions import coordinates
from jaxplume.physics.site import Receptors, Roads, Sources, area_edges

_CURE = "Give a wider spacing, in metres, or a smaller area."
_CELLS_AROUND = 2.0
"""A cell is halved if a source lies within this many of its widths."""


def receptor_grid(
    sources: Sources,
    spacing: float,
    *,
    height: float = 1.5,
    near_sources: float | None = None,
    margin: float = 500.0,
    bounds: Sequence[float] | None = None,
) -> Receptors:
    """A grid of receptors around the `sources`, row by row from the south.

    Args:
        sources: The roads, points or stacks.
        spacing: The distance between the receptors [m].
        height: The receptors' height above the ground [m].
        near_sources: The grid gets finer near the sources, until its spacing there is at most this [m].
        margin: How far the grid reaches beyond the sources [m].
        bounds: The grid's western, southern, eastern and northern edges, in the sources' coordinates.

    Raises:
        InputError: If the grid would be too large.
    """
    finest = spacing if near_sources is None else near_sources
    if not (0 < finest <= spacing < 1e6 and 0 <= margin < 1e6 and 0 <= height < 1e5):
        raise InputError(
            "A grid needs a spacing above 0, no wider one near the sources, and a height and margin of 0 or more."
        )
    if bounds is not None and not (len(bounds) == 4 and bounds[0] < bounds[2] and bounds[1] < bounds[3]):
        raise InputError("Give the grid's bounds as WEST,SOUTH,EAST,NORTH, in the coordinates of the sources.")
    frame = sources.frame
    per_metre = sources.frame.units_per_metre() if sources.frame else np.ones(2)
    places = np.hstack([coordinates(sources), (area_edges(sources)[:, 0] + sources.origin).T])
    places = places if frame is None else np.array(frame.to_map(*places))
    if frame is not None:
        places[0] = frame.unwrapped(places[0])
    step = spacing * per_metre
    spare = margin * per_metre
    low, high = (
        (places.min(axis=1) - spare, places.max(axis=1) + spare) if bounds is None else np.reshape(bounds, (2, 2))
    )
    first = np.floor(low / step)
    last = np.ceil(high / step)
    require_count(np.prod(last - first + 1), "receptors", f"A grid every {spacing:g} m", _CURE)
    if finest < min(spacing, 0.1):
        raise InputError(f"A spacing of {finest:g} m near the sources is too fine. Give 0.1 m or more.")
    halvings = int(np.ceil(np.log2(spacing / finest) - 1e-9))

    def in_metres(nodes: np.ndarray) -> np.ndarray:
        on_map = (nodes * step).T
        return np.transpose(on_map - np.array(sources.origin)[:, None] if frame is None else frame.from_map(*on_map))

    rows, columns = np.mgrid[first[1] : last[1] + 1, first[0] : last[0] + 1]
    nodes = np.c_[columns.ravel(), rows.ravel()]
    cells = nodes[(nodes < last).all(axis=1)] if halvings else nodes
    for size in 0.5 ** np.arange(halvings):
        cells = cells[_near(sources, in_metres(cells + size / 2), _CELLS_AROUND * size * spacing)]
        require_count(
            len(nodes) + 3 * len(cells), "receptors or more", f"A spacing of {finest:g} m near the sources", _CURE
        )
        offsets = np.indices((3, 3)).reshape(2, -1).T * size / 2
        nodes = np.unique(np.vstack([nodes, (cells[:, None] + offsets).reshape(-1, 2)]), axis=0)
        cells = (cells[:, None] + offsets[(offsets < size).all(axis=1)]).reshape(-1, 2)
    x, y = in_metres(nodes[np.lexsort(nodes.T)] if halvings else nodes).T
    return Receptors(x, y, np.full(len(x), float(height)), origin=sources.origin, frame=frame)


def _near(sources: Sources, places: np.ndarray, radius: float) -> np.ndarray:
    """Whether each place lies within about `radius` [m] of a source, or of an area's edge."""
    from scipy.spatial import KDTree

    points = np.transpose(coordinates(replace(sources, origin=(0.0, 0.0))))
    ends = np.split(points, 2) if isinstance(sources, Roads) else [points, points]
    start, end = np.hstack([ends, area_edges(sources).swapaxes(0, 1)])
    counts = np.ceil(4 * np.linalg.norm(end - start, axis=1) / radius).astype(int) + 1
    require_count(counts.sum() / 4, "receptors or more", "A grid that is this dense along the sources", _CURE)
    link = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(link)) - np.repeat(np.cumsum(counts) - counts, counts) + 0.5) / counts[link]
    points = start[link] + share[:, None] * (end - start)[link]
    return np.isfinite(KDTree(points).query(places, distance_upper_bound=radius)[0])
