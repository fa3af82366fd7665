"""Pictures of ensembles and sensitivities."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxplume.io.results.layout import Layout
from jaxplume.physics.site import Receptors, Sources
from jaxplume.plots.images import literal, write_png
from jaxplume.plots.maps import MICROGRAMS, Panel, maps

_MOST_BARS = 25
_RISES, _FALLS = "#d55e00", "#0072b2"


def write_ensemble_maps(path: Path, layout: Layout, sources: Sources, receptors: Receptors) -> None:
    """The mean and spread over the members, and each quantile and probability that the result has."""
    values = {name: variable.values for name, variable in layout.variables.items()}
    panels = [
        Panel(f"Mean of {len(values['member']):,} members", values["mean"]),
        Panel("Standard deviation", values["spread"]),
    ]
    for level, row in zip(values.get("quantile", ()), values.get("concentration_quantile", ()), strict=True):
        panels.append(Panel(f"Quantile {level:g}", row))
    for limit, row in zip(values.get("threshold", ()), values.get("exceedance_probability", ()), strict=True):
        panels.append(Panel(f"Probability of exceeding {limit:g} {MICROGRAMS}", row, "share of the members", "share"))
    write_png(path, maps(panels, sources, receptors))


def write_tornado(path: Path, layout: Layout) -> None:
    """The largest elasticities, and any Sobol indices, at the chosen receptor or else at that with the highest mean."""
    values = {name: variable.values for name, variable in layout.variables.items()}
    row = layout.attributes.get("share_receptor", int(np.argmax(values["concentration"])))
    name = literal(values["name"][row]) if "name" in values and values["name"][row] else f"receptor {row}"
    count, columns = min(len(values["parameter"]), _MOST_BARS), 1 + ("sobol_total" in values)
    figure = Figure(
        figsize=(7 * columns, 1.8 + 0.3 * max(count, len(values.get("quantity", ())))), layout="constrained"
    )
    figure.suptitle(f"What matters at {name}, where the mean is {values['concentration'][row]:.3g} {MICROGRAMS}")
    labels = [f"{name} (by 1°)" if name == "wind_direction" else name for name in values["parameter"]]
    axes = figure.add_subplot(1, columns, 1, xlabel="change of the mean [%] for a rise of 1 %")
    _bars(axes, labels, values["elasticity"][:, row] * np.where(values["parameter"] == "wind_direction", 100, 1))
    if columns > 1:
        axes = figure.add_subplot(1, columns, 2, xlabel="share of the variance (total Sobol index)")
        _bars(axes, list(values["quantity"]), values["sobol_total"][:, row])
    write_png(path, figure)


def _bars(axes: Axes, labels: list[str], values: np.ndarray) -> None:
    order = np.argsort(np.nan_to_num(np.abs(values)))[-_MOST_BARS:]
    bars = axes.barh(range(len(order)), values[order], color=np.where(values[order] > 0, _RISES, _FALLS))
    axes.set_yticks(range(len(order)), [literal(labels[index], 40) for index in order])
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.margins(x=0.15)
