"""The plots of the reports. `predictions` maps a label to values for the `rows`."""

from collections.abc import Iterator, Mapping
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from calibrate.fitting.uncertainty import Uncertainty

_COLOURS = ("#999999", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
_UNITS = {
    ("point", "concentration"): "s/m³",
    ("point", "peak"): "s/m³",
    ("point", "crosswind_integral"): "s/m²",
    ("point", "sigma_y"): "m",
    ("line", "concentration"): "s/m²",
}
"""The unit of each kind of release and quantity, per unit emission."""

_GUIDES = ((1, "-"), (2, ":"), (0.5, ":"))
"""The ratios of predicted to observed that get a line, with its style."""

_PANELS_ACROSS = 4
"""A row of a figure has at most so many panels."""

Predictions = Mapping[str, np.ndarray]


def scatter(rows: pd.DataFrame, predictions: Predictions, ranked: bool = False) -> Figure:
    """Predicted against observed, with lines at a factor of 2. If `ranked`, both are sorted first."""
    figure = _figure(rows)
    arrange = np.sort if ranked else np.asarray
    for axes, part, unit in _panels(figure, rows):
        observed = part["observed"].to_numpy()
        ends = np.array([observed.min() / 3, observed.max() * 3])
        for label, values, colour in _series(predictions, part):
            axes.plot(arrange(observed), np.clip(arrange(values), *ends), ".", ms=4, color=colour, label=label)
        for factor, style in _GUIDES:
            axes.plot(ends, factor * ends, style, color="black", lw=0.7)
        axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
        axes.set(xlabel=f"observed [{unit}]", ylabel=f"predicted [{unit}]")
        axes.minorticks_off()  # Laying them out takes seconds.
    return _with_legend(figure)


def residuals(rows: pd.DataFrame, predictions: Predictions, against: str) -> Figure:
    """Predicted over observed, `against` "distance" or "stability"."""
    figure = _figure(rows)
    for axes, part, _ in _panels(figure, rows):
        for index, (label, values, colour) in enumerate(_series(predictions, part)):
            # The series of one arc stand side by side.
            x = part["distance"].clip(lower=1) * 1.06**index if against == "distance" else 1 / part["obukhov_length"]
            axes.plot(x, np.clip(values / part["observed"], 0.01, 100), ".", ms=4, color=colour, label=label)
        for ratio, style in _GUIDES:
            axes.axhline(ratio, ls=style, color="black", lw=0.7)
        axes.set(yscale="log", ylabel="predicted / observed")
        _plain_ticks(axes.yaxis)
        if against == "distance":
            axes.set(xscale="log", xlabel="distance [m]")
            _plain_ticks(axes.xaxis)
        else:
            axes.set_xscale("asinh", linear_width=0.01)
            axes.set_xticks([-0.1, -0.01, 0.01, 0.1], ["-0.1", "-0.01", "0.01", "0.1"])
            axes.set_xlabel("1 / L [1/m], stable on the right")
    return _with_legend(figure)


def intervals(start: Mapping[str, float], fitted: Mapping[str, float], by_method: Mapping[str, Uncertainty]) -> Figure:
    """Each method's intervals around the `fitted` free constants, and the default method's correlations."""
    names = list(fitted)
    y = np.arange(len(names))
    starts = np.array([start[name] for name in names])
    figure = Figure(figsize=(11, 1.8 + 0.4 * len(names)), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    for index, (method, uncertainty) in enumerate(by_method.items()):
        low, high = np.clip(uncertainty.intervals.T / starts, 0.01, 100)
        left.hlines(y + 0.2 * index, low, high, lw=3, color=_COLOURS[index + 1], label=method)
    left.plot(np.clip(np.array(list(fitted.values())) / starts, 0.01, 100), y, "o", color="black", label="fitted")
    left.axvline(1, color="black", lw=0.7)
    left.set(xscale="log", yticks=y, yticklabels=names, xlabel="constant / its starting value", title="90 % intervals")
    _plain_ticks(left.xaxis)
    left.invert_yaxis()
    left.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    _draw_correlations(right, names, by_method["sandwich"].covariance)
    return figure


def _draw_correlations(axes: Axes, names: list[str], covariance: np.ndarray) -> None:
    spread = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    correlation = covariance / np.outer(spread, spread)
    axes.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    for (row, column), number in np.ndenumerate(correlation):
        text = f"{number:.2f}" if np.isfinite(number) else "?"
        colour = "white" if abs(number) > 0.6 else "black"
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)
    ticks = np.arange(len(names))
    axes.set(xticks=ticks, xticklabels=names, yticks=ticks, yticklabels=names, title="Correlations")


def _grid(rows: pd.DataFrame) -> tuple[int, int]:
    """How many panels the `rows` need, down and across."""
    count = len(rows.drop_duplicates(["campaign", "release", "quantity"]))
    return -(-count // _PANELS_ACROSS), min(count, _PANELS_ACROSS)


def _figure(rows: pd.DataFrame) -> Figure:
    down, across = _grid(rows)
    # The margins are fixed, in inches, since fitting them to the labels takes as long as drawing.
    width = max(3.2 * across, 5.0)
    height = 3.4 * down + 0.6
    margins = {"left": 0.8 / width, "right": 1 - 0.2 / width, "bottom": 1.1 / height, "top": 1 - 0.5 / height}
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(**margins, wspace=0.36, hspace=0.45)
    return figure


def _panels(figure: Figure, rows: pd.DataFrame) -> Iterator[tuple[Axes, pd.DataFrame, str]]:
    """A new panel for each campaign and quantity, with its rows and their unit."""
    groups = rows.groupby(["campaign", "release", "quantity"], sort=False)
    for index, ((campaign, release, quantity), part) in enumerate(groups):
        axes = figure.add_subplot(*_grid(rows), index + 1)
        axes.set_title(f"{str(campaign)[:32]}\n{quantity}", y=1, fontsize=10, parse_math=False)
        yield axes, part, _UNITS[str(release), str(quantity)]


def _series(predictions: Predictions, part: pd.DataFrame) -> Iterator[tuple[str, np.ndarray, str]]:
    """The label, values and colour of each series. The first is grey, unless it is the only one."""
    colours = cycle(_COLOURS[1:] if len(predictions) == 1 else _COLOURS)
    for (label, values), colour in zip(predictions.items(), colours, strict=False):
        yield label, values[part.index], colour


def _plain_ticks(axis: Axis) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=8))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def _with_legend(figure: Figure) -> Figure:
    lines = [line for line in figure.axes[0].lines if line.get_marker() == "."]
    labels = [str(line.get_label()) for line in lines]
    legend = figure.legend(lines, labels, loc="lower center", ncols=4, frameon=False, markerscale=3)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
