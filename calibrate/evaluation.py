"""Comparing given constants with tracer campaigns."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from calibrate.campaigns.campaign import USED, joined, usable_rows
from calibrate.campaigns.reading import Campaigns, as_campaigns
from calibrate.fitting.scores import predicted, score
from jaxplume.io.atomic import staged
from jaxplume.io.errors import PathLike
from jaxplume.io.results.csv_files import spreadsheet_text
from jaxplume.physics.model import Model

FORMAT_VERSION = 1
_FILES = ("report.html", "statistics.csv", "predictions.csv")
_COLUMNS = ["campaign", "run", "quantity", "distance", "x", "y", "z", "stability", "status", "flag", "observed"]


def predict(model: Model, campaigns: Campaigns = None) -> pd.DataFrame:
    """Every observation with the columns of its run, and `observed` and `predicted`, per unit emission.

    Rows whose `status` is not "used" have no prediction.

    Args:
        model: The family of spreads, with its constants.
        campaigns: Campaigns, or their folders or names. By default they are Prairie Grass and Idaho Falls.
    """
    table = joined(as_campaigns(campaigns), None, drop_flagged=False)
    table.loc[table["status"] == USED, "predicted"] = predicted(model, usable_rows(table))
    return table


def evaluate(
    models: Mapping[str, Model],
    campaigns: Campaigns = None,
    *,
    quantities: Sequence[str] | None = None,
    drop_flagged: bool = False,
    out: PathLike | None = None,
) -> pd.DataFrame:
    """A table of errors, with a row for each campaign, quantity, stability and model, and for "all" of them.

    Args:
        models: The models, by the label that each gets in the column `constants`.
        campaigns: Campaigns, or their folders or names. By default they are Prairie Grass and Idaho Falls.
        quantities: The quantities to score. By default all are scored.
        drop_flagged: Whether to leave out the observations that have a flag.
        out: A folder in which to write `report.html`, `statistics.csv` and `predictions.csv`.
    """
    table = joined(loaded := as_campaigns(campaigns), quantities, drop_flagged)
    rows, used = usable_rows(table), table.index[table["status"] == USED]
    with staged([Path(out, name) for name in _FILES] if out else []) as drafts:
        predictions = {label: predicted(model, rows) for label, model in models.items()}
        statistics = score(rows, predictions)
        if drafts:
            from calibrate.reports.pages import evaluation_report

            drafts[0].write_text(evaluation_report(loaded, table, models, predictions), encoding="utf-8")
            parts = [table[_COLUMNS].assign(constants=n, predicted=pd.Series(p, used)) for n, p in predictions.items()]
            for draft, part in zip(drafts[1:], (statistics, pd.concat(parts)), strict=True):
                safe = part.map(lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell)
                safe.assign(format_version=FORMAT_VERSION).to_csv(draft, index=False, float_format="%.7g")
    return statistics
