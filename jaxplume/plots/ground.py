"""Paints values on the ground between receptors: on a lattice, on triangles, or else as dots."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.tri import Triangulation

from jaxplume.io.results.geotiff import lattice_of
from jaxplume.plots.images import literal

_ENOUGH_FOR_A_SURFACE = 100
"""Fewer receptors are drawn as dots."""

_MOST_CORNERS = 100_000
"""The triangles have at most so many corners, taken from the receptors at an even stride."""

_MOST_VECTOR_DOTS = 5000
"""More dots are pixels in a PDF or an SVG too, which keeps the file small."""

_MOST_NAMES = 40
"""More names would hide the map, so such receptors get dots alone."""

_LIMIT_COLOURS = ("#0040c0", "#008060", "#7030a0")

_SIDES = ((1, 1), (1, -1), (-1, 1), (-1, -1))
"""Where a name may stand, to the right of its receptor and above it, in the order in which they are tried."""


def with_colours(limits: Sequence[float]) -> list[tuple[float, str]]:
    """Each limit with the colour of its contour."""
    return list(zip(limits, cycle(_LIMIT_COLOURS), strict=False))


class Ground:
    """Receptors at `x` and `y` in the map's system. It `is_surface` if colours are interpolated between them."""

    def __init__(self, x: np.ndarray, y: np.ndarray, names: tuple[str, ...] | None) -> None:
        self._x = x
        self._y = y
        self._names = {row: name for row, name in enumerate(names or ()) if name}
        self._lattice = lattice_of(x, y, names) if len(x) >= _ENOUGH_FOR_A_SURFACE else None
        self._corners = slice(None, None, -(-len(x) // _MOST_CORNERS))
        self._triangles = _triangles(x[self._corners], y[self._corners]) if self._lattice is None else None
        self.is_surface = self._lattice is not None or self._triangles is not None

    def paint(self, axes: Axes, values: np.ndarray, norm: Normalize, colour_map: str) -> ScalarMappable:
        """Paint the `values`, and return what a colour bar needs. Triangles cannot show gaps, so those take dots."""
        style: dict[str, Any] = {"norm": norm, "cmap": colour_map}
        floored = np.maximum(values, style["norm"].vmin)
        if self._lattice is not None:
            east, north = self._lattice_axes(self._lattice)
            half_width = (east[1] - east[0]) / 2
            half_height = (north[1] - north[0]) / 2
            image = axes.imshow(
                floored[self._lattice],
                origin="lower",
                extent=(east[0] - half_width, east[-1] + half_width, north[0] - half_height, north[-1] + half_height),
                interpolation="bilinear",
                interpolation_stage="data",
                **style,
            )
            axes.set(xlim=east[[0, -1]], ylim=north[[0, -1]])
            return image
        if self._triangles is not None and np.isfinite(values).all():
            surface = axes.tripcolor(self._triangles, floored[self._corners], shading="gouraud", **style)
            surface.set_rasterized(True)
            axes.margins(0)
            return surface
        size = 40 if len(values) < 300 else 8
        style["rasterized"] = len(values) > _MOST_VECTOR_DOTS
        return axes.scatter(self._x, self._y, c=values, s=size, edgecolors="grey", linewidths=0.3, **style)

    def draw_limits(self, axes: Axes, values: np.ndarray, limits: Sequence[float], unit: str) -> None:
        """Draw a contour at each limit, with a legend that says if it is exceeded nowhere or everywhere."""
        keys = []
        for limit, colour in with_colours(limits):
            self._draw_limit(axes, values, limit, colour)
            label = f"{limit:g} {unit}"
            if not (values > limit).any():
                label += ", not exceeded"
            elif not (values <= limit).any():
                label += ", exceeded everywhere"
            keys.append(Line2D([], [], color=colour, label=label))
        if keys:
            axes.legend(handles=keys, loc="lower right", fontsize="small")

    def draw_names(self, axes: Axes) -> None:
        """Mark the named receptors. A name takes the first side of its receptor that is free."""
        rows = list(self._names)
        if self.is_surface and len(rows) < len(self._x):
            dots: dict[str, Any] = {"color": "white", "mec": "black", "markersize": 4}
            axes.plot(self._x[rows], self._y[rows], "o", scalex=False, scaley=False, **dots)
        if len(rows) > _MOST_NAMES:
            return
        map_size = np.array([np.ptp(self._x) or 1.0, np.ptp(self._y) or 1.0])
        boxes: list[tuple[np.ndarray, np.ndarray]] = []
        for row in rows:
            name = literal(self._names[row], 20)
            place = self._x[row], self._y[row]
            anchor = np.array(place) / map_size
            half_size = np.array([0.009 * len(name) + 0.01, 0.025])
            right, up = _free_side(anchor, half_size, boxes)
            boxes.append((anchor + half_size * (right, up), half_size))
            text = axes.annotate(
                name,
                place,
                (3 * right, 2 * up),
                textcoords="offset points",
                ha="left" if right > 0 else "right",
                va="bottom" if up > 0 else "top",
            )
            text.set(fontsize="small", in_layout=False, path_effects=[withStroke(linewidth=2, foreground="white")])

    def _draw_limit(self, axes: Axes, values: np.ndarray, limit: float, colour: str) -> None:
        """Draw one contour on a surface, or else rings around the dots that are above the `limit`."""
        above = values > limit
        line: dict[str, Any] = {"levels": [limit], "colors": colour, "linewidths": 1.0}
        if self._lattice is not None:
            if above[self._lattice].any() and not above[self._lattice].all():
                axes.contour(*self._lattice_axes(self._lattice), values[self._lattice], **line)
        elif self._triangles is not None:
            if np.isfinite(values).all() and above.any() and not above.all():
                axes.tricontour(self._triangles, values[self._corners], **line)
        else:
            axes.scatter(self._x[above], self._y[above], s=90, facecolors="none", edgecolors=colour)

    def _lattice_axes(self, lattice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x of each column and the y of each row."""
        return self._x[lattice[0]], self._y[lattice[:, 0]]


def _free_side(
    anchor: np.ndarray, half_size: np.ndarray, boxes: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[int, int]:
    """The first side of the `anchor` on which a name meets none of the `boxes`, each a middle and half a size."""
    for side in _SIDES:
        middle = anchor + half_size * side
        if all((np.abs(middle - other) > half_size + other_half).any() for other, other_half in boxes):
            return side
    return _SIDES[0]


def _triangles(x: np.ndarray, y: np.ndarray) -> Triangulation | None:
    """Triangles without the very long ones. There are none if the receptors are few, on a line, or stacked."""
    if len(x) < _ENOUGH_FOR_A_SURFACE or len(np.unique(x + 1j * y)) < len(x):
        return None
    try:
        surface = Triangulation(x, y)
    except (RuntimeError, ValueError):
        return None
    corners = (x + 1j * y)[surface.triangles]
    longest = np.abs(corners - np.roll(corners, 1, axis=1)).max(axis=1)
    surface.set_mask(longest > max(3 * np.percentile(longest, 90), np.hypot(np.ptp(x), np.ptp(y)) / 8))
    return surface
