"""From the samplers on an arc to its peak, its crosswind integral and its lateral spread."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from calibrate.campaigns.campaign import USED
from jaxplume.io.errors import counted
from jaxplume.io.text.table import Table

ARC_SAMPLER = "arc_sampler"
CUT = "the arc cuts the plume"

_CUT_SHARE = 0.1
"""An arc cuts the plume if an end has more than this share of its peak."""

_LEAST_SAMPLERS = 3
"""A peak and a width need so many samplers in the plume."""


def reduce_arcs(observations: pd.DataFrame, table: Table) -> tuple[pd.DataFrame, list[str]]:
    """`observations` with three rows in place of the samplers of each arc, and notes on what was done.

    An arc is the samplers of one run at one distance and height. `table` places faults.
    """
    samplers = observations[observations["quantity"] == ARC_SAMPLER]
    if samplers.empty:
        return observations, []
    twice = samplers.assign(bearing=samplers["bearing"] % 360).duplicated(["run", "distance", "z", "bearing"])
    repeated = twice.reindex(observations.index, fill_value=False)
    table.refuse(repeated, "bearing", "is already on this arc. Remove one sampler, or give their mean.")
    arcs = [_reduce(arc) for _, arc in samplers.groupby(["run", "distance", "z"], sort=False)]
    count = samplers["status"].value_counts()
    note = (
        f"{counted(len(samplers), 'sampler')} on {counted(len(arcs), 'arc')} are reduced. Of them, "
        f"{count.get('zero', 0):,} are zero and {count.get('below detection', 0):,} below detection, and count "
        f"as 0. Gaps ({count.get('gap', 0):,}) are bridged by a straight line."
    )
    reduced = pd.DataFrame([row for arc in arcs for row in arc])
    return pd.concat([observations.drop(samplers.index), reduced], ignore_index=True), [note]


def _reduce(arc: pd.DataFrame) -> list[dict[Hashable, object]]:
    r"""With s the length along the arc, $C^y = \int C ds$ and $\sigma_y^2 = \int C (s - \bar s)^2 ds / C^y$.

    The integrals are trapezoidal. An arc cuts the plume if an end has more than a tenth of its peak. Its
    integral and spread would be too small and are left out, and so is a peak that lies at the end.
    """
    read = arc[arc["status"] != "gap"]
    value = np.where(read["status"] == USED, read["value"], 0.0)
    along = _along_arc(read["bearing"].to_numpy(), value) * arc["distance"].iloc[0]
    value = value[np.argsort(along)]
    along = np.sort(along)
    flags = [flag for flag in arc["flag"].unique() if flag]
    values = [np.nan] * 3
    statuses = ["too few samplers in the plume"] * 3
    if np.count_nonzero(value) >= _LEAST_SAMPLERS:
        integral = np.trapezoid(value, along)
        centre = np.trapezoid(value * along, along) / integral
        values = [
            value.max(),
            integral,
            np.sqrt(np.trapezoid(value * (along - centre) ** 2, along) / integral),
        ]
        statuses = [USED] * 3
        edge = max(value[0], value[-1])
        if edge > _CUT_SHARE * value.max():
            statuses = [USED if edge < value.max() else CUT, CUT, CUT]
            flags = [*flags, CUT]
    shared = arc.iloc[0].to_dict() | {"x": np.nan, "y": np.nan, "bearing": np.nan, "flag": "; ".join(flags)}
    rows = zip(("peak", "crosswind_integral", "sigma_y"), values, statuses, strict=True)
    return [shared | {"quantity": name, "value": number, "status": status} for name, number, status in rows]


def _along_arc(bearing: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Angles [radians] from the sampler with the peak, so that an arc may pass north or be a whole ring."""
    return np.radians((bearing - bearing[value.argmax()] + 180) % 360 - 180) if len(value) else bearing
