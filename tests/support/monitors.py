"""Made-up monitors around five groups of roads."""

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
