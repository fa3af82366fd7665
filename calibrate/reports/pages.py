"""The reports: single HTML pages that load nothing from elsewhere."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calibrate.campaigns.campaign import Campaign, status_counts, usable_rows
from calibrate.fitting.outcome import Outcome
from calibrate.reports import figures
from jaxplume.io.models.catalogue import family_name
from jaxplume.physics.model import Model
from jaxplume.plots.images import embedded
from jaxplume.plots.pages import page

_embedded = partial(embedded, cropped=False)


def fit_report(fit: Outcome) -> str:
    """The page of a fit: its constants and intervals, the errors before and after, and any cross-validation."""
    rows = usable_rows(fit.observations)
    unseen = fit.unseen_predictions
    beside_fitted = {"fitted": fit.predictions["fitted"]} | unseen
    return _page(
        "fit.html",
        fit.campaigns,
        fit.observations,
        fit.predictions,
        statistics=fit.statistics,
        fit=fit,
        family=family_name(fit.model),
        intervals=_embedded(figures.constants(fit)),
        unseen=_embedded(figures.panels(figures.draw_scatter, rows, beside_fitted)) if unseen else None,
    )


def evaluation_report(
    campaigns: Sequence[Campaign],
    table: pd.DataFrame,
    models: Mapping[str, Model],
    predictions: Mapping[str, np.ndarray],
    statistics: pd.DataFrame,
) -> str:
    """The page that sets several sets of constants side by side."""
    described = [
        (label, family_name(model), model.leaves(), model.changed_options()) for label, model in models.items()
    ]
    return _page("evaluation.html", campaigns, table, predictions, statistics=statistics, models=described)


def _page(
    template: str,
    campaigns: Sequence[Campaign],
    table: pd.DataFrame,
    predictions: Mapping[str, np.ndarray],
    **more: Any,
) -> str:
    rows = usable_rows(table)
    return page(
        template,
        "calibrate.reports",
        campaigns=campaigns,
        counts=status_counts(table),
        plots={name: _embedded(figures.panels(draw, rows, predictions)) for name, draw in figures.PANELS.items()},
        **more,
    )
