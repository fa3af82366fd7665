"""The cost of a fit, the coverage of its intervals, and how each set of constants does at each site."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

import calibrate
import jaxplume as jp
from benchmarks import peers
from calibrate.reports.text import fit_summary, statistics_table
from jaxplume.io.models.catalogue import named_constants
from tests.support.campaigns import coverage, four_sites, made_up_sites


def cost(other: Path | None) -> None:
    """The default command as a whole process with no cache, in turns with that of an `other` checkout."""
    places = [Path.cwd(), *([other.resolve()] if other else [])]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxplume", "calibrate", "--out", folder]

        def seconds(place: Path, *more: object) -> float:
            return peers.timed([*command, *more], Path(folder), PYTHONPATH=place, JAXPLUME_CACHE="").seconds

        times = np.median([[seconds(place) for place in places] for _ in range(3)], axis=0)
        for place, time in zip(places, times, strict=True):
            print(f"{place}: {time:.1f} s, or {time / times[-1]:.2f} of the last")
        print(f"With 200 bootstrap refits: {seconds(places[0], '--bootstrap', 200):.1f} s")


def intervals(_: None) -> None:
    """All three methods on the real data."""
    fit = calibrate.fit(bootstrap=1000, nuts=4000, cross_validate=["run", "campaign"])
    print(fit_summary(fit), *(doubt.diagnostics for doubt in fit.uncertainty.values()), *fit.warnings, sep="\n")


def simulation(_: None) -> None:
    """200 made-up campaigns."""
    fit = calibrate.fit()
    held, bounded, _ = coverage(fit, trials=200, seed=0)
    print(f"The intervals hold the truth {held.mean():.1%} of the time, and {bounded.mean():.1%} of them are bounded")
    print(", ".join(f"{name} {share:.1%}" for name, share in zip(fit.constants, held.mean(axis=0), strict=True)))


def made_up(_: None) -> None:
    """200 studies of four sites, with noise of 0.2 for sites, runs and arcs, and a fifth site that no fit sees."""
    campaign = made_up_sites(jp.load_model("refit"), 5)
    for site_effects in (True, False):
        fit = calibrate.fit(campaign, site_effects=site_effects)
        held, _, fifth = coverage(fit, 200, 0, (0.2, 0.2, 0.2), "site 2")
        print(f"With {site_effects=}: constants {held.mean():.1%} {held.mean(axis=0)}, fifth site {fifth.mean():.1%}")


def sites(_: None) -> None:
    """The four real ones."""
    campaigns = four_sites(peers.real_data())
    print(fit_summary(calibrate.fit(campaigns, site_effects=True, cross_validate="site")))
    for campaign in campaigns:
        scores = calibrate.evaluate(named_constants(), campaign).query("campaign == 'all'")
        print(campaign.name, statistics_table(scores[["constants", "rms_log", "m_g"]]), sep="\n")


def main() -> None:
    parts = {part.__name__: part for part in (cost, intervals, simulation, made_up, sites)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("other", type=Path, nargs="?", help="Another checkout, for cost")
    given = parser.parse_args()
    parts[given.part](given.other)


if __name__ == "__main__":
    main()
