"""Each figure of a calibration by itself, in the caller's axes."""

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from calibrate.campaigns.campaign import usable_rows
from calibrate.fitting.outcome import Outcome
from calibrate.reports import figures
from jaxplume.io.errors import InputError, quoted

Result: TypeAlias = Outcome | pd.DataFrame | Mapping[str, pd.DataFrame]


def plot_scatter(
    result: Result, ax: Axes | None = None, *, campaign: str | None = None, quantity: str | None = None
) -> Axes:
    """Predicted against observed, with dotted lines at a factor of 2. A value beyond the axes lies on their edge.

    Args:
        result: A `Fit`, a table from `predict`, or several such tables of the same campaigns by their labels.
        ax: Where to draw. By default it is a new figure of pyplot.
        campaign, quantity: Draw only these observations.
    """
    return _drawn(figures.draw_scatter, result, ax, campaign, quantity)


def plot_quantiles(
    result: Result, ax: Axes | None = None, *, campaign: str | None = None, quantity: str | None = None
) -> Axes:
    """The sorted predictions against the sorted observations. The arguments are those of `plot_scatter`."""
    return _drawn(figures.draw_quantiles, result, ax, campaign, quantity)


def plot_residuals(
    result: Result,
    ax: Axes | None = None,
    *,
    against: Literal["distance", "stability"] = "distance",
    campaign: str | None = None,
    quantity: str | None = None,
) -> Axes:
    """Predicted over observed, `against` "distance" or "stability". The other arguments are those of `plot_scatter`."""
    if against not in ("distance", "stability"):
        raise InputError(f"against is {against!r}. Choose distance or stability.")
    return _drawn(figures.PANELS[against], result, ax, campaign, quantity)


def plot_intervals(fit: Outcome, ax: Axes | None = None) -> Axes:
    """Each method's 90 % intervals of the free constants of a `Fit`, as multiples of their starting values."""
    ax = _or_new(ax)
    figures.draw_intervals(ax, fit)
    return ax


def plot_correlations(fit: Outcome, ax: Axes | None = None) -> Axes:
    """The correlations between the logarithms of the free constants of a `Fit`, by the sandwich."""
    ax = _or_new(ax)
    figures.draw_correlations(ax, fit)
    return ax


def _drawn(draw: figures.Draw, result: Result, ax: Axes | None, campaign: str | None, quantity: str | None) -> Axes:
    rows, predictions = _predictions(result)
    for column, name in (("campaign", campaign), ("quantity", quantity)):
        if name is not None:
            if name not in rows[column].values:
                raise InputError(
                    f"There is no {column} {quoted(name)}. Choose from: {', '.join(rows[column].unique())}."
                )
            rows = rows[rows[column] == name]
    ax = _or_new(ax)
    draw(ax, rows, predictions)
    if len(predictions) > 1:
        figures.add_legend(ax, ax)
    return ax


def _predictions(result: Result) -> tuple[pd.DataFrame, figures.Predictions]:
    """The rows in use, and each labelled series of predictions for them."""
    if isinstance(result, Outcome):
        return usable_rows(result.observations), result.predictions | result.unseen_predictions
    given = result if isinstance(result, Mapping) else {"predicted": result}
    if not given or not all(isinstance(table, pd.DataFrame) and "predicted" in table for table in given.values()):
        raise InputError("This holds no predictions. Give a Fit, or tables from predict().")
    tables = {label: usable_rows(table) for label, table in given.items()}
    rows = next(iter(tables.values()))
    if not all(np.array_equal(table["observed"], rows["observed"]) for table in tables.values()):
        raise InputError("These tables have different observations. Predict the same campaigns with each model.")
    return rows, {label: table["predicted"].to_numpy() for label, table in tables.items()}


def _or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
