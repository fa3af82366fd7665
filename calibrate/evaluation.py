"""The files of `jaxplume evaluate`."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from calibrate.campaign import USED, joined, usable_rows
from calibrate.prediction import predicted
from calibrate.reading import Campaigns, as_campaigns
from calibrate.statistics import score
from jaxplume.io.atomic import staged
from jaxplume.io.cells import spreadsheet_text
from jaxplume.io.constants import load_model
from jaxplume.physics.catalogue import family_name, named_constants
from jaxplume.physics.model import Model

FORMAT_VERSION = 1
_FILES = ("report.html", "statistics.csv", "predictions.csv")
_COLUMNS = [
    "campaign",
    "run",
    "quantity",
    "distance",
    "x",
    "y",
    "z",
    "stability",
    "status",
    "flag",
    "observed",
]


def chosen_models(constants: Sequence[str], families: Sequence[str]) -> dict[str, Model]:
    """The sets of `constants`, and the published ones of `families` that have none among them, by label."""
    models = {name: load_model(name) for name in constants}
    covered = {family_name(model) for model in models.values()}
    return models | {name: load_model(model=name) for name in families if name not in covered} or named_constants()


def evaluate_files(
    given: Campaigns,
    models: dict[str, Model],
    quantities: Sequence[str],
    drop_flagged: bool,
    out: Path | None,
) -> pd.DataFrame:
    """The statistics. With `out`, also write them, the predictions and the report into that folder."""
    campaigns = as_campaigns(given)
    table = joined(campaigns, quantities, drop_flagged)
    rows = usable_rows(table)
    with staged([out / name for name in _FILES] if out else []) as drafts:
        predictions = {label: predicted(model, rows) for label, model in models.items()}
        statistics = score(rows, predictions)
        if drafts:
            from calibrate.report import evaluation_report

            drafts[0].write_text(evaluation_report(campaigns, table, models, predictions), encoding="utf-8")
            _write_csv(drafts[1], statistics)
            used = table.index[table["status"] == USED]
            parts = [
                table[_COLUMNS].assign(constants=name, predicted=pd.Series(p, used)) for name, p in predictions.items()
            ]
            _write_csv(drafts[2], pd.concat(parts))
    return statistics


def _write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.map(lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell)
    safe.assign(format_version=FORMAT_VERSION).to_csv(path, index=False, float_format="%.7g")
