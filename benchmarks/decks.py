"""The freeway-year as a deck of urban roads, beside AERMOD 24142 on a seeded sample of it."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxplume as jp
from benchmarks import peers
from benchmarks.city import City, freeway, percents
from tests.support.decks import unformatted, write_deck
from tests.support.scenes import relative_errors

RECEPTORS, HOURS = 25, 24


def source_lines(kind: str) -> list[str]:
    """With "barriers", every tenth link has one of 6 m, 5 m from its edge. Volumes are at most a road's width apart."""
    lines = []
    for r in pd.read_csv(freeway()[0]).itertuples():
        length = np.hypot(r.x2 - r.x1, r.y2 - r.y1)
        if kind == "barriers" and r.Index % 10 == 0:
            lines += [f"LOCATION L{r.Index} RLINEXT {r.x1} {r.y1} {r.height} {r.x2} {r.y2} {r.height}"]
            lines += [f"SRCPARAM L{r.Index} {r.emission:.6E} 0 {r.width} {r.sigma_z0}"]
            lines += [f"RBARRIER L{r.Index} 6 {r.width / 2 + 5:.2f}"]
        elif kind == "VOLUME":
            count = int(np.ceil(length / r.width))
            for number, share in enumerate((np.arange(count) + 0.5) / count):
                name, rate = f"L{r.Index}V{number}", r.emission * length / count
                lines += [
                    f"LOCATION {name} VOLUME {r.x1 + share * (r.x2 - r.x1):.2f} {r.y1 + share * (r.y2 - r.y1):.2f}"
                ]
                lines += [f"SRCPARAM {name} {rate:.6E} {r.height} {r.width / 2.15:.2f} {r.sigma_z0}"]
        else:
            lines += [f"LOCATION L{r.Index} {'LINE' if kind == 'LINE' else 'RLINE'} {r.x1} {r.y1} {r.x2} {r.y2}"]
            lines += [f"SRCPARAM L{r.Index} {r.emission / r.width:.6E} {r.height} {r.width} {r.sigma_z0}"]
    return [*lines, "URBANSRC ALL", "SRCGROUP ALL"]


def measure(aermod: Path, folder: Path, kind: str, days: int) -> None:
    """AERMOD's time is scaled to all receptors and usable hours of the first `days`."""
    homes = [f"DISCCART {x} {y} {z}" for x, y, z in pd.read_csv(freeway()[1])[["x", "y", "z"]].to_numpy()]
    header, *hours = City.real().met.read_text().splitlines()[: 1 + 24 * days]

    def deck(name: str, places: np.ndarray, rows: np.ndarray) -> Path:
        (folder / name).mkdir()
        control = ["MODELOPT CONC FLAT ALPHA NOCHKD", "AVERTIME 1", "URBANOPT 2000000"]
        parts = control, source_lines(kind), [homes[i] for i in places], ["POSTFILE 1 ALL UNFORM all.bin"]
        return write_deck(folder / name, [header, *(hours[i] for i in rows)], *parts)

    whole = deck("whole", np.arange(len(homes)), np.arange(len(hours)))
    runs = {name: peers.jaxplume("run", whole, cache=folder / "cache") for name in ("First", "Later")}
    values, rng = unformatted(whole.with_name("all.bin"))["values"], np.random.default_rng(0)
    good = np.flatnonzero(values.any(axis=1))
    places, rows = np.sort(rng.choice(len(homes), RECEPTORS, False)), np.sort(rng.choice(good, HOURS, False))
    sample, values = deck("sample", places, rows), values[rows][:, places, None]
    peer = peers.timed([aermod.resolve()], sample.parent).seconds * len(homes) * len(good) / (RECEPTORS * HOURS)
    theirs, read = unformatted(sample.with_name("all.bin"))["values"][..., None], jp.read_deck(sample)
    exact = jp.run(read.sources, read.receptors, read.met, **read.options, method="exact", progress=False).concentration
    size = f"{len(homes):,} receptors, {len(good):,} hours"
    print(f"{len(read.sources):,} sources ({kind}), {size}")
    print(f"  AERMOD: {peer / 3600:.2f} hours")
    for name, ours in runs.items():
        print(f"  {name} run: {ours.seconds:.1f} s, {ours.gigabytes:.2f} GB, ratio {peer / ours.seconds:,.0f}")
    print(f"  Against exact: {percents(relative_errors(values, exact))}")
    print(f"  Against AERMOD: {percents(relative_errors(values, theirs))}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("aermod", type=Path, help="AERMOD's executable")
    parser.add_argument("--kind", choices=("RLINE", "LINE", "VOLUME"), default="RLINE", help="the type of the sources")
    parser.add_argument("--barriers", action="store_true", help="give a tenth of the RLINE links a barrier")
    parser.add_argument("--days", type=int, default=365, help="take only so many days of the year")
    parser.add_argument("--keep", type=Path, help="an empty folder in which to leave all files")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(given.aermod, given.keep or Path(folder), "barriers" if given.barriers else given.kind, given.days)


if __name__ == "__main__":
    main()
