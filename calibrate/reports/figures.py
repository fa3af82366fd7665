"""The plots of the reports. `predictions` maps a label to values for the `rows`."""

from collections.abc import Callable, Iterator, Mapping
from itertools import cycle
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from calibrate.fitting.outcome import Outcome
from jaxplume.plots.images import write_picture

_COLOURS = ("#999999", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
_UNITS = {
    ("point", "concentration"): "s/m³",
    ("point", "peak"): "s/m³",
    ("point", "crosswind_integral"): "s/m²",
    ("point", "sigma_y"): "m",
    ("line", "concentration"): "s/m²",
    ("sources", "concentration"): "g/m³",
}
"""The unit of each kind of release and quantity, per unit emission."""

_GUIDES = ((1, "-"), (2, ":"), (0.5, ":"))
"""The ratios of predicted to observed that get a line, with its style."""

_PANELS_ACROSS = 4
"""A row of a figure has at most so many panels."""

Predictions: TypeAlias = Mapping[str, np.ndarray]
Draw: TypeAlias = Callable[[Axes, pd.DataFrame, Predictions], None]


def draw_scatter(axes: Axes, rows: pd.DataFrame, predictions: Predictions) -> None:
    """Predicted against observed."""
    _draw_pairs(axes, rows, predictions, np.asarray)


def draw_quantiles(axes: Axes, rows: pd.DataFrame, predictions: Predictions) -> None:
    """Predicted against observed, with both sorted."""
    _draw_pairs(axes, rows, predictions, np.sort)
    axes.set(xlabel=f"sorted {axes.get_xlabel()}", ylabel=f"sorted {axes.get_ylabel()}")


def _draw_pairs(
    axes: Axes, rows: pd.DataFrame, predictions: Predictions, arrange: Callable[[np.ndarray], np.ndarray]
) -> None:
    observed = rows["observed"].to_numpy()
    ends = np.array([observed.min() / 3, observed.max() * 3])
    for label, values, colour in _series(predictions, rows):
        axes.plot(arrange(observed), np.clip(arrange(values), *ends), ".", ms=4, color=colour, label=label)
    for factor, style in _GUIDES:
        axes.plot(ends, factor * ends, style, color="black", lw=0.7)
    units = ", ".join(dict.fromkeys(_UNITS[kind] for kind in zip(rows["release"], rows["quantity"], strict=True)))
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    axes.set(xlabel=f"observed [{units}]", ylabel=f"predicted [{units}]")
    axes.minorticks_off()  # Laying them out takes seconds.


def draw_by_distance(axes: Axes, rows: pd.DataFrame, predictions: Predictions) -> None:
    """Predicted over observed, against the distance from the source. The series of one arc stand side by side."""
    _draw_ratios(axes, rows, predictions, rows["distance"].clip(lower=1), stagger=1.06)
    axes.set(xscale="log", xlabel="distance [m]")
    _plain_ticks(axes.xaxis)


def draw_by_stability(axes: Axes, rows: pd.DataFrame, predictions: Predictions) -> None:
    """Predicted over observed, against 1 / L."""
    _draw_ratios(axes, rows, predictions, 1 / rows["obukhov_length"], stagger=1.0)
    axes.set_xscale("asinh", linear_width=0.01)
    axes.set_xticks([-0.1, -0.01, 0.01, 0.1], ["-0.1", "-0.01", "0.01", "0.1"])
    axes.set_xlabel("1 / L [1/m], stable on the right")


def _draw_ratios(axes: Axes, rows: pd.DataFrame, predictions: Predictions, x: pd.Series, stagger: float) -> None:
    for index, (label, values, colour) in enumerate(_series(predictions, rows)):
        ratios = np.clip(values / rows["observed"], 0.01, 100)
        axes.plot(x * stagger**index, ratios, ".", ms=4, color=colour, label=label)
    for ratio, style in _GUIDES:
        axes.axhline(ratio, ls=style, color="black", lw=0.7)
    axes.set(yscale="log", ylabel="predicted / observed")
    _plain_ticks(axes.yaxis)


PANELS: dict[str, Draw] = {
    "scatter": draw_scatter,
    "quantiles": draw_quantiles,
    "distance": draw_by_distance,
    "stability": draw_by_stability,
}
"""The plots that have a panel for each campaign and quantity."""


def draw_intervals(axes: Axes, fit: Outcome) -> None:
    """Each method's intervals around the fitted free constants."""
    names = fit.settings.free
    y = np.arange(len(names))
    starts = np.array([fit.settings.start[name] for name in names])
    fitted = np.array([fit.constants[name] for name in names])
    for index, (method, uncertainty) in enumerate(fit.uncertainty.items()):
        low, high = np.clip(uncertainty.intervals.T / starts, 0.01, 100)
        axes.hlines(y + 0.2 * index, low, high, lw=3, color=_COLOURS[index + 1], label=method)
    axes.plot(np.clip(fitted / starts, 0.01, 100), y, "o", color="black", label="fitted")
    axes.axvline(1, color="black", lw=0.7)
    axes.set(xscale="log", yticks=y, yticklabels=names, xlabel="constant / its starting value", title="90 % intervals")
    _plain_ticks(axes.xaxis)
    axes.invert_yaxis()
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def draw_correlations(axes: Axes, fit: Outcome) -> None:
    """The default method's correlations."""
    names = fit.settings.free
    covariance = fit.uncertainty["sandwich"].covariance
    spread = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    correlation = covariance / np.outer(spread, spread)
    axes.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    for (row, column), number in np.ndenumerate(correlation):
        text = f"{number:.2f}" if np.isfinite(number) else "?"
        colour = "white" if abs(number) > 0.6 else "black"
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)
    ticks = np.arange(len(names))
    axes.set(xticks=ticks, xticklabels=names, yticks=ticks, yticklabels=names, title="Correlations")


def constants(fit: Outcome) -> Figure:
    """The intervals beside the correlations."""
    figure = Figure(figsize=(11, _constants_height(fit)), layout="constrained")
    _draw_constants(figure, fit)
    return figure


def _constants_height(fit: Outcome) -> float:
    return 1.8 + 0.4 * len(fit.settings.free)


def _draw_constants(figure: FigureBase, fit: Outcome) -> None:
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    draw_intervals(left, fit)
    draw_correlations(right, fit)


def panels(draw: Draw, rows: pd.DataFrame, predictions: Predictions) -> Figure:
    """One of the `PANELS`."""
    width, height = _size(rows)
    # The margins are fixed, in inches, since fitting them to the labels takes as long as drawing.
    margins = {"left": 0.8 / width, "right": 1 - 0.2 / width, "bottom": 1.1 / height, "top": 1 - 0.5 / height}
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(**margins, wspace=0.36, hspace=0.45)
    _draw_panels(figure, draw, rows, predictions)
    add_legend(figure, figure.axes[0], loc="lower center", ncols=4)
    return figure


def write_sheet(path: Path, kind: str, rows: pd.DataFrame, predictions: Predictions, fit: Outcome | None) -> None:
    """Write all `PANELS` one below another, and the constants of any `fit`. `kind` is the format's extension."""
    width, height = _size(rows)
    heights = [height - 0.8] * len(PANELS) + ([_constants_height(fit)] if fit else [])
    figure = Figure(figsize=(max(width, 9.0) if fit else width, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for part, draw in zip(parts, PANELS.values(), strict=False):
        _draw_panels(part, draw, rows, predictions)
    add_legend(parts[0], parts[0].axes[0], loc="outside upper center", ncols=4)
    if fit:
        _draw_constants(parts[-1], fit)
    write_picture(path, figure, kind)


def _grid(rows: pd.DataFrame) -> tuple[int, int]:
    """How many panels the `rows` need, down and across."""
    count = len(rows.drop_duplicates(["campaign", "release", "quantity"]))
    return -(-count // _PANELS_ACROSS), min(count, _PANELS_ACROSS)


def _size(rows: pd.DataFrame) -> tuple[float, float]:
    """The width and the height of those panels [inches]."""
    down, across = _grid(rows)
    return max(3.2 * across, 5.0), 3.4 * down + 0.6


def _draw_panels(figure: FigureBase, draw: Draw, rows: pd.DataFrame, predictions: Predictions) -> None:
    """A new panel for each campaign and quantity."""
    grid = figure.add_gridspec(*_grid(rows))
    groups = rows.groupby(["campaign", "release", "quantity"], sort=False)
    for index, ((campaign, _, quantity), part) in enumerate(groups):
        axes = figure.add_subplot(grid[index])
        axes.set_title(f"{str(campaign)[:32]}\n{quantity}", y=1, fontsize=10, parse_math=False)
        draw(axes, part, predictions)


def _series(predictions: Predictions, part: pd.DataFrame) -> Iterator[tuple[str, np.ndarray, str]]:
    """The label, values and colour of each series. The first is grey, unless it is the only one."""
    colours = cycle(_COLOURS[1:] if len(predictions) == 1 else _COLOURS)
    for (label, values), colour in zip(predictions.items(), colours, strict=False):
        yield label, values[part.index], colour


def _plain_ticks(axis: Axis) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=8))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def add_legend(owner: Axes | FigureBase, axes: Axes, **placing: Any) -> None:
    """Give the `owner` a legend of the series in these `axes`."""
    lines = [line for line in axes.lines if line.get_marker() == "."]
    labels = [str(line.get_label()) for line in lines]
    legend = owner.legend(lines, labels, frameon=False, markerscale=3, **placing)
    for text in legend.get_texts():
        text.set_parse_math(False)
