"""AERMOD's decks: writing them, reading its results, and the reference cases."""

import shutil
from datetime import datetime, timedelta
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jaxplume as jp
from jaxplume.integrate.areas import passive
from jaxplume.job.timing import split_by_timing
from jaxplume.physics.site import area_edges
from jaxplume.physics.stamps import Calendar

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


def area_deck(case):
    return jp.read_deck(REFERENCE / "aermod-areas" / case / "aermod.inp")


def passive_shortcuts():
    """Within it, volumes and areas take the tables and the few nodes of a large job."""
    return mock.patch.multiple(passive, _COMPILE_SHORTCUTS=0.0, _TABLE_USES=0)


def errors_in(case, name, result, folder="aermod-roads", groups=None):
    """Relative ones against a case's file, of the values above a thousandth of their hour's and group's highest.

    The second is the summed error.
    """
    rows = pd.read_csv(REFERENCE / folder / case / f"{name}.csv")
    rows = rows[(rows.concentration > 1e-9) & rows.group.isin(rows.group if groups is None else groups)]
    rows = rows[rows.concentration > 1e-3 * rows.groupby(["hour", "group"]).concentration.transform("max")]
    groups = [list(result.group.values).index(group) for group in rows.group]
    misses = np.abs(result.concentration.values[rows.hour - 1, rows.receptor - 1, groups] - rows.concentration)
    return (misses / rows.concentration).to_numpy(), misses.sum() / rows.concentration.sum()


_HOURS = (REFERENCE / "aermod-averages/met.sfc").read_text().splitlines()[:5]

# One deck with nearly every keyword that is read.
FULL = {
    "full.inp": """** Made up, in S\xfcdtirol
CO STARTING
   TITLEONE Every keyword
   MODELOPT CONC FLAT ELEV ALPHA ARM2
   AVERTIME 1 2 PERIOD
   POLLUTID NO2
   ARMRATIO 0.4 0.8
   FLAGPOLE 1.5
   URBANOPT 500000 Town 1.2
   RUNORNOT RUN
CO FINISHED
SO STARTING
   ELEVUNIT FEET
   LOCATION R1 RLINE -100 0 100 10 330
   LOCATION R2 RLINEXT 0 90 1.0 20 -90 1.0 FLAT
   LOCATION S1 POINT 40 -300 300
   SRCPARAM R1 1.0E-4 1.3 12 1.2
   SRCPARAM R2 0.002 3.5 7 1.5
   SRCPARAM S1 2.5 15 400 8 0.9
   RBARRIER R2 4 14 3 -9
   RDEPRESS R2 -2 30 20
   URBANSRC R1
   EMISFACT R1-R2 HROFDY 2*0.5 1.5 1.0
            R1-R2 HROFDY 20*1.0
   HOUREMIS hours.dat S1
   BACKGRND HOURLY air.dat (4I3,F6.1)
   BACKGRND WSPEED 30 25 20 15 10 5
   SRCGROUP ROADS R1-R2
   SRCGROUP ALL BACKGROUND
SO FINISHED
RE STARTING
   INCLUDED homes.inc
   GRIDPOLR RING STA
            ORIG S1
            DIST 200
            GDIR 2 90 180
            ELEV 1 95
            ELEV 2 120
            HILL 1 95
            HILL 2 140
   GRIDPOLR RING END
RE FINISHED
ME STARTING
   SURFFILE met.sfc
   PROFFILE met.pfl
   SURFDATA 99999 2020
   UAIRDATA 99999 2020
   PROFBASE 100 METERS
   STARTEND 20 2 27 1 2020 2 27 4
   DAYRANGE 2/1-3/1
   WDROTATE 15
   WINDCATS 1 2 3.8 6 9
ME FINISHED
OU STARTING
   RECTABLE ALLAVE FIRST-SECOND
   POSTFILE 1 ALL UNFORM all.bin
   POSTFILE 2 ROADS PLOT roads.pst
   PLOTFILE 1 ALL SECOND second.plt
   MAXIFILE 1 ALL 50.0 high.max
OU FINISHED
""",
    "homes.inc": """RE GRIDCART NET STA
RE GRIDCART NET XYINC -60 2 110 45 1 10
RE GRIDCART NET ELEV 1 2*101
RE GRIDCART NET HILL 1 101 130
RE GRIDCART NET FLAG 1 1.8 4
RE GRIDCART NET END
RE DISCCART 55 -40 98 98 2
RE DISCPOLR S1 400 80 110 150
""",
    "hours.dat": """SO HOUREMIS 20 2 27 1 S1 2.0 400 8
SO HOUREMIS 20 2 27 2 S1 3.5 420 9.5
SO HOUREMIS 20 2 27 3 S1
SO HOUREMIS 20 2 27 4 S1 1.0 400 8
""",
    "air.dat": " 20  2 27  1  12.5\n 20  2 27  2   105\n 20  2 27  3  -9.0\n 20  2 27  4   8.0\n",
    "met.sfc": "\n".join(_HOURS) + "\n",
    "met.pfl": "".join((REFERENCE / "aermod-averages/met.pfl").read_text().splitlines(True)[:4]),
}


# One deck with every kind of source that is no road, and with a mast of several levels.
AREAS = {
    "areas.inp": """CO STARTING
   TITLEONE Areas and volumes
   MODELOPT CONC FLAT
   AVERTIME 1
   POLLUTID SO2 H1H
   URBANOPT 500000
   RUNORNOT RUN
CO FINISHED
SO STARTING
   LOCATION LANE LINE -100 0 100 0
   LOCATION YARD AREA 10 20
   LOCATION BAY AREAPOLY -50 50
   LOCATION POND AREACIRC 80 -60
   LOCATION SHED VOLUME 5 -30
   LOCATION FLUE POINT -20 -40
   SRCPARAM LANE 1.0E-4 1.3 12 1.2
   SRCPARAM YARD 2.0E-4 2 40 10 90 0.5
   SRCPARAM BAY 3.0E-4 1 5
   AREAVERT BAY -50 50 -10 50 -30 60
   AREAVERT BAY -10 90 -50 90
   SRCPARAM POND 1.0E-5 0 15 12 0.3
   SRCPARAM SHED 0.5 4 3 2
   SRCPARAM FLUE 2.5 15 400 8 0.9
   URBANSRC LANE FLUE
   EMISFACT YARD HROFDY 2*0.5 22*1.0
   HOUREMIS rates.dat BAY SHED
   SRCGROUP ALL
SO FINISHED
RE STARTING
   DISCPOLR LANE 100 0
   DISCPOLR POND 50 90
RE FINISHED
ME STARTING
   SURFFILE mast.sfc
   PROFFILE mast.pfl
   SURFDATA 99999 2020
   UAIRDATA 99999 2020
   PROFBASE 0
   NOSWST
ME FINISHED
OU STARTING
   POSTFILE 1 ALL UNFORM all.bin
OU FINISHED
""",
    "rates.dat": """SO HOUREMIS 20 2 27 1 BAY 1.0E-4
SO HOUREMIS 20 2 27 1 SHED 0.2 4 3 2
SO HOUREMIS 20 2 27 2 BAY 3.0E-4
SO HOUREMIS 20 2 27 2 SHED 0.6 5 3.5 2.5
""",
    "mast.sfc": "\n".join(_HOURS[:3]) + "\n",
    "mast.pfl": """20  2 27  1    10.0 0   254.0     3.00     4.50    12.00     0.30
20  2 27  1    50.0 0   265.0     5.10     4.90    99.00     0.25
20  2 27  1   100.0 1   999.0   999.00     5.20     6.00    99.00
20  2 27  2    10.0 0   159.0     4.50     3.04    14.50    99.00
20  2 27  2    60.0 1   349.0     9.00    99.00     8.00     0.40
""",
}


def write_full(folder, *changes, keep=None, files=FULL):
    """The `changes` are pairs of an old text and a new one. The file to `keep` is not written."""
    for name, text in files.items():
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            text = text.replace(old, new)
        if name != keep:
            (folder / name).write_text(text, "utf-8")
    return folder / next(iter(files))


def deck_numbers(path):
    """All that a deck gives to a run, in one row."""
    deck = jp.read_deck(path)
    calendar = Calendar.of(deck.met.stamps, deck.met.wind_speed)
    sources, *more = split_by_timing(deck.sources, calendar)[:2] if deck.sources.timing else [deck.sources]
    more += [deck.options.get("background", 0), deck.met.wind_direction, deck.met.station_elevation]
    more += [len(own.groups) + own.background / 2 for own in sources.overlays]
    more += [area_edges(sources), *(np.nan_to_num(leaf, nan=-999) for leaf in jax.tree.leaves(deck.met.levels))]
    return np.hstack([np.ravel(own) for own in (*sources.leaves().values(), *deck.receptors.leaves().values(), *more)])[
        None
    ]
