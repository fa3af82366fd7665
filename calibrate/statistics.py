"""How well predictions match observations: the measures of Venkatram et al. (2013), and the usual ones."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd

from calibrate.campaign import joined, usable_rows
from calibrate.prediction import predicted
from calibrate.reading import Campaigns, as_campaigns
from jaxplume.physics.model import Model

ALL = "all"


def evaluate(
    models: Mapping[str, Model],
    campaigns: Campaigns = None,
    *,
    quantities: Sequence[str] | None = None,
    drop_flagged: bool = False,
) -> pd.DataFrame:
    """Statistics with a row for each campaign, quantity, stability and model, and for "all" of them.

    The columns are those of `measures`, after `campaign`, `quantity`, `stability` and `constants`.

    Args:
        models: By the label that each gets in the column `constants`.
        campaigns: Campaigns, or their folders or names. By default Prairie Grass and Idaho Falls.
        quantities: Score only these.
        drop_flagged: Leave out the observations that have a flag.
    """
    rows = usable_rows(joined(as_campaigns(campaigns), quantities, drop_flagged))
    return score(rows, {label: predicted(model, rows) for label, model in models.items()})


def score(rows: pd.DataFrame, predictions: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The table of `evaluate`, from predictions for the `rows`."""
    subsets: list[tuple[tuple, pd.DataFrame]] = []
    for (campaign, quantity), part in rows.groupby(["campaign", "quantity"], sort=False):
        subsets.append(((campaign, quantity, ALL), part))
        subsets += [((campaign, quantity, stability), some) for stability, some in part.groupby("stability")]
    subsets.append(((ALL, ALL, ALL), rows))
    records = []
    for labels, part in subsets:
        for label, values in predictions.items():
            found = measures(values[part.index], part["observed"].to_numpy())
            if len(part.drop_duplicates(["quantity", "release"])) > 1:
                found |= {"FB": np.nan, "NMSE": np.nan}  # They would add values of different units.
            records.append(
                dict(zip(("campaign", "quantity", "stability"), labels, strict=True), constants=label) | found
            )
    return pd.DataFrame(records)


def measures(predicted: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    r"""With P predicted and O observed:

    - `rms_log`: the root mean square of ln(P/O).
    - `m_g`: the median of P/O. `fac2`: the share of P/O from 1/2 to 2.
    - `s_g`: $\exp(\ln 2 / \sqrt2\,\mathrm{erf}^{-1} A_2)$, where $A_2$ is the share of P/O within a factor
      of 2 of `m_g` (the paper's equations 7 and 8).
    - `FB`: $2 (\bar O - \bar P) / (\bar O + \bar P)$. `NMSE`: $\overline{(O - P)^2} / \bar O \bar P$.
    - `MG`: $\exp \overline{\ln(O/P)}$. `VG`: $\exp \overline{\ln^2(O/P)}$.
    """
    ratio = predicted / observed
    median, squares = np.median(ratio), np.mean(np.log(ratio) ** 2)
    near = np.mean((ratio >= median / 2) & (ratio <= 2 * median))
    width = np.inf if near == 1 else NormalDist().inv_cdf((1 + near) / 2)
    with np.errstate(over="ignore", divide="ignore"):
        return {
            "count": len(ratio),
            "rms_log": np.sqrt(squares),
            "m_g": median,
            "s_g": np.exp(np.log(2) / width),
            "fac2": np.mean((ratio >= 0.5) & (ratio <= 2)),
            "FB": 2 * (observed.mean() - predicted.mean()) / (observed.mean() + predicted.mean()),
            "NMSE": np.mean((observed - predicted) ** 2) / (observed.mean() * predicted.mean()),
            "MG": np.exp(-np.mean(np.log(ratio))),
            "VG": np.exp(squares),
        }
