"""A made-up town and its year of weather, as the plain CSV that `jaxplume run` reads."""

from itertools import pairwise

import numpy as np
import pandas as pd

SPACING = 4
RECEPTOR_HEIGHT = 1.5
"""Those of the map's grid [m]."""


def town_roads() -> pd.DataFrame:
    """A curved motorway, a ring road and a grid of streets, with NOx emissions of a plausible size."""
    along = np.linspace(-1600, 1600, 17)
    around = np.linspace(0, 2 * np.pi, 19)
    lines = [
        ("motorway", 1.2e-3, np.c_[along, -720 + 0.1 * along + 1.6e-4 * along**2]),
        ("ring road", 3e-4, np.c_[620 * np.cos(around) - 150, 480 * np.sin(around) + 250]),
        ("ring road", 3e-4, np.array([[-150, -230], [0, -720]])),
        ("ring road", 3e-4, np.array([[470, 250], [900, 520], [1600, 640]])),
    ]
    for offset in (-240, -80, 80, 240):
        lines.append(("streets", 6e-5, np.array([[offset - 150, -150], [offset - 150, 650]])))
        lines.append(("streets", 6e-5, np.array([[-660, offset + 260], [360, offset + 260]])))
    rows = [
        (group, *start, *end, 1.3, 2.0, rate)
        for group, rate, points in lines
        for start, end in pairwise(points.round(1))
    ]
    return pd.DataFrame(rows, columns=["group", "x1", "y1", "x2", "y2", "height", "sigma_z0", "emission"])


def town_receptors() -> pd.DataFrame:
    """A few places with names."""
    rows = [("school", -150, 260), ("hospital", 700, 150), ("farm", -1100, -200), ("estate", 300, -560)]
    return pd.DataFrame(rows, columns=["name", "x", "y"]).assign(z=RECEPTOR_HEIGHT)


def town_weather() -> pd.DataFrame:
    """A seeded year at 48 degrees north: mostly south-westerly, convective by day and stable at night."""
    rng = np.random.default_rng(2013)
    time = pd.date_range("2025-01-01 01:00", periods=8760, freq="h")
    memory = 0.95 ** np.arange(120)
    east, north = (np.convolve(rng.standard_normal(8879), memory, "valid") * 0.8 + mean for mean in (1.8, 1.0))
    speed = np.hypot(east, north)
    declination = -0.41 * np.cos(2 * np.pi * (time.day_of_year.to_numpy() + 10) / 365)
    sun = 0.74 * np.sin(declination) - 0.67 * np.cos(declination) * np.cos(np.pi * (time.hour.to_numpy() - 0.5) / 12)
    day = sun > 0.1
    roughness = 0.15
    ustar = 0.4 * speed / np.log(10 / roughness) * np.where(day, 1 + 0.5 / (1 + speed), speed / (0.8 + speed)) + 0.02
    heat = np.where(day, 0.2 * sun, -0.08 * ustar)  # The kinematic heat flux [K m/s].
    lid = np.maximum(2300 * ustar**1.5, np.where(day, 1800 * sun, 50))
    table = {
        "wind_speed": np.where(speed < 0.4, 0, speed),
        "wind_direction": np.degrees(np.arctan2(-east, -north)) % 360,
        "wind_height": 10,
        "friction_velocity": ustar,
        "obukhov_length": -(ustar**3) * 288 / (0.4 * 9.81 * heat),
        "roughness": roughness,
        "mixing_height": lid.round(),
        "convective_velocity": np.cbrt(9.81 / 288 * np.maximum(heat, 0) * lid),
    }
    return pd.DataFrame({"time": time.strftime("%Y-%m-%d %H:%M"), **table}).round(3)
