"""A tracer campaign in memory, and several of them as one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jaxplume.io.errors import InputError, place, quoted
from jaxplume.physics.site import Sources
from jaxplume.physics.weather import Weather, is_field

QUANTITIES = ("concentration", "peak", "crosswind_integral", "sigma_y")
USED = "used"

OF_RELEASES = ("run", "release", "emission", "height", "cluster", "sigma_z0", "line_length", "line_heading", "site")
"""The columns of the runs that are no weather."""


@dataclass(frozen=True)
class Campaign:
    """Runs and observations, as `read_campaign` gives them.

    Attributes:
        name: The name of its folder.
        runs: A row for each run, with the columns of `runs.csv`. Fluxes from a tower are filled in.
        observations: A row for each observation, with arcs of samplers reduced. `status` is "used", or the
            reason why the row is left out. `line` is its line in `observations.csv`.
        notes: What else was done to the data.
        files: The files from which it was read.
        sources: The roads or points of the runs whose `release` is "sources".
    """

    name: str
    runs: pd.DataFrame
    observations: pd.DataFrame
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    sources: Sources | None = None


def weather_of(runs: pd.DataFrame) -> Weather:
    """The weather of each run, with any columns of the user's own.

    Only single samplers need a direction, so a gap there becomes north.
    """
    numbers = runs.fillna({"wind_direction": 0.0}).select_dtypes(["number", "bool"])
    values: dict[str, Any] = {
        name: numbers[name].to_numpy(float) for name in numbers.columns if name not in OF_RELEASES
    }
    own = {name: values.pop(name) for name in list(values) if not is_field(name)}
    return Weather(**values, columns=own)


def joined(campaigns: Sequence[Campaign], quantities: Sequence[str] | None, drop_flagged: bool) -> pd.DataFrame:
    """Every observation beside the columns of its run, with `campaign`, `site`, `stability` and `observed`.

    `observed` is per unit emission. Rows of other `quantities` stay, with a `status` that says so.
    """
    names = [campaign.name for campaign in campaigns]
    if len(set(names)) < len(names):
        twice = quoted(max(names, key=names.count))
        raise InputError(f"Two campaigns are named {twice}. Give each once, or rename a folder.")
    quantities = [quantities] if isinstance(quantities, str) else quantities
    for quantity in quantities or ():
        if quantity not in QUANTITIES:
            raise InputError(f"There is no quantity {quoted(quantity)}. Choose from: {', '.join(QUANTITIES)}.")
    table = pd.concat(
        [each.observations.merge(each.runs, on="run", how="left").assign(campaign=each.name) for each in campaigns],
        ignore_index=True,
    )
    site = table.get("site", pd.Series("", table.index)).fillna("")
    table["site"] = site.where(site != "", table["campaign"])
    _refuse_repeats(table)
    table["stability"] = (table["obukhov_length"] > 0).map({True: "stable", False: "unstable"})
    table["observed"] = table["value"] / table["emission"].where(table["quantity"] != "sigma_y", 1.0)
    if quantities:
        leave_out(table, ~table["quantity"].isin(quantities), "quantity not chosen")
    if drop_flagged:
        leave_out(table, table["flag"] != "", "flagged")
    return table


def _refuse_repeats(table: pd.DataFrame) -> None:
    """Refuse two campaigns of one site that hold the same observation of the same run."""
    same = ["site", "run", "friction_velocity", "obukhov_length", "quantity", "distance", "x", "y", "z"]
    first = table.groupby(same, dropna=False, sort=False)["campaign"].transform("first")
    repeats = table.assign(first=first)[first != table["campaign"]]
    if not repeats.empty:
        row = repeats.iloc[0]
        raise InputError(
            f"{place(row['campaign'] + '/observations.csv', row['line'])}: {quoted(row['first'])} has this observation "
            f"of run {quoted(row['run'])} too, so it would count twice. Give only one of the two campaigns."
        )


def leave_out(table: pd.DataFrame, rows: pd.Series, reason: str) -> None:
    """Give a `reason` to those of the `rows` that are still in use."""
    table.loc[rows & (table["status"] == USED), "status"] = reason


def usable_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The rows in use. There must be one."""
    rows = table[table["status"] == USED].reset_index(drop=True)
    if rows.empty:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in table["status"].value_counts().items())
        raise InputError(f"No observation is left to use ({reasons}). Check the data and the options.")
    return rows


def status_counts(table: pd.DataFrame) -> pd.DataFrame:
    """How many rows of each campaign and quantity are used, or left out for each reason."""
    status = table["status"].mask((table["status"] == USED) & (table["flag"] != ""), "used, though flagged")
    counts = table.assign(status=status).groupby(["campaign", "quantity", "status"], sort=False).size()
    return counts.rename("count").reset_index()
