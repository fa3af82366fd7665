"""Pictures of ensembles, sensitivities and fits to monitors."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxplume.io.results.fields import Field
from jaxplume.io.results.layout import Layout
from jaxplume.job.job import Job
from jaxplume.plots.images import literal, write_png
from jaxplume.plots.maps import MICROGRAMS, Panel, maps, title_of, unit_of

_MOST_BARS = 25
"""A tornado shows at most so many of the largest values."""

_RED = "#d55e00"
_BLUE = "#0072b2"


def values_of(layout: Layout) -> dict[str, Any]:
    """The array of each variable, by name."""
    return {name: variable.values for name, variable in layout.variables.items()}


def write_ensemble_maps(path: Path, layout: Layout, of: Field, job: Job) -> None:
    """The mean and spread over the members, and each quantile and probability that the result has."""
    values = values_of(layout)
    unit = unit_of(of)
    limits = tuple(values.get("threshold", ()))
    panels = [
        Panel(f"Mean of {len(values['member']):,} members", values["mean"], unit, limits=limits, scale="values"),
        Panel("Standard deviation", values["spread"], unit),
    ]
    quantiles = next((array for name, array in values.items() if name.endswith("_quantile")), ())
    for level, row in zip(values.get("quantile", ()), quantiles, strict=True):
        panels.append(Panel(f"Quantile {level:g}", row, unit, limits=limits, scale="values"))
    for limit, row in zip(values.get("threshold", ()), values.get("exceedance_probability", ()), strict=True):
        panels.append(Panel(f"Probability of exceeding {limit:g} {unit}", row, "share of the members", "share"))
    figure = maps(panels, job.sources, job.receptors)
    figure.suptitle(literal(f"{title_of(of, job.pollutant)} ({of.name})", 150))
    write_png(path, figure)


def write_tornado(path: Path, layout: Layout, of: Field) -> None:
    """The largest elasticities, and any Sobol indices, at the chosen receptor or else where the value is highest."""
    values = values_of(layout)
    row = layout.attributes.get("share_receptor", int(np.argmax(values[of.name])))
    name = literal(values["name"][row]) if "name" in values and values["name"][row] else f"receptor {row}"
    bars = max(min(len(values["parameter"]), _MOST_BARS), len(values.get("quantity", ())))
    columns = 2 if "sobol_total" in values else 1
    figure = Figure(figsize=(7 * columns, 1.8 + 0.3 * bars), layout="constrained")
    meaning = literal(title_of(of, layout.attributes.get("pollutant")), 120)
    figure.suptitle(f"What matters at {name}\n{meaning}, which is {values[of.name][row]:.3g} {MICROGRAMS}")
    labels = [f"{name} (by 1°)" if name == "wind_direction" else name for name in values["parameter"]]
    axes = figure.add_subplot(1, columns, 1, xlabel="its change [%] for a rise of 1 %")
    _bars(axes, labels, values["elasticity"][:, row] * np.where(values["parameter"] == "wind_direction", 100, 1))
    if columns > 1:
        axes = figure.add_subplot(1, columns, 2, xlabel="share of the variance (total Sobol index)")
        _bars(axes, list(values["quantity"]), values["sobol_total"][:, row])
    write_png(path, figure)


def write_scatter(path: Path, observed: np.ndarray, modelled: dict[str, tuple[np.ndarray, str]], what: str) -> None:
    """A panel for each title of `modelled`, which has the values and a line of scores."""
    figure = Figure(figsize=(5.2 * len(modelled), 5.6), layout="constrained")
    top = 1.05 * max(observed.max(), *(values.max() for values, _ in modelled.values()), 1e-30)
    ends = np.array([min(observed.min(), 0), top])
    many = len(observed) > 300
    for index, (title, (values, scores)) in enumerate(modelled.items()):
        axes = figure.add_subplot(1, len(modelled), index + 1, title=f"{title}\n{scores}", aspect="equal")
        axes.title.set_fontsize("medium")
        axes.fill_between([0, top], [0, 0.75 * top], [0, 1.25 * top], color="0.9", label="within 25 %")
        axes.plot(ends, ends, color="black", linewidth=0.8, label="equal")
        axes.plot(observed, values, "o", color=_BLUE, markersize=2 if many else 5, alpha=0.3 if many else 0.9, mew=0)
        axes.set(
            xlim=ends, ylim=ends, xlabel=f"measured {literal(what)} [{MICROGRAMS}]", ylabel=f"modelled [{MICROGRAMS}]"
        )
        axes.legend(loc="upper left")
    figure.suptitle(f"{len(observed):,} readings")
    write_png(path, figure)


def _bars(axes: Axes, labels: list[str], values: np.ndarray) -> None:
    order = np.argsort(np.nan_to_num(np.abs(values)))[-_MOST_BARS:]
    bars = axes.barh(range(len(order)), values[order], color=np.where(values[order] > 0, _RED, _BLUE))
    axes.set_yticks(range(len(order)), [literal(labels[index], 40) for index in order])
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.margins(x=0.15)
