"""A model's predictions beside the observations."""

import jax
import numpy as np
import pandas as pd

from calibrate.campaign import USED, joined, usable_rows
from calibrate.design import design_of, log_predictions
from calibrate.reading import Campaigns, as_campaigns
from jaxplume.io.checks import check_constants
from jaxplume.physics.model import Model
from jaxplume.physics.pytree import as_floats


def predict(model: Model, campaigns: Campaigns = None) -> pd.DataFrame:
    """Every observation with the columns of its run, and `observed` and `predicted`, per unit emission.

    Rows whose `status` is not "used" have no prediction.

    Args:
        model: The spreads and their constants.
        campaigns: Campaigns, or their folders or names. By default Prairie Grass and Idaho Falls.
    """
    table = joined(as_campaigns(campaigns), None, drop_flagged=False)
    table.loc[table["status"] == USED, "predicted"] = predicted(model, usable_rows(table))
    return table


def predicted(model: Model, rows: pd.DataFrame) -> np.ndarray:
    """For `rows` that are in use, computed in float64."""
    check_constants(model)
    with jax.enable_x64():
        return np.exp(np.asarray(log_predictions(as_floats(model), design_of(rows, model))))
