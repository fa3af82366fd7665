"""A job file's tables of pollutants and of scenarios."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import xarray as xr

import jaxplume as jp
from tests.support.browser import opened
from tests.support.sites import write_site

SOURCES = "group,x,y,nox,pm\nworks,0,0,0.02,0.001\nyard,150,60,0.01,0.004\n"
JOB = """\
sources = "sources.csv"
receptors = "homes.csv"
met = "met.csv"
average = "period"
emission_unit = "g/s"
value = ["height=2"]
crs = "EPSG:32632"

[pollutant.NOx]
column = ["emission=nox"]
no2 = "arm2"
background = 14

[pollutant.PM2.5]
column = {emission = "pm"}
value = {sigma_z0 = 1}
background = 11
day_percentiles = 50
"""
SCENARIOS = """
[scenario."<i>now"]
[scenario.later]
sources = "new.csv"
pollutant.NOx.background = 9
"""
pytestmark = pytest.mark.filterwarnings("ignore:.*these columns are not used")


@pytest.fixture
def site(command):
    write_site()
    Path("homes.csv").write_text("name,x,y,z\n<b>kerb,8,-20,1.5\n=school,-90,60,1.5\nfarm,700,-300,1.5\n")
    Path("sources.csv").write_text(SOURCES)
    Path("new.csv").write_text("group,x,y,nox,pm\nquarry,-60,90,0.03,0.002\n")
    Path("job.toml").write_text(JOB)
    return jp.read_receptors("homes.csv", crs="EPSG:32632"), jp.read_met("met.csv")


def alone(site, name, files=("sources.csv",), **options):
    """The mean that is compared with a limit, from a run of one pollutant in Python."""
    column, values, own = ("nox", {}, {"no2": jp.Arm2()}) if name == "NOx" else ("pm", {"sigma_z0": 1}, {})
    reading = {"columns": {"emission": column}, "values": {"height": 2, **values}, "emission_unit": "g/s"}
    result = jp.run(
        jp.read_sources(list(files), crs="EPSG:32632", **reading), *site, average="period", **own, **options
    )
    return result["no2" if own else "total"].data[0]


def test_every_format_holds_all_pollutants(site, command):
    kinds = ("nc", "csv", "parquet", "gpkg", "tif", "png")
    assert command("run", "job.toml", *(f"--out=c.{kind}" for kind in kinds)).status == 0
    no2, dust = alone(site, "NOx", background=14), alone(site, "PM2.5", background=11)
    result = xr.load_dataset("c.nc").isel(time=0)
    tidy = pd.read_csv("c.csv").set_index(["pollutant", "variable"]).concentration.sort_index()
    wide = pd.read_parquet("c.parquet").set_index("pollutant")
    layer = pyogrio.read_dataframe("c.gpkg")
    found = [
        (result.no2.sel(pollutant="NOx"), result.total.sel(pollutant="PM2.5")),
        (tidy["NOx", "no2"], tidy["PM2.5", "total"]),
        (wide.no2["NOx"], wide.total["PM2.5"]),
        (layer.no2_NOx, layer.total_PM2_5),
    ]
    np.testing.assert_allclose(found, [(no2, dust)] * 4, rtol=1e-5)
    with rasterio.open("c.tif") as image:
        assert {"no2_NOx", "total_day_percentile_50_PM2_5"} <= {*image.descriptions}
    assert sorted(path.name for path in Path().glob("*.png")) == ["c_NOx.png", "c_PM2_5.png"]


def test_a_flag_chooses_one_pollutant_or_overrides_all(site, command):
    assert command("run", "job.toml", "--pollutant", "PM2.5", "--out", "one.nc").status == 0
    one = xr.load_dataset("one.nc")
    assert (one.total.dims, one.pollutant, "nox" in one.job) == (("time", "receptor"), "PM2.5", False)
    np.testing.assert_allclose(one.total[0], alone(site, "PM2.5", background=11), rtol=1e-5)
    assert (
        "replaces what the job file gives for 'NOx'" in command("run", "job.toml", "--background=2", "--out=c.nc").err
    )
    np.testing.assert_allclose(xr.load_dataset("c.nc").no2[0, :, 0], alone(site, "NOx", background=2), rtol=1e-5)
    assert "Choose from: 'NOx', 'PM2.5'" in command("run", "job.toml", "--pollutant", "CO").err


def test_one_page_shows_all_pollutants_in_all_scenarios_and_can_be_made_again(site, command):
    Path("job.toml").write_text(JOB.replace("pollutant.PM2.5", 'pollutant."<u>PM2.5"') + SCENARIOS)
    assert command("compare", "job.toml", "--out", "c.nc", "--out", "c.html").status == 0
    both = "sources.csv", "new.csv"
    expected = [
        [alone(site, "NOx", background=14), alone(site, "NOx", both, background=9)],
        [alone(site, "PM2.5", background=11), alone(site, "PM2.5", both, background=11)],
    ]
    result = xr.load_dataset("c.nc")
    np.testing.assert_allclose(result.compared.transpose("pollutant", ...), expected, rtol=1e-5)
    text, images = opened(Path("c.html"))
    changes = [f"{change:+.3g}" for change in result.change[1, 0].data]
    assert all(word in text for word in ("later against <i>now: NO2 (from NOx) and <u>PM2.5", "<b>kerb", *changes))
    assert (images, text.count("SHA-256")) == (5, 1)
    assert command("job", "c.html", "--out", "other/job.toml").status == 0
    assert command("compare", "other/job.toml", "--out", "again.nc").status == 0
    xr.testing.assert_equal(xr.load_dataset("again.nc"), result)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("out = 'c.nc'", "line 19, key 'out': this is the same for all pollutants. Move it above"),
        ("backgrund = 3", "line 19, key 'backgrund'.*nearest is background"),
        ("[scenario.a]\nranks = 3", "line 20, key 'ranks': this is the same in all scenarios"),
        ("[scenario.a.pollutant.NOX]\nbackground = 3", "line 19.*no pollutant 'NOX'"),
        ("[pollutant.NOx.scenario.a]", r"line 19.*write \[scenario.NAME.pollutant.NAME\]"),
        ("[pollutant]\nbackground = 3", r"line 20.*\[pollutant.NAME\]"),
        ("[compare]\nscenario = [\n'a=new.csv', 'b']", "line 20, key 'scenario'.*NAME=FILE"),
    ],
)
def test_a_key_in_the_wrong_table_is_refused(lines, message, site, command):
    Path("job.toml").write_text(f"{JOB}{lines}\n")
    outcome = command("compare", "job.toml")
    assert outcome.status == 1
    assert re.search(message, outcome.err), outcome.err
