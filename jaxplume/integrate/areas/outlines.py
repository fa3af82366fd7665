"""The plane geometry of areas. A place is inside an outline if an odd number of its rings go around it."""

from itertools import pairwise

import numpy as np

from jaxplume.physics.site import Outline

_SLIVER = 1e-9
"""A patch with less than this share of its area is left out. So little also counts as 0 in a test of sides."""


def patches_of(outline: Outline) -> np.ndarray:
    """Convex patches that fill the `outline`, with the axes (patch, corner, east or north) [m].

    Each has four corners in their order around it. In a triangle two of them coincide.
    """
    start, end = outline.edges()
    if len(outline) == 1 and len(start) == 4:
        turns = _cross(end - start, np.roll(end - start, 1, axis=0))
        if (turns > 0).all() or (turns < 0).all():
            return start[None]
    patches = _trapezoids(start, end)
    areas = _areas(patches)
    return patches[areas > _SLIVER * areas.sum()]


def area_of(outline: Outline) -> float:
    """The area within the `outline` [m2]."""
    return float(_areas(patches_of(outline)).sum())


def fault_of(outline: Outline) -> str | None:
    """What is wrong with an `outline` that can hold no source, with the cure."""
    start, end = outline.edges()
    if not np.isfinite(start).all():
        return "has a corner that is no finite number. Mend it."
    if len(start) > 3 and _crosses_itself(start, end):
        return "crosses itself. Give its corners in their order around it."
    if not len(start) or area_of(outline) <= _SLIVER * np.ptp(start, axis=0).max() ** 2:
        return "has no area. Give three corners or more, which do not lie on one line."
    return None


def _trapezoids(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Between the northings of two corners, the edges pair off from west to east. Each pair bounds a trapezoid."""
    south = np.minimum(start[:, 1], end[:, 1])
    north = np.maximum(start[:, 1], end[:, 1])
    along = end - start

    def easting(edge: np.ndarray, northing: np.ndarray) -> np.ndarray:
        return start[edge, 0] + along[edge, 0] * (northing - start[edge, 1]) / along[edge, 1]

    found = list[list[float]]()
    growing = dict[tuple[int, int], list[float]]()
    for bottom, top in pairwise(np.unique(start[:, 1])):
        edges = np.flatnonzero((south <= bottom) & (north >= top))
        edges = edges[np.argsort(easting(edges, bottom) + easting(edges, top))]
        below = growing
        growing = {}
        for west, east in edges.reshape(-1, 2).tolist():
            if (west, east) not in below:
                found.append([west, east, bottom, top])
            growing[west, east] = below.get((west, east), found[-1])
            growing[west, east][-1] = top
    rows = np.reshape(found, (-1, 4))
    northings = rows[:, [2, 2, 3, 3]]
    return np.stack([easting(rows[:, [0, 1, 1, 0]].astype(int), northings), northings], axis=-1)


def _areas(patches: np.ndarray) -> np.ndarray:
    """Half the cross product of each patch's diagonals [m2]."""
    return np.abs(_cross(patches[:, 2] - patches[:, 0], patches[:, 3] - patches[:, 1])) / 2


def _crosses_itself(start: np.ndarray, end: np.ndarray) -> bool:
    """Whether two edges each have their ends on both sides of the other. Edges may touch."""
    along = end - start
    least = _SLIVER * np.ptp(start, axis=0).max() ** 2

    def separates(edge: np.ndarray, other: np.ndarray) -> np.ndarray:
        first, second = (_cross(along[edge], corners[other] - start[edge]) for corners in (start, end))
        return (np.minimum(first, second) < -least) & (np.maximum(first, second) > least)

    every = np.arange(len(start))
    blocks = np.array_split(every[:, None], 1 + len(every) ** 2 // 2**20)
    return any((separates(some, every) & separates(every, some)).any() for some in blocks)


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
