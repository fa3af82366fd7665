"""Made-up monitors around five groups of roads, and beside one road."""

import numpy as np
import pandas as pd

import jaxplume as jp
from tests.support.sites import weather_table

FACTORS, BACKGROUND = np.array([0.6, 1.0, 1.5, 2.2, 0.8]), 12.0


def five_groups(folder, hours):
    """The scene, and its concentrations."""
    rng = np.random.default_rng(3)
    ends = rng.uniform(-600, 600, (4, 5))
    roads = jp.Roads(*ends, height=1.0, sigma_z0=2.0, emission=1e-3, group=tuple("ABCDE"))
    x, y = (ends[:2] + ends[2:]) / 2 + rng.uniform(-60, 60, (2, 5))
    weather_table(hours).to_csv(folder / "met.csv", index=False)
    scene = roads, jp.Receptors(x, y, 2.0, name=tuple("vwxyz")), jp.read_met(folder / "met.csv")
    return scene, jp.run(*scene, progress=False).concentration


def write_readings(path, modelled, seed):
    """With 20 % noise, and a tenth of them empty."""
    rng, clean = np.random.default_rng(seed), (modelled * FACTORS).sum("group") + BACKGROUND
    table = clean.to_dataframe("concentration").reset_index()[["time", "name", "concentration"]]
    table["concentration"] *= (1 + 0.2 * rng.standard_normal(len(table))) * np.where(
        rng.random(len(table)) < 0.1, np.nan, 1
    )
    pd.DataFrame(table).to_csv(path, index=False)


def holds_the_truth(result):
    return ((result.factor_lower <= FACTORS) & (result.factor_upper >= FACTORS)).to_numpy()


TRUTH = {"factor": 1.6, "background": 14.0, "constant": 0.4}


def beside_a_road(folder, hours, monitors, no2=None):
    """A scene with monitors from 5 to 300 m on both sides, and their true hours, with `TRUTH` for the constant a."""
    weather_table(hours).to_csv(folder / "met.csv", index=False)
    x, road = np.geomspace(5, 300, monitors) * (-1) ** np.arange(monitors), jp.Roads(0, -900, 0, 900, 1.0, 2.0, 1e-3)
    scene = (
        road,
        jp.Receptors(x, 0.0, 2.0, name=tuple(f"m{n}" for n in range(monitors))),
        jp.read_met(folder / "met.csv"),
    )
    options = {"model": jp.NearSurface(a=TRUTH["constant"]), "background": TRUTH["background"], "no2": no2}
    true = jp.run(road.replace(emission=1e-3 * TRUTH["factor"]), *scene[1:], progress=False, **options)
    return scene, true["no2" if no2 else "total"].swap_dims(receptor="name").reset_coords(drop=True).to_pandas()


def readings_over(span, hourly, noise=0.0, seed=0):
    """A table of means over each "hour", each "day" or the whole "period"."""
    if span == "period":
        table = hourly.mean().reset_index(name="concentration")
    else:
        means = hourly if span == "hour" else hourly.resample("24h", closed="right", label="left").mean()
        table = means.stack().reset_index(name="concentration")
    table["concentration"] *= 1 + noise * np.random.default_rng(seed).standard_normal(len(table))
    return table


def intervals_hold(result):
    """For each of `TRUTH`."""
    return [result[f"{name}_lower"].item() <= true <= result[f"{name}_upper"].item() for name, true in TRUTH.items()]
