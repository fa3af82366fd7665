"""AERMOD's decks: writing them, reading its results, and the reference cases."""

import shutil
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

REFERENCE = Path(__file__).parent.parent / "reference"
CASES = ("flat", "rlinext", "urban", "terrain", "depressed", "one-barrier", "two-barriers")


def write_deck(folder, surface, control, sources, receptors, outputs, base=0):
    """From the lines of a `surface` file and of four pathways. The profile has one level, with the surface's wind."""
    rows = [line.split() for line in surface[1:]]
    profile = [f"{r[0]} {r[1]} {r[2]} {r[4]} {r[17]} 1 {r[16]} {r[15]} {float(r[18]) - 273.16:.2f} 99 99" for r in rows]
    (folder / "met.sfc").write_text("\n".join(surface) + "\n")
    (folder / "met.pfl").write_text("\n".join(profile) + "\n")
    year = int(rows[0][0]) + (1900 if int(rows[0][0]) > 50 else 2000)
    met = ["SURFFILE met.sfc", "PROFFILE met.pfl", f"SURFDATA 1 {year}", f"UAIRDATA 1 {year}", f"PROFBASE {base}"]
    control = ["TITLEONE Made up", *control, "POLLUTID OTHER", "FLAGPOLE 0", "RUNORNOT RUN"]
    parts = zip(("CO", "SO", "RE", "ME", "OU"), (control, sources, receptors, met, outputs), strict=True)
    lines = [f"{pathway} {line}\n" for pathway, own in parts for line in ("STARTING", *own, "FINISHED")]
    (folder / "aermod.inp").write_text("".join(lines))
    return folder / "aermod.inp"


def unformatted(path):
    """The records of a POSTFILE, with the fields date, hours, group and values."""
    count = (int(np.fromfile(path, "<i4", 1)[0]) - 16) // 8
    fields = [
        ("size", "<i4"),
        ("date", "<i4"),
        ("hours", "<i4"),
        ("group", "S8"),
        ("values", "<f8", count),
        ("end", "<i4"),
    ]
    return np.fromfile(path, fields)


def averages_in(folder, years=False):
    """A copy of the case of averages. Its `years` of weather repeat the first 127 hours, from 1 January 2020."""
    folder = Path(shutil.copytree(REFERENCE / "aermod-averages", folder / "averages"))
    for ending, header, dated in (("sfc", 1, "{0:%y %m %d %j} {1}"), ("pfl", 0, "{0:%y %m %d} {1}")) if years else ():
        lines = (folder / f"met.{ending}").read_text().splitlines()
        rest = [" ".join(line.split()[4 + header :]) for line in lines[header:]]
        starts = (datetime(2020, 1, 1) + timedelta(hours=hour) for hour in range(17784))
        rows = [f"{dated.format(start, start.hour + 1)} {rest[row % 127]}" for row, start in enumerate(starts)]
        (folder / f"years.{ending}").write_text("\n".join(lines[:header] + rows) + "\n")
    return folder


def errors_in(case, name, result):
    """Relative ones against a case's file, of the values above a thousandth of their hour's and group's highest.

    The second is the summed error.
    """
    rows = pd.read_csv(REFERENCE / "aermod-roads" / case / f"{name}.csv")
    rows = rows[rows.concentration > 1e-3 * rows.groupby(["hour", "group"]).concentration.transform("max")]
    groups = [list(result.group.values).index(group) for group in rows.group]
    misses = np.abs(result.concentration.values[rows.hour - 1, rows.receptor - 1, groups] - rows.concentration)
    return (misses / rows.concentration).to_numpy(), misses.sum() / rows.concentration.sum()
