"""Three of AERMET's years, stripped of their fluxes."""

import numpy as np
import pandas as pd

import jaxplume as jp

CITIES = {
    "Denver": ("met/DEN_2016.SFC", 39.833, -104.658, "UTC-7"),
    "Atlanta": ("atlanta/atlanta17.SFC", 33.65, -84.417, "UTC-5"),
    "Houston": ("met/HOUSTON_ADJU.SFC", 29.967, -95.35, "UTC-6"),
}


def plain_weather(real_data, city):
    """AERMET's weather, and ours from its wind, temperature, cloud, pressure and surface."""
    name, latitude, longitude, zone = CITIES[city]
    theirs = jp.read_met(path := real_data / "cases" / name, time_zone=zone)
    fields = pd.read_csv(path, sep=r"\s+", skiprows=1, header=None)
    kept = ("wind_speed", "wind_direction", "wind_height", "temperature", "cloud_cover", "roughness")
    table = {"time": [stamp.end for stamp in theirs.stamps], **{name: getattr(theirs, name) for name in kept}}
    table |= {"bowen_ratio": fields[13], "albedo": fields.groupby(1)[14].transform("min"), "pressure (hPa)": fields[23]}
    table["adjusted_friction_velocity"] = theirs.adjusted_friction_velocity
    return theirs, jp.read_met(table, time_zone=zone, latitude=latitude, longitude=longitude)


def beside_a_road(met, compute=lambda *site: jp.run(*site, progress=False).concentration.to_numpy()):
    """The means and 98th percentiles from 20 m to 1 km on each side."""
    distances = np.outer([-1, 1], [20, 50, 100, 300, 1000.0]).ravel()
    hours = compute(jp.Roads(0.0, -2000.0, 0.0, 2000.0, 1.0, 2.0, 1e-3), jp.Receptors(distances, 0.0, 1.5), met)[..., 0]
    return np.r_[np.nanmean(hours, axis=0), np.nanpercentile(hours, 98, axis=0, method="inverted_cdf")]
