"""Charts of plain arrays: bars, distributions and scatter."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from jaxplume.plots.ground import with_colours
from jaxplume.plots.images import literal

FEW_RECEPTORS = 12
"""The members' distributions are drawn at so many receptors at most."""

_MOST_BARS = 25
"""A chart shows at most so many of the largest values."""

_MOST_DOTS = 300
"""More members than this are not all drawn, and more readings get small dots."""

_RED = "#d55e00"
_BLUE = "#0072b2"
_PALE_BLUE = "#9ecae1"


def height_for(bars: int) -> float:
    """That of a figure with so many `bars` [inches]."""
    return 2.2 + 0.3 * min(bars, _MOST_BARS)


def draw_tornado(axes: Axes, labels: Sequence[str], values: np.ndarray) -> None:
    """A bar for each of the largest `values`, to either side of 0."""
    order = _label_largest(axes, labels, np.abs(values), _MOST_BARS)
    bars = axes.barh(range(len(order)), values[order], color=np.where(values[order] > 0, _RED, _BLUE))
    axes.bar_label(bars, fmt="{:z.2f}", padding=3)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.2)


def draw_sobol(axes: Axes, labels: Sequence[str], first: np.ndarray, total: np.ndarray, bound: np.ndarray) -> None:
    """Two bars for each quantity. The indices have the rows value, lower end and upper end."""
    order = _label_largest(axes, labels, total[0], _MOST_BARS)
    rows = np.arange(len(order))
    kinds = {"total": (total, 0.2, _BLUE), "first order": (first, -0.2, _PALE_BLUE)}
    keys = []
    for label, (ends, shift, colour) in kinds.items():
        value, lower, upper = ends[:, order]
        errors = value - lower, upper - value
        keys.append(axes.barh(rows + shift, value, 0.4, xerr=errors, capsize=3, color=colour, label=label))
    # A bound above 1 says nothing, and would squeeze the bars.
    useful = np.where(bound[order] <= 1, bound[order], np.nan)
    marks = axes.plot(useful, rows + 0.2, "<", color=_RED, clip_on=False, label="bound on the total")
    axes.legend(handles=[*keys, *marks], loc="lower right", fontsize="small")
    axes.set(xlim=(0, 1), xlabel="share of the variance (Sobol index), with its 90 % interval")


def draw_members(axes: Axes, values: np.ndarray, labels: Sequence[str], unit: str, limits: Sequence[float]) -> None:
    """A row of dots for each receptor, with their quantiles. The `values` have the axes (member, receptor)."""
    order = _label_largest(axes, labels, np.abs(values.mean(axis=0)), FEW_RECEPTORS)
    values = values[:, order]
    rows = np.arange(len(order))
    dots = values[:: -(-len(values) // _MOST_DOTS)]
    # Uniform draws could repeat those of the members, and so line the dots up.
    jitter = np.random.default_rng(0).permutation(np.linspace(-0.25, 0.25, len(dots)))[:, None]
    count = f"{len(values):,}" if len(dots) == len(values) else f"{len(dots)} of {len(values):,}"
    axes.plot(dots.ravel(), (rows + jitter).ravel(), "o", color=_PALE_BLUE, ms=4, mew=0, label=f"{count} members")
    lowest, low, median, high, highest = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    axes.hlines(rows, lowest, highest, "black", linewidth=1, label="5 to 95 %")
    axes.hlines(rows, low, high, "black", linewidth=4, label="25 to 75 %")
    axes.plot(median, rows, "o", color="white", markeredgecolor="black", label="median")
    for limit, colour in with_colours(limits):
        axes.axvline(limit, color=colour, linewidth=1, label=f"{limit:g} {unit}, and the share above")
        for row, share in zip(rows, (values > limit).mean(axis=0), strict=True):
            if np.isfinite(median[row]):
                axes.annotate(f" {100 * share:.3g} %", (limit, row + 0.08), color=colour, fontsize="small")
    known = values[np.isfinite(values)]
    if len(known) and known.max() > 30 * known.min() > 1e-3 * known.max():
        axes.set_xscale("log")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel=unit, ylim=(-0.6, len(rows) - 0.4))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def draw_scatter(axes: Axes, observed: np.ndarray, modelled: np.ndarray, highest: float) -> None:
    """The model against readings, on equal axes that reach beyond the `highest` value."""
    top = 1.05 * max(highest, 1e-30)
    ends = np.array([min(observed.min(), 0), top])
    axes.fill_between([0, top], [0, 0.75 * top], [0, 1.25 * top], color="0.9", label="within 25 %")
    axes.plot(ends, ends, color="black", linewidth=0.8, label="equal")
    (dots,) = axes.plot(observed, modelled, "o", color=_BLUE, ms=5, mew=0, label=f"{len(observed):,} readings")
    if len(observed) > _MOST_DOTS:
        dots.set(markersize=2, alpha=0.3, rasterized=True)
    axes.set(xlim=ends, ylim=ends, aspect="equal")
    axes.legend(loc="upper left")


def _label_largest(axes: Axes, labels: Sequence[str], sizes: np.ndarray, most: int) -> np.ndarray:
    """Give a row to each of the largest `sizes`, from the bottom up, and return their indices."""
    order = np.argsort(np.nan_to_num(sizes))[-most:]
    axes.set_yticks(range(len(order)), [literal(labels[index], 40) for index in order])
    if len(order) < len(labels):
        axes.set_ylabel(f"the largest {len(order)} of {len(labels):,}")
    return order
