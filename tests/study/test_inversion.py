"""Emissions from made-up monitors, whose true factors are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from tests.support.monitors import (
    BACKGROUND,
    FACTORS,
    TRUTH,
    beside_a_road,
    five_groups,
    holds_the_truth,
    readings_over,
    write_readings,
)
from tests.support.sites import INPUTS, POINTS, write_site


@pytest.mark.computes
def test_five_factors_are_recovered_within_their_intervals(tmp_path):
    (scene, modelled), results = five_groups(tmp_path, 240), []
    for seed in range(30):
        write_readings(tmp_path / "m.csv", modelled, seed)
        results.append(jp.invert(*scene, tmp_path / "m.csv"))
    np.testing.assert_allclose(np.mean([result.factor for result in results], axis=0), FACTORS, rtol=0.03)
    assert np.mean([result.background for result in results]) == pytest.approx(BACKGROUND, rel=0.05)
    assert 0.82 < np.mean([holds_the_truth(result) for result in results]) < 0.97
    assert results[0].determined.all()


@pytest.mark.computes
@pytest.mark.parametrize(("span", "no2"), [("hour", None), ("day", None), ("period", None), ("period", jp.Arm2())])
def test_a_factor_a_background_and_a_constant_are_recovered_together(span, no2, tmp_path):
    scene, hourly = beside_a_road(tmp_path, 240, 8, no2)
    readings = readings_over(span, hourly)
    result = jp.invert(*scene, readings, free=["a"], no2=no2)
    np.testing.assert_allclose([result[name].item() for name in TRUTH], list(TRUTH.values()), rtol=2e-3)
    applied = jp.run(*scene, inversion=result, no2=no2)["no2" if no2 else "total"]
    np.testing.assert_allclose(applied, hourly, rtol=2e-3)
    before = hourly * 0 + jp.run(*scene, no2=no2, background=TRUTH["background"])["no2" if no2 else "total"].to_numpy()
    observed, before = readings.concentration, readings_over(span, before).concentration
    expected = {
        "rms_error_before": np.sqrt(np.mean((observed - before) ** 2)),
        "fractional_bias_before": 2 * (observed.mean() - before.mean()) / (observed.mean() + before.mean()),
        "share_within_25_before": np.mean(abs(before / observed - 1) <= 0.25),
        "share_within_25": 1,
    }
    assert {name: result[name].item() for name in expected} == pytest.approx(expected, rel=1e-3)


def test_tubes_through_the_balance_give_a_factor_that_the_studies_apply(command):
    points, receptors, _ = write_site(POINTS.replace("works", "=works").replace("yard", "=works"))
    pd.read_csv("met.csv").assign(temperature=285, solar_radiation=200).to_csv("met.csv", index=False)
    chemistry = ["--no2", "photostationary", "--primary-share", 0.2, "--background", "nox=30,no2=20,ozone=60"]
    options = {"no2": jp.Photostationary(0.2), "background": {"nox": 30, "no2": 20, "ozone": 60}, "average": "period"}
    true = jp.run(points.replace(emission=7 * points.emission), receptors, jp.read_met("met.csv"), **options)
    true.no2[0].to_dataframe("concentration")[["name", "concentration"]].to_csv("m.csv", index=False)
    done = command(
        "invert", *INPUTS, *chemistry, "--monitors", "m.csv", *(f"--out=f.{end}" for end in ("nc", "csv", "png"))
    )
    assert "each reading is a mean over the whole period" in done.err
    assert "share within 25 %" in done.out
    result = xr.load_dataset("f.nc")
    np.testing.assert_allclose([result.factor[0], result.background], [7, true.no2_background[0]], rtol=1e-3)
    for words in (
        ["ensemble", "--vary", "a_factor=1:1.00001", "--members", 1, "--inversion", "f.csv"],
        ["run", "--average", "period", "--inversion", "f.nc"],
    ):
        assert "Warning" not in command(*words, *INPUTS, *chemistry, "--out", "c.nc").err
        np.testing.assert_allclose(xr.load_dataset("c.nc").no2, true.no2, rtol=1e-3)
    assert "this fit had a background, and this job has none" in command(*words, *INPUTS, "--out", "c.nc").err


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("factor,mill,,2\nbackground,,,3", [], "a factor for none of the sources' groups"),
        ("factor,works,,2\nbackground,,,3", [], "the group 'yard' has no factor"),
        ("factor,works,,-2\nbackground,,,3", [], "f.csv, line 2, column value: factor is -2"),
        ("factor,works,,2\nbackground,,,3", ["--no2", "arm2"], "its background is of the pollutant as it is emitted"),
        ("factor,works,,2\nbackground,,,3\nconstant,,q,1", [], "this model has no constant 'q'"),
        ("concentration,,,2", [], "found no factor and background"),
    ],
)
def test_a_fit_that_does_not_suit_the_job_is_named(rows, options, message, command):
    write_site()
    Path("f.csv").write_text(f"variable,group,parameter,value\n{rows}\n")
    assert message in command("run", *INPUTS, "--inversion", "f.csv", *options, "--out", "c.nc").err


def test_hourly_readings_under_an_unknown_heading_are_not_taken_as_tubes(command):
    write_site()
    Path("m.csv").write_text("Wann,name,concentration\n2021-07-01 01:00,kerb,3\n2021-07-01 02:00,kerb,3\n")
    assert "--monitor-column time=YOURS" in command("invert", *INPUTS, "--monitors", "m.csv", "--out", "f.nc").err


def readings_of(scene, factors):
    modelled = (jp.run(*scene).concentration * factors).sum("group", skipna=False) + 5
    modelled *= 1 + 0.05 * np.random.default_rng(0).standard_normal(modelled.shape)
    modelled.to_dataframe("concentration").reset_index()[["time", "name", "concentration"]].to_csv("m.csv", index=False)


def test_groups_in_one_place_are_said_to_be_inseparable(command):
    readings_of(write_site(POINTS + "twin,0,0,2,0.01\n"), [1, 0, 1])
    done = command("invert", *INPUTS, "--monitors", "m.csv", "--out", "f.nc")
    assert "group 'works' and group 'twin' cannot be told apart" in done.err
    assert "141 readings used, 3 empty" in done.err
    result = xr.load_dataset("f.nc")
    assert list(result.determined) == [0, 1, 0]
    assert 0 <= result.factor_lower[1] <= result.factor[1] < 0.02
    assert (result.factor_lower[[0, 2]] == 0).all()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2021-07-01 01:00,mill,3", "line 3, column name: no receptors are called 'mill'"),
        ("2021-07-01 01:00,kerb,4", "repeats the time and name of line 2"),
        ("2021-07-01 02:00,kerb,-999", "is taken as a gap"),
        ("2020-07-01 02:00,kerb,4", "too few readings"),
    ],
)
def test_bad_readings_are_named(row, message, command):
    write_site()
    Path("m.csv").write_text(f"time,name,concentration\n2021-07-01 01:00,kerb,3\n{row}\n")
    assert message in command("invert", *INPUTS, "--monitors", "m.csv", "--out", "f.nc").err
