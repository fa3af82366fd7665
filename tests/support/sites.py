"""One small site as files. Tests share it, so that they share compiled code."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxplume as jp
from tests.support.scenes import random_weather

INPUTS = ["--sources", "sources.csv", "--receptors", "homes.csv", "--met", "met.csv"]
POINTS = "group,x,y,height,emission\nworks,0,0,2,0.02\nyard,150,60,1,0.01\n"
ROADS = (
    "group,x1,y1,x2,y2,height,sigma_z0,emission\n"
    "main,0,-400,0,400,1,2,0.001\nmain,0,400,300,900,1,2,0.001\nside,-500,100,600,160,1,2,0.0004\n"
)
WIDE_ROADS = ROADS.replace("emission", "emission,width").replace("0.001", "0.001,12").replace("0.0004", "0.0004,7")
HOMES = "name,x,y,z\nkerb,8,-20,1.5\nschool,-90,60,1.5\nfarm,700,-300,1.5\n"


def weather_table(hours, seed=1, start="2021-07-01 01:00", whole_degrees=True):
    """Directions are whole degrees, as AERMET's are. A table for finer ones takes several times as long to build."""
    columns = {name: values for name, values in random_weather(seed, hours).leaves().items() if np.ndim(values)}
    if whole_degrees:
        columns["wind_direction"] = columns["wind_direction"].round()
    return pd.DataFrame({"time": pd.date_range(start, periods=hours, freq="h"), **columns})


def write_site(sources=POINTS, hours=48, folder=".", whole_degrees=True):
    """Writes the files of `INPUTS`, and returns what they hold. The fourth hour is calm."""
    paths = [Path(folder, name) for name in INPUTS[1::2]]
    paths[0].write_text(sources)
    paths[1].write_text(HOMES)
    table = weather_table(hours, whole_degrees=whole_degrees)
    table.loc[3, "wind_speed"] = 0
    table.to_csv(paths[2], index=False)
    return jp.read_sources(paths[0]), jp.read_receptors(paths[1]), jp.read_met(paths[2])


def period_mean(*scene, **options):
    """Over all groups, from the hours of a run of its own."""
    return jp.run(*scene, **options).concentration.sum("group", skipna=False).mean("time").to_numpy()
