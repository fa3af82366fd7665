"""The plots of the reports. `predictions` maps a label to values for the `rows`."""

from collections.abc import Iterator, Mapping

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
Predictions = Mapping[str, np.ndarray]


def scatter(rows: pd.DataFrame, predictions: Predictions, ranked: bool = False) -> Figure:
    """Predicted against observed, with lines at a factor of 2. If `ranked`, both are sorted first."""
    figure, arrange = _figure(rows), np.sort if ranked else np.asarray
    for axes, part, unit in _panels(figure, rows):
        observed = part["observed"].to_numpy()
        ends = np.array([observed.min() / 3, observed.max() * 3])
        for label, values, colour in _series(predictions, part):
            axes.plot(arrange(observed), np.clip(arrange(values), *ends), ".", ms=4, color=colour, label=label)
        for factor, style in ((1, "-"), (2, ":"), (0.5, ":")):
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
            at = part["distance"].clip(lower=1) * 1.06**index if against == "distance" else 1 / part["obukhov_length"]
            axes.plot(at, np.clip(values / part["observed"], 0.01, 100), ".", ms=4, color=colour, label=label)
        for ratio, style in ((1, "-"), (2, ":"), (0.5, ":")):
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


def intervals(start: Mapping[str, float], fitted: Mapping[str, float], doubts: Mapping[str, Uncertainty]) -> Figure:
    """Each method's intervals around the `fitted` free constants, and the default method's correlations."""
    names, at = list(fitted), np.arange(len(fitted))
    value = np.array([fitted[name] / start[name] for name in names])
    figure = Figure(figsize=(11, 1.8 + 0.4 * len(names)), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    for index, (method, doubt) in enumerate(doubts.items()):
        low, high = np.clip(doubt.intervals.T / [start[name] for name in names], 0.01, 100)
        left.hlines(at + 0.2 * index, low, high, lw=3, color=_COLOURS[index + 1], label=method)
    left.plot(np.clip(value, 0.01, 100), at, "o", color="black", label="fitted")
    left.axvline(1, color="black", lw=0.7)
    left.set(xscale="log", yticks=at, yticklabels=names, xlabel="constant / its starting value", title="90 % intervals")
    _plain_ticks(left.xaxis)
    left.invert_yaxis()
    left.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    covariance = doubts["sandwich"].covariance
    spread = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    correlation = covariance / np.outer(spread, spread)
    right.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    for (row, column), number in np.ndenumerate(correlation):
        text, colour = f"{number:.2f}" if np.isfinite(number) else "?", "white" if abs(number) > 0.6 else "black"
        right.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)
    right.set(xticks=at, xticklabels=names, yticks=at, yticklabels=names, title="Correlations")
    return figure


def _grid(rows: pd.DataFrame) -> tuple[int, int]:
    count = len(rows.drop_duplicates(["campaign", "release", "quantity"]))
    return -(-count // 4), min(count, 4)


def _figure(rows: pd.DataFrame) -> Figure:
    down, across = _grid(rows)
    # The margins are fixed, in inches, since fitting them to the labels takes as long as drawing.
    width, height = max(3.2 * across, 5.0), 3.4 * down + 0.6
    margins = {"left": 0.8 / width, "right": 1 - 0.2 / width, "bottom": 1.1 / height, "top": 1 - 0.5 / height}
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(**margins, wspace=0.36, hspace=0.45)
    return figure


def _panels(figure: Figure, rows: pd.DataFrame) -> Iterator[tuple[Axes, pd.DataFrame, str]]:
    groups = rows.groupby(["campaign", "release", "quantity"], sort=False)
    for index, ((campaign, release, quantity), part) in enumerate(groups):
        axes = figure.add_subplot(*_grid(rows), index + 1)
        axes.set_title(f"{str(campaign)[:32]}\n{quantity}", y=1, fontsize=10, parse_math=False)
        yield axes, part, _UNITS[str(release), str(quantity)]


def _series(predictions: Predictions, part: pd.DataFrame) -> Iterator[tuple[str, np.ndarray, str]]:
    for index, (label, values) in enumerate(predictions.items()):
        yield label, values[part.index], _COLOURS[(index + (len(predictions) == 1)) % len(_COLOURS)]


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
