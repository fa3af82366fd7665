"""Python can do what the commands can, from tables in memory too, and its errors name arguments."""

import os
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import calibrate
import jaxplume as jp
from calibrate.campaigns.reading import data_folder
from jaxplume.execution.storage import FolderStorage
from tests.support.sites import INPUTS, ROADS, write_site


@pytest.fixture
def site(command):
    return write_site()


def assert_same(found, expected):
    assert type(found) is type(expected)
    np.testing.assert_equal(found.leaves(), expected.leaves())
    assert all(getattr(found, name, None) == getattr(expected, name, None) for name in ("group", "name", "frame"))


@pytest.mark.parametrize(
    "form",
    [lambda table: table, lambda table: table.to_dict("list"), lambda table: table.to_records(index=False), xr.Dataset],
    ids=["frame", "mapping", "records", "dataset"],
)
@pytest.mark.filterwarnings("ignore:.*not used. 'dim_0'")
def test_tables_in_memory_are_read_as_their_files(form, command):
    roads, homes, met = write_site(ROADS)
    tables = [form(pd.read_csv(name, float_precision="round_trip")) for name in INPUTS[1::2]]
    assert_same(jp.read_sources(tables[0]), roads)
    assert_same(jp.read_receptors(tables[1]), homes)
    assert_same(found := jp.read_met(tables[2]), met)
    assert tuple(found.stamps) == tuple(met.stamps)


def test_an_index_of_times_keeps_its_zone(site):
    table = pd.read_csv("met.csv", index_col="time", parse_dates=True).tz_localize("UTC").tz_convert("Europe/Berlin")
    met = jp.read_met([table[:20], table[20:]], time_zone="UTC")
    assert [stamp.end for stamp in met.stamps] == [stamp.end for stamp in site[2].stamps]


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:25832", "+proj=tmerc +lon_0=10.5 +ellps=GRS80 +units=ft"])
def test_a_geodataframe_is_read_as_its_layer(crs, command):
    line = shapely.LineString([(10.99, 47.996), (11.0, 47.999), (11.012, 48.0)])
    layer = geopandas.GeoDataFrame({"AADT": [42000], "group": ["A 95"]}, geometry=[line], crs=4326).to_crs(crs)
    layer.to_file("roads.gpkg")
    options = {"columns": {"traffic": "AADT"}, "traffic_per": "day", "emission_unit": "g/km"}
    options["values"] = {"emission_factor": 0.4, "height": 1.3, "sigma_z0": 2}
    found, expected = (jp.read_sources(each, **options) for each in (layer, "roads.gpkg"))
    assert (found.groups, found.frame.system) == (("A 95",), layer.crs)
    np.testing.assert_allclose(list(found.leaves().values()), list(expected.leaves().values()), atol=1e-6)


def test_factors_and_backgrounds_in_every_form(site):
    plain, factors, background = jp.run(*site).concentration, np.linspace(0, 2, 96).reshape(48, 2), np.arange(48.0)
    times = plain.indexes["time"]
    table = pd.DataFrame(factors, times, ["works", "yard"])
    for given in (factors, table, table.reset_index().to_dict("list"), {"yard": factors[:, 1], "works": factors[:, 0]}):
        np.testing.assert_allclose(jp.run(*site, time_factors=given).concentration, plain * factors[:, None], rtol=1e-6)
    for given in (factors[:, 0], list(factors[:, 0]), table["works"], table["works"][::-1]):
        found = jp.run(*site, time_factors=given).concentration
        np.testing.assert_allclose(found, plain * factors[:, :1, None], rtol=1e-6)
    for given in (background, pd.Series(background, times)[::-1], {"time": times, "concentration": background}):
        expected = plain.sum("group", skipna=False) + background[:, None]
        np.testing.assert_allclose(jp.run(*site, background=given).total, expected, rtol=1e-6)


def test_every_study_takes_time_factors(site):
    profile = pd.DataFrame({"hour": range(24), "factor": np.linspace(0.2, 3, 24)})
    hours = jp.run(*site).concentration * np.tile(profile.factor, 2)[:, None, None]
    groups = hours.mean("time").to_numpy()
    members = jp.ensemble(*site, samples=pd.DataFrame({"member": ["low"], "a": [0.57]}), time_factors=profile)
    np.testing.assert_allclose(members.concentration[0], groups.sum(axis=1), rtol=1e-4)
    assert list(members.label) == ["low"]
    found = jp.sensitivity(*site, parameters="emission_yard", time_factors=profile)
    np.testing.assert_allclose(found.elasticity[0], groups[:, 1] / groups.sum(axis=1), rtol=1e-4)
    readings = ((hours * [2, 0.5]).sum("group", skipna=False) + 7).to_dataframe("concentration").reset_index()
    with pytest.warns(jp.InputWarning, match="2 days of readings"):
        fit = jp.invert(*site, readings[["time", "name", "concentration"]], time_factors=profile)
    np.testing.assert_allclose([*fit.factor, fit.background], [2, 0.5, 7], rtol=1e-3)


@pytest.mark.parametrize("names", [["c.nc", "c.html"], ["c.zarr"], ["c.csv"], ["c.png"]], ids=lambda names: names[0])
def test_a_run_writes_the_commands_files_and_returns_its_result(names, site, command):
    options = {"average": "day", "ranks": [1], "day_hours": 24}
    with pytest.warns(jp.InputWarning, match="leave out 1 day"):
        result = jp.run(*site, **options, out=names if names[1:] else names[0])
    with pytest.warns(jp.InputWarning, match="leave out 1 day"):
        xr.testing.assert_allclose(result.load(), jp.run(*site, **options))
    assert sorted(os.listdir()) == sorted([*INPUTS[1::2], *names])
    if names == ["c.csv"]:
        command("run", *INPUTS, "--average", "day", "--ranks", 1, "--day-hours", 24, "--out", "theirs.csv")
        assert Path("c.csv").read_text() == Path("theirs.csv").read_text()
    if names[1:]:
        assert "leave out 1 day with fewer than 24" in Path("c.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["c.nc", "c.zarr"])
def test_an_interrupted_call_resumes(name, site, monkeypatch):
    saved = []

    def checkpoint(self, state, last=False):
        self._save(state)
        saved.append(state["position"][-1])
        if len(saved) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("jaxplume.execution.workload.HOURS_AT_ONCE", 16)
    monkeypatch.setattr(FolderStorage, "checkpoint", checkpoint)
    with pytest.raises(KeyboardInterrupt):
        jp.run(*site, out=name)
    result = jp.run(*site, out=name).load()
    assert saved == [16, 32, 47]
    xr.testing.assert_allclose(result, jp.run(*site))


def test_a_campaign_from_data_frames():
    tables = {
        name: pd.read_csv(data_folder() / f"idaho-falls/{name}.csv", dtype=str) for name in ("runs", "observations")
    }
    found, expected = calibrate.read_campaign(tables, name="mine"), calibrate.read_campaign("idaho-falls")
    pd.testing.assert_frame_equal(found.runs, expected.runs)
    pd.testing.assert_frame_equal(found.observations, expected.observations)
    assert found.name == "mine"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda _: jp.read_receptors({"x": [1, 900], "y": [5, 7], "z": [1, -1]}),
            "receptors, row 1, column z: '-1' is",
        ),
        (lambda _: jp.read_receptors({"x": [1, 900], "y": [5, 7]}), "receptors, header: .* Give `height`"),
        (lambda _: jp.read_receptors({"x": [1, 900], "y": [5]}), "receptors is no table"),
        (lambda _: jp.read_receptors(np.ones((3, 3))), "receptors is a ndarray"),
        (lambda _: jp.read_receptors({"x": [11.1, 11.2], "y": 48, "z": 2}), 'give `crs="EPSG:4326"`'),
        (lambda _: jp.read_sources("sources.csv", values={"traffic": 9}), "give `traffic_per` hour"),
        (lambda site: jp.run(*site, time_factors=np.ones(5)), "time_factors: give a number for each of .* 48"),
        (lambda site: jp.run(*site, time_factors=np.r_[1, np.nan, np.ones(46)]), "time_factors, row 1"),
        (lambda site: jp.run(*site, time_factors={"hour": [0, 0], "factor": 1}), "row 1: row 0 has the factor"),
        (
            lambda site: jp.run(*site, background=pd.Series(1.0, pd.date_range("2021", periods=9))),
            "the header lacks time",
        ),
        (lambda site: jp.run(*site, out="c.xlsx"), "Use one of: .nc"),
        (lambda site: jp.ensemble(*site, vary={"a": "0.4:0.6"}), "give `members` with `vary`"),
        (lambda site: jp.sensitivity(*site, at="mill"), "`at`: no receptors"),
    ],
)
def test_errors_name_arguments_and_rows(call, message, site):
    with pytest.raises(jp.InputError, match=message):
        call(site)
