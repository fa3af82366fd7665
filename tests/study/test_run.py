"""`jaxplume.run` and `jaxplume run`: labels, means, blocks and files."""

import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.execution import workload
from tests.support import oracle
from tests.support.scenes import hour_of, random_network, random_weather, relative_errors

INPUTS = ["--sources", "points.csv", "--receptors", "homes.csv", "--met", "met.csv"]


@pytest.fixture
def scene(tmp_path):
    (tmp_path / "points.csv").write_text('group,x,y,height,emission\n=1+1,0,0,1,2\n"b, c",0,30,1,1\n=1+1,5,0,1,1\n')
    (tmp_path / "homes.csv").write_text("name,x,y,z\n@home,80,0,1.5\nschool,-40,10,1.5\n")
    (tmp_path / "met.csv").write_text(
        "time,wind_speed,wind_direction,wind_height,friction_velocity,obukhov_length,roughness\n"
        "2021-07-01 23:00,2,270,10,0.2,25,0.1\n2021-07-02 00:00,3,90,10,0.3,-50,0.1\n"
        "2021-07-02 01:00,0,0,10,0.2,25,0.1\n2021-07-03 05:00,2,,10,0.2,25,0.1\n2021-07-03 06:00,4,250,10,0.4,90,0.3\n"
    )
    return (
        jp.read_sources(tmp_path / "points.csv"),
        jp.read_receptors(tmp_path / "homes.csv"),
        jp.read_met(tmp_path / "met.csv"),
    )


def test_hours_are_labelled_and_right(scene):
    result, hour = jp.run(*scene), hour_of(scene[2], 0)
    assert result.concentration.dims == ("time", "receptor", "group")
    assert result.concentration.units == "ug m-3"
    assert (list(result.group), list(result.name)) == (["=1+1", "b, c"], ["@home", "school"])
    assert result.time[1] == np.datetime64("2021-07-02T00:00")
    assert list(result.concentration[:, 0, 0].isnull()) == [False, False, True, True, False]
    assert result.concentration[0, 0, 1] == pytest.approx(1e6 * oracle.point(hour, 80, 30, 1.5, 1, 0), rel=1e-4)
    assert {"format_version": 1, "method": "fast", "constant_a": 0.57, "calm_hours": 1}.items() <= result.attrs.items()


def test_means_leave_out_calm_and_missing_hours(scene):
    hourly, daily, period = (jp.run(*scene, average=average) for average in ("hour", "day", "period"))
    values = hourly.concentration.to_numpy()
    np.testing.assert_allclose(daily.concentration, [values[:2].mean(0), values[2], values[4]], rtol=1e-6)
    np.testing.assert_allclose(period.concentration[0], np.nanmean(values, axis=0), rtol=1e-6)
    assert (list(daily.hours_used), list(period.hours_used)) == ([2, 0, 1], [3])
    assert list(daily.time.dt.day) == [1, 2, 3]
    assert list(period.time_bounds[0].dt.strftime("%d %H")) == ["01 22", "03 06"]


@pytest.mark.computes
def test_blocks_change_nothing(monkeypatch, tables):
    (roads, receptors), met = random_network(4, 60, 40, "plain"), random_weather(4, 1100)
    roads = roads.replace(group=("a", "b") * 30)
    met = met.replace(wind_direction=met.wind_direction.round(), roughness=0.1)  # That keeps the table small.
    met = met.replace(wind_speed=np.where(np.arange(1100) % 50, met.wind_speed, 0))
    whole = jp.run(roads, receptors, met).concentration
    monkeypatch.setattr(workload, "_MOST_PAIRS", 20 * 60)
    pieces = jp.run(roads, receptors, met).concentration
    assert (pieces.isnull() == whole.isnull()).all()
    assert relative_errors(pieces.fillna(0), whole.fillna(0)).max() < 0.01
    exact = jp.concentration(jp.NearSurface(), roads, receptors, met[1:9], "exact")
    assert relative_errors(pieces[1:9], exact).max() < 0.03
    period = jp.run(roads, receptors, met, average="period").concentration[0]
    np.testing.assert_allclose(period, pieces.mean("time"), rtol=1e-4)


@pytest.mark.parametrize("average", ["hour", "day"])
def test_netcdf_opens_as_the_dataset_of_run(average, scene, command):
    done = command("run", *INPUTS, "--out", "new/c.nc", "--average", average, "--constants", "aermod2023")
    assert (done.status, done.out) == (0, "")
    assert "3 point sources in 2 groups, 2 receptors\n32 hours: 3 used, 1 calm, 28 missing" in done.err
    assert "1 missing: no valid wind direction" in done.err
    assert "In 1 hour a plume starts among the roughness elements" in done.err
    expected = jp.run(*scene, model=jp.load_model("aermod2023"), average=average)
    found = xr.load_dataset("new/c.nc")
    job = {name: text for name, text in found.attrs.items() if name.startswith("job")}
    xr.testing.assert_identical(found, expected.assign_attrs(job))


def test_tidy_csv_keeps_names_as_text(scene, command):
    assert command("run", *INPUTS, "--out", "c.csv", "--precision", "double").status == 0
    table = pd.read_csv("c.csv")
    assert (list(table.group[:2]), table.name[0], table.time[4]) == (["'=1+1", "b, c"], "'@home", "2021-07-02 00:00:00")
    np.testing.assert_allclose(table.concentration, jp.run(*scene).concentration.to_numpy().ravel(), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "c.xlsx"], "Use one of: .nc .csv"),
        (["--out", "met.csv"], "also an input"),
        (["--out", "met.csv/c.nc"], "cannot be written"),
        ([], "Missing --out"),
        (["--out", "c.nc", "--model", "puff"], "There is no model 'puff'"),
        (["--out", "c.nc", "--met", "absent.sfc"], "absent.sfc does not exist"),
        (["--out", "c.nc", "--displacement-ratio", "-1"], "0 or more"),
    ],
)
def test_bad_options_write_nothing(arguments, message, scene, command):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = command("run", *INPUTS, *arguments)
    assert done.status == 1
    assert message in done.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_older_result_whole(failure, scene, command, monkeypatch):
    def fail(path, result):
        path.write_text("half")
        raise failure

    monkeypatch.setattr("jaxplume.study.delivery.write_netcdf", fail)
    Path("c.nc").write_text("older")
    assert command("run", *INPUTS, "--out", "c.nc").status != 0
    assert Path("c.nc").read_text() == "older"
    assert len(os.listdir()) == 4


def test_records_built_in_python_are_checked(scene):
    points, receptors, met = scene
    for arguments, message in [
        ((points.replace(emission=np.array([1, -1, 1])), receptors, met), r"Points.emission\[1\] is -1"),
        ((points, receptors.replace(z=np.ones(3)), met), "Receptors has the shapes"),
        ((points, receptors.replace(y=4.8e6), met), "4,800 km from the nearest source"),
        ((points, receptors, met[2:4]), "no hour is usable"),
        (("points.csv", receptors, met), r"such as from read_sources\(\)"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.run(*arguments)
