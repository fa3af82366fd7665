"""What summaries, results and maps say of roads, receptors and limits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.job.job import checked_job
from jaxplume.plots.maps import Panel, maps
from tests.support.sites import INPUTS, WIDE_ROADS, write_site


def test_a_road_counts_once_whatever_its_classes_and_directions(command):
    """20 vehicles an hour at 3.6 g/km emit 0.02 g/s on each kilometre, and there are 0.5 + 0.5 + 1.2 of those."""
    write_site()
    rows = ["0,0,300,400", "300,400,0,0", "300,400,1500,400"]
    Path("sources.csv").write_text("\n".join(["x1,y1,x2,y2", *rows]))
    values = "traffic=20,heavy_share=0.25,emission_factor_light=3.6,emission_factor_heavy=3.6,height=1,sigma_z0=2"
    said = command("check", *INPUTS, "--traffic-per", "hour", "--emission-unit", "g/km", "--value", values).out
    assert said.startswith("2 links in 2 groups")
    assert "1.7 km of road emit 0.044 g/s" in said


def test_receptors_within_a_roads_width_are_counted(tmp_path):
    """The first road runs north-east and is 20 m wide. The second has no width."""
    roads = jp.Roads(np.array([0.0, 0]), np.array([0.0, -50]), 300.0, np.array([400.0, -50]), 1.0, 2.0, 1e-3)
    roads = roads.replace(width=np.array([20.0, 0]))
    along, across = np.transpose([(250, 9.5), (250, 10), (499, -6), (503, 0), (100, 0.1), (20, -11)])
    places = np.r_[(along + 1j * across) * (0.6 + 0.8j), 100 - 50.2j, 100 - 51j]
    receptors = jp.Receptors(places.real, places.imag, 1.5)
    summary = checked_job(None, roads, receptors, write_site(folder=tmp_path)[2], "fast").summary
    assert (summary.on_roads.tolist(), summary.on_axes) == ([0, 2, 4, 6], 2)
    assert "On a road: 4 receptors (number 1, number 3, number 5, number 7)" in str(summary)


def test_results_mark_the_receptors_on_roads(command):
    write_site(WIDE_ROADS)
    Path("homes.csv").write_text("name,x,y,z,on_road\nkerb,6,-20,1.5,a\nisland,-5,60,1.5,b\nfarm,700,-300,1.5,c\n")
    said = command("run", *INPUTS, "--average", "period", "--wide", "--out", "c.csv", "--out", "c.nc").err
    assert "On a road: 1 receptor ('island')" in said
    table = pd.read_csv("c.csv")
    assert (list(table.on_road), list(table.receptor_on_road)) == ([0, 1, 0], [*"abc"])
    result = xr.load_dataset("c.nc")
    assert (list(result.on_road), result.receptors_on_roads) == ([0, 1, 0], 1)


@pytest.mark.parametrize("last", [7.0, np.nan])
def test_a_legend_says_whether_a_limit_is_exceeded(last):
    panel = Panel("Made up", np.array([4.0, 6.0, last]), limits=(3, 5, 7))
    figure = maps([panel], jp.Points(0.0, 0.0, 1.0, 1.0), jp.Receptors(np.arange(3.0), np.arange(3.0), 1.5))
    labels = [text.get_text().replace(" \xb5g/m\xb3", "") for text in figure.axes[0].get_legend().get_texts()]
    assert labels == ["3, exceeded everywhere", "5", "7, not exceeded"]
