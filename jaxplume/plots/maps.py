"""Maps of values at receptors, in metres and with north up."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from matplotlib.tri import Triangulation
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from jaxplume.io.site.frames import Frame
from jaxplume.physics.site import Receptors, Roads, Sources

MICROGRAMS = "µg/m³"
_ENOUGH_FOR_A_SURFACE = 100


class Panel(NamedTuple):
    """One map. A "share" lies from 0 to 1. An "amount" gets a logarithmic scale if its range is wide."""

    title: str
    values: np.ndarray
    unit: str = MICROGRAMS
    kind: Literal["amount", "share"] = "amount"


def maps(panels: Sequence[Panel], sources: Sources, receptors: Receptors) -> Figure:
    """The `panels` under the sources, each with a colour bar and a scale, and the receptors' height below."""
    columns = min(len(panels), 2)
    rows, (x, y) = -(-len(panels) // columns), places(receptors)
    shape = np.clip(np.ptp(y) / (np.ptp(x) or 1.0), 0.45, 1.1)
    width = 8.5 if columns == 1 else 6.5
    figure = Figure(figsize=(width * columns, (0.76 * width * shape + 1.0) * rows), layout="constrained")
    surface = _triangles(x, y)
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, title=panel.title)
        _paint(figure, axes, panel, x, y, surface)
        draw_sources(axes, sources, stretch=surface is None)
        finish_map(axes, receptors.frame)
    low, high = np.min(receptors.z), np.max(receptors.z)
    height = f"{low:g}" if low == high else f"{low:g} to {high:g}"
    between = "" if surface is None else ", with colours interpolated between them"
    figure.supxlabel(f"{len(receptors):,} receptors {height} m above the ground{between}", fontsize="medium")
    return figure


def draw_sources(axes: Axes, sources: Sources, stretch: bool) -> None:
    """Lines for roads and triangles for points. With `stretch`, the map grows to hold them."""
    limits = axes.get_xlim(), axes.get_ylim()
    if isinstance(sources, Roads):
        ends = np.stack([sources.x1, sources.y1, sources.x2, sources.y2], axis=1).reshape(-1, 2, 2) + sources.origin
        axes.add_collection(LineCollection(list(ends), colors="black", linewidths=0.6))
    else:
        axes.plot(*places(sources), "k^", markersize=5)
    if stretch:
        axes.autoscale_view()
    else:
        axes.set(xlim=limits[0], ylim=limits[1])


def finish_map(axes: Axes, frame: Frame | None) -> None:
    """Equal axes with their labels, and a scale bar."""
    (west, east), (south, north) = axes.get_xlim(), axes.get_ylim()
    spare = max(0.25 * (north - south) - (east - west), 0) / 2, max(0.25 * (east - west) - (north - south), 0) / 2
    axes.set(xlim=(west - spare[0], east + spare[0]), ylim=(south - spare[1], north + spare[1]))
    axes.set(aspect="equal", xlabel="easting [m]", ylabel="northing [m]")
    if frame is not None:
        longitude, latitude = frame.centre
        axes.set_xlabel(f"metres east of {abs(longitude):.4f}° {'EW'[longitude < 0]}")
        axes.set_ylabel(f"metres north of {abs(latitude):.4f}° {'NS'[latitude < 0]}")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=6)
    length = np.diff(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*axes.get_xlim()))[0]
    label = f"{length / 1e3:g} km" if length >= 1e3 else f"{length:g} m"
    axes.add_artist(AnchoredSizeBar(axes.transData, length, label, "lower left", pad=0.3, borderpad=0.5, sep=3))


def places(record: Any) -> tuple[np.ndarray, np.ndarray]:
    """Of receptors or points, as maps show them [m]."""
    return np.asarray(record.x) + record.origin[0], np.asarray(record.y) + record.origin[1]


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


def _paint(
    figure: Figure, axes: Axes, panel: Panel, x: np.ndarray, y: np.ndarray, surface: Triangulation | None
) -> None:
    values = np.asarray(panel.values, float)
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = (0.0, 1.0) if panel.kind == "share" else (known.min(), known.max())
    wide = panel.kind == "amount" and np.median(known) > 0 and high > 10 * low
    scale = LogNorm(max(low, 1e-3 * high), high, clip=True) if wide else Normalize(low, high if high > low else low + 1)
    style: dict[str, Any] = {"norm": scale, "cmap": "YlOrRd"}
    painted: Any
    if surface is None or len(known) < len(values):
        painted = axes.scatter(x, y, c=values, s=40 if len(x) < 300 else 8, edgecolors="grey", linewidths=0.3, **style)
    else:
        painted = axes.tripcolor(surface, np.maximum(values, scale.vmin or 0), shading="gouraud", **style)
        axes.margins(0)
    bar = figure.colorbar(painted, label=panel.unit, shrink=0.8, ticks=LogLocator(subs=(1, 2, 5)) if wide else None)
    bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
