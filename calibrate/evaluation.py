"""Comparing given constants with tracer campaigns."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from calibrate.campaigns.campaign import USED, joined, usable_rows
from calibrate.campaigns.reading import Campaigns, as_campaigns
from calibrate.fitting.outcome import Outcome
from calibrate.fitting.predictor import predictor_of
from calibrate.fitting.scores import predicted, score
from calibrate.reports.outputs import Out, is_picture, output_paths
from jaxplume.io.atomic import staged
from jaxplume.io.errors import PathLike, place, spelled, warn
from jaxplume.io.models.catalogue import named_constants
from jaxplume.io.models.constants import load_model
from jaxplume.io.models.fit_uncertainty import Doubt, read_doubt
from jaxplume.io.results.csv_files import spreadsheet_text
from jaxplume.physics.model import Model

FORMAT_VERSION = 1
_FILES = ("report.html", "statistics.csv", "predictions.csv")
_COLUMNS = ["campaign", "run", "quantity", "distance", "x", "y", "z", "stability", "status", "flag", "observed"]


Constants: TypeAlias = Model | Outcome | PathLike


def predict(model: Constants, campaigns: Campaigns = None) -> pd.DataFrame:
    """Every observation with the columns of its run, and `observed` and `predicted`, per unit emission.

    Rows whose `status` is not "used" have no prediction. A fit adds `lower` and `upper`, which are the ends of a 90 %
    interval for one observation at a new site.

    Args:
        model: A model with its constants, a `Fit`, the path of a `fit.json`, or the name of a set.
        campaigns: Campaigns, or their folders or names. By default they are Prairie Grass and Idaho Falls.
    """
    loaded, doubt = _with_doubt(model)
    loaded_campaigns = as_campaigns(campaigns, loaded.columns)
    table = joined(loaded_campaigns, None, drop_flagged=False)
    return _with_predictions(table, *predicted(loaded, predictor_of(usable_rows(table), loaded_campaigns), doubt))


def _with_doubt(given: Constants) -> tuple[Model, Doubt | None]:
    """The model, and if it comes from a fit, what its prediction intervals need."""
    if isinstance(given, Model):
        return given, None
    doubt: Doubt | None
    if isinstance(given, Outcome):
        model = given.model
        doubt = given.doubt
    else:
        model = load_model(given)
        doubt = None if given in named_constants() else read_doubt(given)
    if doubt and doubt.scatter.site is None:
        name = "A fit" if isinstance(given, Outcome) else place(given)
        cure = f"Calibrate with {spelled('--site-effects')} for that."
        warn(f"{name} has no site effects, so its intervals are too narrow for a new site. {cure}")
    return model, doubt


def _with_predictions(table: pd.DataFrame, values: np.ndarray, reach: np.ndarray | None) -> pd.DataFrame:
    """The `table` with the predicted `values` of its used rows, and with their intervals if they have a `reach`."""
    columns = {"predicted": values}
    if reach is not None:
        columns |= {"lower": values / reach, "upper": values * reach}
    return table.join(pd.DataFrame(columns, table.index[table["status"] == USED]))


def evaluate(
    models: Mapping[str, Constants],
    campaigns: Campaigns = None,
    *,
    quantities: Sequence[str] | None = None,
    drop_flagged: bool = False,
    out: Out = None,
) -> pd.DataFrame:
    """A table of errors, with a row for each campaign, quantity, stability and model, and for "all" of them.

    A fit adds `held`, the share of the observations within its prediction intervals, and `reach`, their median factor.

    Args:
        models: Whatever `predict` takes, by the label that each gets in the column `constants`.
        campaigns: Campaigns, or their folders or names. By default they are Prairie Grass and Idaho Falls.
        quantities: The quantities to score. By default all are scored.
        drop_flagged: Whether to leave out the observations that have a flag.
        out: A folder in which to write `report.html`, `statistics.csv` and `predictions.csv`, or a .pdf, .svg or
            .png for all figures, or a list of those.
    """
    loaded_models = {}
    doubts = {}
    for label, given in models.items():
        loaded_models[label], doubts[label] = _with_doubt(given)
    loaded_campaigns = as_campaigns(campaigns, [name for model in loaded_models.values() for name in model.columns])
    table = joined(loaded_campaigns, quantities, drop_flagged)
    rows = usable_rows(table)
    predictor = predictor_of(rows, loaded_campaigns)
    paths = output_paths(out or None, _FILES)
    with staged(paths) as drafts:
        predictions = {}
        reaches = {}
        for label, model in loaded_models.items():
            predictions[label], reaches[label] = predicted(model, predictor, doubts[label])
        statistics = score(rows, predictions, reaches)
        for path, draft in zip(paths, drafts, strict=True):
            if is_picture(path):
                from calibrate.reports.figures import write_sheet

                write_sheet(draft, path.suffix, rows, predictions, None)
            elif path.name == "report.html":
                from calibrate.reports.pages import evaluation_report

                report = evaluation_report(loaded_campaigns, table, loaded_models, predictions, statistics)
                draft.write_text(report, encoding="utf-8")
            elif path.name == "statistics.csv":
                _write_csv(draft, statistics)
            else:
                by_model = [
                    _with_predictions(table[_COLUMNS].assign(constants=label), predictions[label], reaches[label])
                    for label in models
                ]
                _write_csv(draft, pd.concat(by_model))
    return statistics


def _write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write the `table` so that no spreadsheet takes a name for a formula."""
    safe = table.map(lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell)
    safe.assign(format_version=FORMAT_VERSION).to_csv(path, index=False, float_format="%.7g")
