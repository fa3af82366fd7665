"""Maps of values at receptors, in the receptors' own coordinate system."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import AsinhNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import AsinhLocator, Locator, LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from jaxplume.io.results.fields import Field
from jaxplume.io.results.layout import is_no2
from jaxplume.io.site.frames import Frame
from jaxplume.physics.site import Receptors, Roads, Sources, area_edges, points_in, row_kinds
from jaxplume.plots.ground import Ground, with_colours
from jaxplume.plots.images import literal

MICROGRAMS = "µg/m³"


class Panel(NamedTuple):
    """One map. A "share" lies from 0 to 1, and a "change" around 0. A wide range gets a logarithmic scale.

    Attributes:
        limits: These are drawn as contours.
        sources: The panel's sources, if they are not those of the figure.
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
    """A title that says what the `field` is, and of which `pollutant`."""
    meaning = field.meaning.replace("ug/m3", MICROGRAMS)
    if not pollutant or is_no2(field.name):
        return meaning
    return f"{pollutant}: {meaning[0].lower()}{meaning[1:]}"


def unit_of(field: Field) -> str:
    """The `field`'s unit as a reader would write it."""
    if field.unit != "1":
        return MICROGRAMS
    return "days" if "days_over" in field.name else "hours"


def maps(panels: Sequence[Panel], sources: Sources, receptors: Receptors) -> Figure:
    """The `panels` under the sources, each with a colour bar and a scale, and the receptors' height below."""
    ground = ground_of(receptors)
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    width = 8.5 if columns == 1 else 6.5
    aspect = np.clip(np.ptp(receptors.y) / (np.ptp(receptors.x) or 1.0), 0.45, 1.1)
    figure = Figure(figsize=(width * columns, (0.76 * width * aspect + 1.0) * rows), layout="constrained")
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        sharing_scale = [other for other in panels if other.scale == panel.scale] if panel.scale else [panel]
        on_its_scale = np.concatenate([other.values for other in sharing_scale])
        draw_map(axes, ground, receptors.frame, panel._replace(sources=panel.sources or sources), on_its_scale)
    figure.supxlabel(_caption(receptors, ground.is_surface), fontsize="medium")
    return figure


def ground_of(receptors: Receptors) -> Ground:
    """The ground between the `receptors`, in their own coordinate system."""
    return Ground(*places(receptors, receptors.frame), receptors.name)


def draw_map(axes: Axes, ground: Ground, frame: Frame | None, panel: Panel, on_its_scale: np.ndarray) -> None:
    """Draw a whole `panel`, with a colour bar that spans all values `on_its_scale`."""
    axes.set_title(panel.title)
    norm, ticks = _colour_scale(panel.kind, on_its_scale)
    values = np.asarray(panel.values, np.float32)
    painted = ground.paint(axes, values, norm, "RdBu_r" if panel.kind == "change" else "YlOrRd")
    ground.draw_limits(axes, values, panel.limits, panel.unit)
    ground.draw_names(axes)
    bar = axes.figure.colorbar(painted, ax=axes, label=panel.unit, shrink=0.8, ticks=ticks)
    bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    lowest, highest = bar.ax.get_ylim()
    for limit, colour in with_colours(panel.limits):
        if lowest < limit < highest:
            bar.ax.axhline(limit, color=colour)
    if panel.sources is not None:
        draw_sources(axes, panel.sources, frame, stretch=not ground.is_surface)
    finish_map(axes, frame)


def _caption(receptors: Receptors, interpolated: bool) -> str:
    low = np.min(receptors.z)
    high = np.max(receptors.z)
    height = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    caption = f"{len(receptors):,} receptors {height} m above the ground"
    if interpolated:
        caption += ", with colours interpolated between them"
    if receptors.frame:
        caption += f"\nCoordinates are in {literal(receptors.frame.system.name)}"
    return caption


def draw_sources(axes: Axes, sources: Sources, frame: Frame | None, stretch: bool) -> None:
    """Lines for roads, outlines for areas and triangles for points. With `stretch`, the map grows to hold them."""
    limits = axes.get_xlim(), axes.get_ylim()
    if isinstance(sources, Roads):
        ends = np.column_stack([*places(sources, frame, "1"), *places(sources, frame, "2")]).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(ends), colors="black", linewidths=0.6 if len(ends) < 3000 else 0.15))
    kinds = row_kinds(sources)
    for is_kind, size in ((kinds.point, 5), (kinds.volume, 2)):
        if is_kind.any():
            axes.plot(*places(points_in(sources, np.flatnonzero(is_kind)), frame), "k^", markersize=size)
    if kinds.area.any():
        east, north = area_edges(sources).reshape(-1, 2).T
        edges = np.column_stack(places(Receptors(east, north, 0.0, origin=sources.origin), frame)).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(edges), colors="black", linewidths=0.6 if len(edges) < 3000 else 0.15))
    if stretch:
        axes.autoscale_view()
    else:
        axes.set(xlim=limits[0], ylim=limits[1])


def finish_map(axes: Axes, frame: Frame | None) -> None:
    """Make the axes equal on the ground, label them, and add a scale bar in true metres."""
    west, east = axes.get_xlim()
    south, north = axes.get_ylim()
    per_metre = np.ones(2) if frame is None else frame.units_per_metre()
    extent = np.array([east - west, north - south]) / per_metre
    # Neither side may be less than a quarter of the other.
    margin = np.maximum(0.25 * extent[::-1] - extent, 0) / 2 * per_metre
    axes.set(xlim=(west - margin[0], east + margin[0]), ylim=(south - margin[1], north + margin[1]))
    unit = "m" if frame is None or frame.unit == 1 else frame.system.axis_info[0].unit_name
    x_name, y_name = ("longitude", "latitude") if frame and frame.unit is None else ("easting", "northing")
    axes.set(aspect=per_metre[0] / per_metre[1], xlabel=f"{x_name} [{unit}]", ylabel=f"{y_name} [{unit}]")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=5)
    width = np.ptp(axes.get_xlim()) / per_metre[0]
    length = np.diff(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, width))[0]
    label = f"{length / 1e3:g} km" if length >= 1e3 else f"{length:g} m"
    bar = AnchoredSizeBar(axes.transData, length * per_metre[0], label, "lower left", pad=0.3, borderpad=0.5, sep=3)
    axes.add_artist(bar)


def places(record: Sources | Receptors, frame: Frame | None, end: str = "") -> tuple[np.ndarray, np.ndarray]:
    """The x and y of receptors, points or one `end` of links, in the system of a `frame` on whose plane they lie."""
    x = np.asarray(getattr(record, "x" + end)) + record.origin[0]
    y = np.asarray(getattr(record, "y" + end)) + record.origin[1]
    if frame is None:
        return x, y
    x, y = frame.to_map(x, y)
    return frame.unwrapped(x), y


def _colour_scale(kind: str, values: np.ndarray) -> tuple[Normalize, Locator | None]:
    """The scale of colours for `values` of this `kind`, and the ticks of its bar if it is not linear."""
    if kind == "share":
        return Normalize(0.0, 1.0), None
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low = float(known.min())
    high = float(known.max())
    if kind == "change":
        largest = max(-low, high) or 1.0
        # Changes on a road are many times those at the homes beside it.
        if largest > 10 * np.median(np.abs(known)):
            return AsinhNorm(largest / 20, -largest, largest), AsinhLocator(largest / 20, numticks=9, subs=(1, 3))
        return Normalize(-largest, largest), None
    if np.median(known) > 0 and high > 10 * low:
        return LogNorm(max(low, 1e-3 * high), high, clip=True), LogLocator(subs=(1, 2, 5))
    return Normalize(low, high if high > low else low + 1), None
