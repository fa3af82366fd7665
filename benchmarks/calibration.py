"""The cost of the bootstrap, the coverage of the default intervals, and Prairie Grass's raw samplers."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd

import calibrate
from benchmarks import peers
from calibrate.reports.text import fit_summary, statistics_table
from jaxplume.io.models.catalogue import named_constants
from tests.support.campaigns import coverage, write_samplers


def cost(folder: Path) -> None:
    """Whole processes, first with nothing compiled and then with everything."""
    for label, cache in (("first run", ""), ("second run", folder / "cache")):
        command = ["calibrate", "--out", folder]
        default = peers.jaxplume(*command, cache=cache)
        one = peers.jaxplume(*command, "--cross-validate", "none", cache=cache)
        many = peers.jaxplume(*command, "--cross-validate", "none", "--bootstrap", 200, cache=cache)
        ratio = many.seconds / one.seconds
        print(f"{label}: one fit {one.seconds:.0f} s, 200 refits {many.seconds:.0f} s, {ratio:.1f} times")
        if not cache:
            print(f"{label}: the default command, with cross-validation, {default.seconds:.0f} s")


def intervals(_: Path) -> None:
    """All three methods on the real data."""
    fit = calibrate.fit(bootstrap=1000, nuts=4000, cross_validate=["run", "campaign"])
    print(fit_summary(fit), *(doubt.diagnostics for doubt in fit.uncertainty.values()), *fit.warnings, sep="\n")


def simulation(_: Path) -> None:
    """200 made-up campaigns."""
    fit = calibrate.fit()
    held, bounded = coverage(fit, trials=200, seed=0)
    print(f"The intervals hold the truth {held.mean():.1%} of the time, and {bounded.mean():.1%} of them are bounded")
    print(", ".join(f"{name} {share:.1%}" for name, share in zip(fit.constants, held.mean(axis=0), strict=True)))


def samplers(folder: Path) -> None:
    """What the raw arcs add to the embedded table."""
    lacking = write_samplers(peers.real_data(), folder / "samplers")
    raw, table = calibrate.read_campaign(folder / "samplers"), calibrate.read_campaign("prairie-grass")
    both = calibrate.predict(named_constants()["refit"], raw).query("status == 'used'")
    known = calibrate.predict(named_constants()["refit"], table)
    shared = both.query("stability == 'unstable'").merge(known, on=["run", "quantity", "distance"])
    differences = (shared.observed_x / shared.observed_y - 1).abs().groupby(shared.quantity)
    print("Convective arcs, median difference from the table:", differences.agg(["median", "size"]), sep="\n")

    rows = raw.observations
    stable = table.runs.query("obukhov_length > 0")["run"]
    spreads = rows[rows["run"].isin(stable) & (rows["quantity"] == "sigma_y")]
    extended = replace(table, observations=pd.concat([table.observations, spreads], ignore_index=True))
    print("With the stable lateral spreads:", fit_summary(calibrate.fit([extended, "idaho-falls"])), sep="\n")

    runs = raw.runs.assign(sigma_v=raw.runs["sigma_v"].fillna(1.9 * raw.runs["friction_velocity"]))
    unseen = replace(raw, runs=runs, observations=rows[rows["run"].isin(lacking)])
    scores = calibrate.evaluate(named_constants(), unseen, quantities=["crosswind_integral"])
    print(
        f"The {len(lacking)} runs that the table lacks:", statistics_table(scores.query("campaign != 'all'")), sep="\n"
    )


def main() -> None:
    parts = {part.__name__: part for part in (cost, intervals, simulation, samplers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as folder:
        parts[parser.parse_args().part](Path(folder))


if __name__ == "__main__":
    main()
