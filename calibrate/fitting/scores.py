"""A model's predictions, and how well they match: the measures of Venkatram et al. (2013), and the usual ones."""

from collections.abc import Iterator, Mapping
from statistics import NormalDist

import numpy as np
import pandas as pd

from calibrate.fitting.device import calibrating
from calibrate.fitting.objective import with_jacobian
from calibrate.fitting.predictor import Predictor, log_predictions
from calibrate.fitting.uncertainty import prediction_reach
from jaxplume.io.models.fit_uncertainty import Doubt
from jaxplume.job.value_checks import check_constants
from jaxplume.physics.model import Model

ALL = "all"
"""The label of a row that covers all campaigns, quantities or stabilities."""


def predicted(model: Model, predictor: Predictor, doubt: Doubt | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The predictions in float64. With the `doubt` of a fit, their reaches follow."""
    check_constants(model)
    free = doubt.free if doubt else ()
    with calibrating():
        logs = np.log([getattr(model, name) for name in free])
        values, jacobian = with_jacobian(lambda each: log_predictions(each, predictor), model, free, logs)
    return np.exp(values), None if doubt is None else prediction_reach(doubt, jacobian)


def score(
    rows: pd.DataFrame, predictions: Mapping[str, np.ndarray], reaches: Mapping[str, np.ndarray | None]
) -> pd.DataFrame:
    """The table of `evaluate`, from predictions for the `rows`, and the reach of the intervals of some."""
    records = []
    for (campaign, quantity, stability), part in _subsets(rows):
        observed = part["observed"].to_numpy()
        units_differ = len(part.drop_duplicates(["quantity", "release"])) > 1
        for label, values in predictions.items():
            record = {"campaign": campaign, "quantity": quantity, "stability": stability, "constants": label}
            record |= measures(values[part.index], observed)
            if (reach := reaches.get(label)) is not None:
                record |= coverage(values[part.index], observed, reach[part.index])
            if units_differ:
                record |= {"FB": np.nan, "NMSE": np.nan}
            records.append(record)
    return pd.DataFrame(records)


def overall(statistics: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table of `score` that cover all observations, indexed by the label of their constants."""
    return statistics.drop_duplicates("constants", keep="last").set_index("constants")


def _subsets(rows: pd.DataFrame) -> Iterator[tuple[tuple[object, object, object], pd.DataFrame]]:
    """Each set of rows that gets a score, with its campaign, quantity and stability. All rows together come last."""
    for (campaign, quantity), part in rows.groupby(["campaign", "quantity"], sort=False):
        yield (campaign, quantity, ALL), part
        for stability, alike in part.groupby("stability"):
            yield (campaign, quantity, stability), alike
    yield (ALL, ALL, ALL), rows


def coverage(predicted: np.ndarray, observed: np.ndarray, reach: np.ndarray) -> dict[str, float]:
    """The share of the observations that their intervals hold, and the median factor by which those reach."""
    return {
        "held": float(np.mean(np.abs(np.log(predicted / observed)) <= np.log(reach))),
        "reach": float(np.median(reach)),
    }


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
    median = np.median(ratio)
    mean_square = np.mean(np.log(ratio) ** 2)
    near = np.mean((ratio >= median / 2) & (ratio <= 2 * median))
    width = np.inf if near == 1 else NormalDist().inv_cdf((1 + near) / 2)
    with np.errstate(over="ignore", divide="ignore"):
        return {
            "count": len(ratio),
            "rms_log": np.sqrt(mean_square),
            "m_g": median,
            "s_g": np.exp(np.log(2) / width),
            "fac2": np.mean((ratio >= 0.5) & (ratio <= 2)),
            "FB": 2 * (observed.mean() - predicted.mean()) / (observed.mean() + predicted.mean()),
            "NMSE": np.mean((observed - predicted) ** 2) / (observed.mean() * predicted.mean()),
            "MG": np.exp(-np.mean(np.log(ratio))),
            "VG": np.exp(mean_square),
        }
