"""Three pollutants on the freeway-year in one job, beside the first alone.

Each link has a seeded share of heavy vehicles, and a factor for each pollutant, so their ratios vary widely.
"""

import argparse
import resource
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

from benchmarks import peers
from benchmarks.city import City, freeway

FACTORS = {"nox": (0.3, 1.8), "pm10": (0.035, 0.12), "pm25": (0.02, 0.08)}
"""Made-up emissions of a light and of a heavy vehicle [g/km]."""

JOB = """\
sources = "roads.csv"
receptors = '{receptors}'
met = '{met}'
average = "period"
emission_unit = "g/m/s"

[pollutant.NOx]
column = ["emission=nox"]
no2 = "arm2"
background = 14
percentiles = 99.79

[pollutant.PM10]
column = ["emission=pm10"]
background = 11
{extremes}

[pollutant."PM2.5"]
column = ["emission=pm25"]
background = 7
{extremes}
"""


def write_job(folder: Path, means: bool) -> Path:
    path, receptors = freeway()
    roads = pd.read_csv(path)
    generator = np.random.default_rng(0)
    heavy = generator.uniform(0.02, 0.25, len(roads))
    traffic = roads.pop("emission")
    for name, (of_light, of_heavy) in FACTORS.items():
        roads[name] = traffic * ((1 - heavy) * of_light + heavy * of_heavy) * generator.lognormal(0, 0.5, len(roads))
    roads.to_csv(folder / "roads.csv", index=False)
    extremes = "" if means else "day_percentiles = 90.4"
    (folder / "job.toml").write_text(JOB.format(receptors=receptors, met=City.real().met, extremes=extremes))
    return folder / "job.toml"


def seconds(*words: object, cache: Path) -> np.ndarray:
    """Those on the clock and those of the processor."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = peers.jaxplume("run", *words, cache=cache)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return np.array([cost.seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime])


def worst_difference(together: Path, alone: Path) -> float:
    """Among the means and the percentiles of the pollutant that ran `alone`."""
    own = xarray.load_dataset(alone)
    joined = xarray.load_dataset(together).sel(pollutant=own.pollutant)
    names = [name for name, values in own.items() if values.attrs.get("units") == "ug m-3"]
    return max(float(np.abs(joined[name] / own[name] - 1).max()) for name in names)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--means", action="store_true", help="Ask for the means alone of PM10 and PM2.5.")
    parser.add_argument("--cache", type=Path, help="Keep the compiled code in this folder.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        job = write_job(folder, given.means)
        cache = given.cache or folder / "cache"
        # The runs that are compared come first, so that the timed ones find their compiled code.
        for pollutant in ("PM2.5", "PM10", "NOx") if given.means else ("PM2.5", "PM10"):
            seconds(job, "--pollutant", pollutant, "--out", folder / f"{pollutant}.nc", cache=cache)
        one = seconds(job, "--pollutant", "NOx", "--out", folder / "NOx.nc", cache=cache)
        three = seconds(job, "--out", folder / "all.nc", cache=cache)
        for kind, *times in zip(("On the clock", "Of the processor"), one, three, three / one, strict=True):
            print("{}: one pollutant {:.1f} s, three {:.1f} s, which is {:.2f} times as long".format(kind, *times))
        for pollutant in ("NOx", "PM10", "PM2.5"):
            worst = worst_difference(folder / "all.nc", folder / f"{pollutant}.nc")
            print(f"{pollutant} differs from its own run by at most {worst:.4%}")


if __name__ == "__main__":
    main()
