"""Results as plain text, for a terminal."""

import pandas as pd

from calibrate.campaigns.campaign import status_counts
from calibrate.fitting.outcome import Outcome
from jaxplume.cli.terminal import printable


def fit_summary(fit: Outcome) -> str:
    """The constants with their intervals, the overall errors, and the rows used."""
    table = pd.DataFrame({"start": fit.settings.start, "fitted": fit.constants}).map("{:.3g}".format)
    for method, doubt in fit.uncertainty.items():
        bounds = [f"{low:.3g} to {high:.3g}" for low, high in doubt.intervals]
        table[f"90 %, {method}"] = pd.Series(bounds, list(fit.settings.free))
    overall = fit.statistics.drop_duplicates("constants", keep="last")
    errors = ", ".join(
        f"{label} {rms:.3f}" for label, rms in zip(overall["constants"], overall["rms_log"], strict=True)
    )
    counts = status_counts(fit.observations).groupby("status", sort=False)["count"].sum()
    used = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    return f"{table.to_string(na_rep='fixed')}\nRMS of ln(predicted/observed): {errors}\nObservations: {used}"


def statistics_table(statistics: pd.DataFrame) -> str:
    """The table of `evaluate`."""
    return printable(statistics.to_string(index=False, na_rep="-", float_format="{:.3f}".format))
