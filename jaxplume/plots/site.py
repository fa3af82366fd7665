"""Pictures of a job's inputs: the layout and the wind rose."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxplume.io.site.frames import Frame
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.plots.maps import draw_sources, finish_map, places

_MOST_DOTS = 50_000
"""The layout shows at most so many receptors, taken at an even stride."""

_SPEEDS = (0, 1, 2, 3, 5, 8, np.inf)
"""The edges of the rose's classes of wind speed [m/s]."""

_SECTORS = 12
"""Many stations report tens of degrees, which fall evenly into twelve sectors, and not into sixteen."""


def site_figure(
    sources: Sources | None, receptors: Receptors | None, met: Weather | None, good: np.ndarray | None
) -> Figure:
    """The layout beside the rose of the `good` hours. What is None is left out."""
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    cells = figure.add_gridspec(1, 2, width_ratios=(3, 2))
    if placed := sources or receptors:
        frame = placed.frame
        if receptors and getattr(receptors.frame, "plane", None) == getattr(frame, "plane", None):
            frame = receptors.frame
        _layout(figure.add_subplot(cells[0], title="Sources (black) and receptors (blue)"), sources, receptors, frame)
    if met is not None and good is not None and good.any():
        _rose(figure.add_subplot(cells[1], projection="polar"), met.wind_direction[good], met.wind_speed[good])
    return figure


def _layout(axes: Axes, sources: Sources | None, receptors: Receptors | None, frame: Frame | None) -> None:
    if receptors is not None:
        stride = -(-len(receptors) // _MOST_DOTS)
        size = float(np.clip(80 / len(receptors) ** 0.5, 1, 9))
        axes.plot(*places(receptors[::stride], frame), ".", color="#0072b2", markersize=size)
    if sources is not None:
        draw_sources(axes, sources, frame, stretch=True)
    finish_map(axes, frame)


def _rose(axes: Axes, direction: np.ndarray, speed: np.ndarray) -> None:
    sector = np.round(direction / 360 * _SECTORS) % _SECTORS
    counts, _, _ = np.histogram2d(speed, sector, [np.minimum(_SPEEDS, 1e3), np.arange(_SECTORS + 1)])
    shares = 100 / len(speed) * counts
    width = 2 * np.pi / _SECTORS
    for index, (share, low, high) in enumerate(zip(shares, _SPEEDS, _SPEEDS[1:], strict=False)):
        label = f"{low} to {high}" if high < np.inf else f"over {low}"
        colour = colormaps["viridis_r"](index / (len(shares) - 1))
        axes.bar(width * np.arange(_SECTORS), share, 0.9 * width, shares[:index].sum(axis=0), color=colour, label=label)
    axes.set(
        theta_zero_location="N", theta_direction=-1, title=f"Where the wind blows from, in {len(speed):,} usable hours"
    )
    axes.set_xticks(np.pi / 2 * np.arange(4), list("NESW"))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_formatter("{x:g} %")
    axes.legend(title="m/s", loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=3, frameon=False)
