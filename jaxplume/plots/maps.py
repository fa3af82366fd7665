"""Maps of values at receptors, in the receptors' own coordinate system."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import AsinhNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import AsinhLocator, LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from matplotlib.tri import Triangulation
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from jaxplume.io.results.fields import Field
from jaxplume.io.results.geotiff import lattice_of
from jaxplume.io.site.frames import Frame
from jaxplume.physics.site import Receptors, Roads, RoadsAndStacks, Sources
from jaxplume.plots.images import literal

MICROGRAMS = "µg/m³"
_ENOUGH_FOR_A_SURFACE, _MOST_CORNERS, _MOST_NAMES = 100, 100_000, 40
_LIMITS = ("#0040c0", "#008060", "#7030a0")


class Panel(NamedTuple):
    """One map. A "share" lies from 0 to 1, and a "change" around 0. A wide range gets a logarithmic scale.

    Attributes:
        limits: These are drawn as contours.
        sources: Its own, if they are not the figure's.
        scale: Panels with the same name here share their colours.
    """

    title: str
    values: np.ndarray
    unit: str = MICROGRAMS
    kind: Literal["amount", "share", "change"] = "amount"
    limits: Sequence[float] = ()
    sources: Sources | None = None
    scale: str | None = None


def title_of(field: Field, pollutant: str | None) -> str:
    """What the field is, and of what."""
    meaning = field.meaning.replace("ug/m3", MICROGRAMS)
    return (
        meaning if not pollutant or field.name.startswith("no2") else f"{pollutant}: {meaning[0].lower()}{meaning[1:]}"
    )


def unit_of(field: Field) -> str:
    """For a reader."""
    return MICROGRAMS if field.unit != "1" else "days" if "days_over" in field.name else "hours"


def maps(panels: Sequence[Panel], sources: Sources, receptors: Receptors) -> Figure:
    """The `panels` under the sources, each with a colour bar and a scale, and the receptors' height below."""
    columns, ground = min(len(panels), 2), _Ground(receptors)
    shape = np.clip(np.ptp(receptors.y) / (np.ptp(receptors.x) or 1.0), 0.45, 1.1)
    rows, width = -(-len(panels) // columns), 8.5 if columns == 1 else 6.5
    figure = Figure(figsize=(width * columns, (0.76 * width * shape + 1.0) * rows), layout="constrained")
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, title=panel.title)
        alike = [own.values for own in panels if own is panel or (own.scale and own.scale == panel.scale)]
        style, ticks = _colours(panel.kind, np.concatenate(alike))
        bar = figure.colorbar(ground.paint(axes, panel, style), label=panel.unit, shrink=0.8, ticks=ticks)
        bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
        for limit, colour in zip(panel.limits, _LIMITS * len(panel.limits), strict=False):
            if style["norm"].vmin < limit < style["norm"].vmax:
                bar.ax.axhline(limit, color=colour)
        draw_sources(axes, panel.sources or sources, receptors.frame, stretch=not ground.is_surface)
        finish_map(axes, receptors.frame)
    low, high = np.min(receptors.z), np.max(receptors.z)
    height = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    between = ", with colours interpolated between them" * ground.is_surface
    system = f"\nCoordinates are in {literal(receptors.frame.system.name)}" if receptors.frame else ""
    figure.supxlabel(f"{len(receptors):,} receptors {height} m above the ground{between}{system}", fontsize="medium")
    return figure


def draw_sources(axes: Axes, sources: Sources, frame: Frame | None, stretch: bool) -> None:
    """Lines for roads and triangles for points. With `stretch`, the map grows to hold them."""
    limits = axes.get_xlim(), axes.get_ylim()
    if isinstance(sources, Roads):
        ends = np.column_stack([*places(sources, frame, "1"), *places(sources, frame, "2")]).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(ends), colors="black", linewidths=0.6 if len(ends) < 3000 else 0.15))
        if isinstance(sources, RoadsAndStacks):
            axes.plot(*ends[sources.is_stack > 0, 0].T, "k^", markersize=5)
    else:
        axes.plot(*places(sources, frame), "k^", markersize=5)
    if stretch:
        axes.autoscale_view()
    else:
        axes.set(xlim=limits[0], ylim=limits[1])


def finish_map(axes: Axes, frame: Frame | None) -> None:
    """Axes that are equal on the ground, with their labels, and a scale bar in true metres."""
    (west, east), (south, north) = axes.get_xlim(), axes.get_ylim()
    per_metre = np.ones(2) if frame is None else frame.units_per_metre()
    extent = np.array([east - west, north - south]) / per_metre
    spare = np.maximum(0.25 * extent[::-1] - extent, 0) / 2 * per_metre
    axes.set(xlim=(west - spare[0], east + spare[0]), ylim=(south - spare[1], north + spare[1]))
    unit = "m" if frame is None or frame.unit == 1 else frame.system.axis_info[0].unit_name
    words = ("longitude", "latitude") if frame and frame.unit is None else ("easting", "northing")
    axes.set(aspect=per_metre[0] / per_metre[1], xlabel=f"{words[0]} [{unit}]", ylabel=f"{words[1]} [{unit}]")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=5)
    length = np.diff(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, np.ptp(axes.get_xlim()) / per_metre[0]))[0]
    label, size = f"{length / 1e3:g} km" if length >= 1e3 else f"{length:g} m", length * per_metre[0]
    axes.add_artist(AnchoredSizeBar(axes.transData, size, label, "lower left", pad=0.3, borderpad=0.5, sep=3))


def places(record: Any, frame: Frame | None, end: str = "") -> tuple[np.ndarray, np.ndarray]:
    """Of receptors, points or one `end` of links, in the system of a `frame` on whose plane they lie."""
    x, y = (np.asarray(getattr(record, axis + end)) + shift for axis, shift in zip("xy", record.origin, strict=True))
    if frame is None:
        return x, y
    x, y = frame.to_map(x, y)
    return frame.unwrapped(x), y


class _Ground:
    """The receptors as a lattice, as triangles, or else as dots."""

    def __init__(self, receptors: Receptors) -> None:
        self._x, self._y = x, y = places(receptors, receptors.frame)
        self._names = {row: name for row, name in enumerate(receptors.name or ()) if name}
        self._lattice = lattice_of(x, y, receptors.name) if len(x) >= _ENOUGH_FOR_A_SURFACE else None
        self._corners = slice(None, None, -(-len(x) // _MOST_CORNERS))
        self._triangles = _triangles(x[self._corners], y[self._corners]) if self._lattice is None else None
        self.is_surface = self._lattice is not None or self._triangles is not None

    def paint(self, axes: Axes, panel: Panel, style: dict[str, Any]) -> Any:
        """With the contours of its limits, and the named receptors."""
        values, x, y = np.asarray(panel.values, np.float32), self._x, self._y
        floored, known = np.maximum(values, style["norm"].vmin), np.isfinite(values).all()
        painted: Any
        if (rows := self._lattice) is not None:
            east, north = x[rows[0]], y[rows[:, 0]]
            half = (east[1] - east[0]) / 2, (north[1] - north[0]) / 2
            extent = east[0] - half[0], east[-1] + half[0], north[0] - half[1], north[-1] + half[1]
            painted = axes.imshow(
                floored[rows],
                origin="lower",
                extent=extent,
                interpolation="bilinear",
                interpolation_stage="data",
                **style,
            )
            axes.set(xlim=east[[0, -1]], ylim=north[[0, -1]])
        elif self._triangles is not None and known:
            painted = axes.tripcolor(self._triangles, floored[self._corners], shading="gouraud", **style)
            axes.margins(0)
        else:
            painted = axes.scatter(
                x, y, c=values, s=40 if len(x) < 300 else 8, edgecolors="grey", linewidths=0.3, **style
            )
        keys = []
        for limit, colour in zip(panel.limits, _LIMITS * len(panel.limits), strict=False):
            above, line = values > limit, dict[str, Any](levels=[limit], colors=colour, linewidths=1.0)
            if rows is not None and above[rows].any() and not above[rows].all():
                axes.contour(east, north, values[rows], **line)
            elif self._triangles is not None and known and above.any() and not above.all():
                axes.tricontour(self._triangles, values[self._corners], **line)
            elif not self.is_surface:
                axes.scatter(x[above], y[above], s=90, facecolors="none", edgecolors=colour)
            reach = ", not exceeded" if not above.any() else "" if (values <= limit).any() else ", exceeded everywhere"
            keys.append(Line2D([], [], color=colour, label=f"{limit:g} {panel.unit}{reach}"))
        if keys:
            axes.legend(handles=keys, loc="lower right", fontsize="small")
        self._label(axes)
        return painted

    def _label(self, axes: Axes) -> None:
        """A name takes the first corner that is free, and many names get dots alone."""
        rows = list(self._names)
        if self.is_surface and len(rows) < len(self._x):
            axes.plot(
                self._x[rows], self._y[rows], "o", color="white", mec="black", markersize=4, scalex=False, scaley=False
            )
        taken, size = list[np.ndarray](), np.array([np.ptp(self._x) or 1.0, np.ptp(self._y) or 1.0])
        for row in rows if len(rows) <= _MOST_NAMES else ():
            name, place = literal(self._names[row], 20), np.array([self._x[row], self._y[row]]) / size
            half = np.array([0.009 * len(name) + 0.01, 0.025])
            sides = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
            free = (
                side
                for side in sides
                if all((np.abs(place + half * side - own[0]) > half + own[1]).any() for own in taken)
            )
            right, up = next(free, sides[0])
            taken.append(np.array([place + half * (right, up), half]))
            corner: dict[str, Any] = {"ha": "left" if right > 0 else "right", "va": "bottom" if up > 0 else "top"}
            text = axes.annotate(
                name, (self._x[row], self._y[row]), (3 * right, 2 * up), textcoords="offset points", **corner
            )
            text.set(fontsize="small", in_layout=False, path_effects=[withStroke(linewidth=2, foreground="white")])


def _triangles(x: np.ndarray, y: np.ndarray) -> Triangulation | None:
    """None if the receptors are few, on a line, or stacked above each other."""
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


def _colours(kind: str, values: np.ndarray) -> tuple[dict[str, Any], Any]:
    """The style of these `values`, and the ticks of its bar."""
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = (0.0, 1.0) if kind == "share" else (float(known.min()), float(known.max()))
    if kind == "change":
        most = max(-low, high) or 1.0
        # Changes on a road are many times those at the homes beside it.
        if most > 10 * np.median(np.abs(known)):
            ticks = AsinhLocator(most / 20, numticks=9, subs=(1, 3))
            return {"norm": AsinhNorm(most / 20, -most, most), "cmap": "RdBu_r"}, ticks
        return {"norm": Normalize(-most, most), "cmap": "RdBu_r"}, None
    if kind == "amount" and np.median(known) > 0 and high > 10 * low:
        return {"norm": LogNorm(max(low, 1e-3 * high), high, clip=True), "cmap": "YlOrRd"}, LogLocator(subs=(1, 2, 5))
    return {"norm": Normalize(low, high if high > low else low + 1), "cmap": "YlOrRd"}, None
