"""Results as plain text, for a terminal."""

import pandas as pd

from calibrate.campaigns.campaign import status_counts
from calibrate.fitting.outcome import Outcome
from calibrate.fitting.scores import overall
from jaxplume.cli.terminal import printable


def fit_summary(fit: Outcome) -> str:
    """The constants with their intervals, the overall errors, and the rows used."""
    table = pd.DataFrame({"start": fit.settings.start, "fitted": fit.constants}).map("{:.3g}".format)
    for method, uncertainty in fit.uncertainty.items():
        bounds = [f"{low:.3g} to {high:.3g}" for low, high in uncertainty.intervals]
        table[f"90 %, {method}"] = pd.Series(bounds, list(fit.settings.free))
    errors = ", ".join(f"{label} {rms:.3f}" for label, rms in overall(fit.statistics)["rms_log"].items())
    counts = status_counts(fit.observations).groupby("status", sort=False)["count"].sum()
    used = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    scatter = ", ".join(f"{name}s {value:.3f}" for name, value in fit.scatter.items() if value is not None)
    lines = [table.to_string(na_rep="fixed"), f"RMS of ln(predicted/observed): {errors}"]
    lines += [f"Its scatter between {scatter}", f"Observations: {used}"]
    if (sites := fit.sites_left_out) is not None:
        lines += ["Each site left out, with its 90 % prediction intervals:", statistics_table(sites)]
        lines += [f"On average they hold {100 * sites['held'].mean():.0f} % of a site's observations."]
    return "\n".join(lines)


def intervals_held(statistics: pd.DataFrame) -> list[str]:
    """A sentence for each fit in the table of `evaluate`."""
    return [
        printable(
            f"The 90 % intervals of {label} hold {round(row['held'] * row['count']):,} of {row['count']:,} "
            f"observations ({100 * row['held']:.0f} %), and reach a median factor of {row['reach']:.2f} each way."
        )
        for label, row in overall(statistics).to_dict("index").items()
        if pd.notna(row.get("held"))
    ]


def statistics_table(statistics: pd.DataFrame) -> str:
    """The table of `evaluate`."""
    return printable(statistics.to_string(index=False, na_rep="-", float_format="{:.3f}".format))
