"""The figures that ensembles, sensitivities and fits to monitors write."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxplume.io.results.fields import Field
from jaxplume.io.results.layout import Layout
from jaxplume.io.results.netcdf import to_dataset
from jaxplume.job.job import Job
from jaxplume.plots.charts import FEW_RECEPTORS, draw_members, height_for
from jaxplume.plots.figures import plot_elasticities, plot_readings, plot_sobol
from jaxplume.plots.images import literal
from jaxplume.plots.maps import Panel, maps, title_of, unit_of


def values_of(layout: Layout) -> dict[str, Any]:
    """The array of each variable, by name."""
    return {name: variable.values for name, variable in layout.variables.items()}


def ensemble_figure(layout: Layout, of: Field, job: Job, members: Callable[[], np.ndarray]) -> Figure:
    """Maps, or the distributions at a few receptors. `members` reads their values, with the axes (member, receptor)."""
    count = len(job.receptors)
    title = literal(f"{title_of(of, job.pollutant)} ({of.name})", 150)
    if count > FEW_RECEPTORS:
        figure = maps(_ensemble_panels(layout, of), job.sources, job.receptors)
        figure.suptitle(title)
        return figure
    labels = [name or f"receptor {row}" for row, name in enumerate(job.receptors.name or [""] * count)]
    figure = Figure(figsize=(9, height_for(2 * count)), layout="constrained")
    limits = tuple(values_of(layout).get("threshold", ()))
    draw_members(figure.add_subplot(title=title), members(), labels, unit_of(of), limits)
    return figure


def _ensemble_panels(layout: Layout, of: Field) -> list[Panel]:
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
    return panels


def sensitivity_figure(layout: Layout) -> Figure:
    """The tornado, and any Sobol indices beside it."""
    result = to_dataset(layout)
    plots = [plot_elasticities, plot_sobol] if "sobol_total" in result else [plot_elasticities]
    bars = max(result.sizes["parameter"], 2 * result.sizes.get("quantity", 0))
    figure = Figure(figsize=(7 * len(plots), height_for(bars)), layout="constrained")
    for index, plot in enumerate(plots):
        plot(result, figure.add_subplot(1, len(plots), index + 1))
    return figure


def inversion_figure(layout: Layout) -> Figure:
    """The model against the readings, before and after the fit."""
    result = to_dataset(layout)
    figure = Figure(figsize=(10.4, 5.4), layout="constrained")
    plot_readings(result, figure.add_subplot(1, 2, 1), before=True)
    plot_readings(result, figure.add_subplot(1, 2, 2))
    return figure
