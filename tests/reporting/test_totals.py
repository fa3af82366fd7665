"""Time factors, backgrounds, NO2 and limits, against the published check values and against pandas on all hours."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxplume as jp
from jaxplume.physics.sun import sine_of_elevation
from tests.support.browser import opened
from tests.support.sites import INPUTS, POINTS, weather_table, write_site


@pytest.fixture
def site(tmp_path):
    """Ten days from a Thursday, and their concentrations."""
    scene = write_site(POINTS.replace("0.02", "0.2"), hours=240, folder=tmp_path)
    return scene, jp.run(*scene).concentration


def test_both_methods_give_the_check_values(float64):
    nox = np.array([50.0, 150, 200, 300])
    np.testing.assert_allclose(jp.Arm2().no2(nox) / nox, [0.9, 0.797418, 0.668224, 0.5], atol=1e-6)
    given = *(np.array([50, 15, 10]) / 0.5319), 30 * 1.96, 293.15, np.array([500.0, 0])
    np.testing.assert_allclose(0.5319 * jp.Photostationary(0.15).no2(*given), [34.8797, 47.5], atol=1e-4)


@given(*[st.floats(0, 1e4)] * 3, st.floats(0, 1), st.floats(0, 1200))
def test_the_balance_conserves_nitrogen_and_oxidant(nox, background, ozone, share, sun):
    no2 = jp.Photostationary(share).no2(nox, background, background / 2, ozone, 290.0, sun)
    assert 0 <= no2 <= 1e-3 + 1.00001 * min(nox + background, ozone / 1.96 / 0.5319 + background / 2 + share * nox)


def test_the_sun_at_the_solstices():
    """At noon in Greenwich it stands 90 - 51.48 degrees high, plus or minus the Earth's tilt."""
    found = np.degrees(np.arcsin(sine_of_elevation(np.array([172, 355]), 12, 0, 51.48)))
    np.testing.assert_allclose(found, [38.52 + 23.44, 38.52 - 23.44], atol=0.2)


def test_extremes_of_no2_are_those_of_all_hours(site, monkeypatch):
    monkeypatch.setattr("jaxplume.execution.workload.HOURS_AT_ONCE", 48)
    scene, hourly = site
    wanted = {"percentiles": [50, 98], "ranks": [1, 3], "hour_limits": [40], "day_limits": [25]}
    result = jp.run(*scene, average="period", no2=jp.Arm2(), background=18, **wanted)
    nox = hourly.sum("group", skipna=False).to_pandas().dropna()
    no2 = pd.DataFrame(np.asarray(jp.Arm2().no2(nox.to_numpy())) + 18, nox.index)
    days = no2.groupby((no2.index - pd.Timedelta("1s")).floor("D")).mean()
    expected = {
        "no2": [no2.mean()],
        "no2_sources": [no2.mean() - 18],
        "no2_background": [18],
        "no2_percentile": np.percentile(no2, [50, 98], axis=0, method="inverted_cdf"),
        "no2_highest_hour": np.sort(no2, axis=0)[[-1, -3]],
        "no2_highest_day": np.sort(days, axis=0)[[-1, -3]],
        "no2_hours_over": [(no2 > 40).sum()],
        "no2_days_over": [(days > 25).sum()],
    }
    assert nox.max().max() > 300 and 0 < result.no2_days_over.sum() < 30  # noqa: PT018
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=1e-4, err_msg=name)
    assert list(result.no2_highest_hour_time[0]) == list(no2.idxmax())
    assert list(result.no2_highest_day_time[0]) == list(days.idxmax())


@pytest.mark.parametrize("average", ["hour", "period"])
def test_factors_by_hour_weekday_and_month_multiply(average, site, tmp_path):
    scene, hourly = site
    rows = [f"works,{hour},,,{hour / 12}" for hour in range(24)] + [",,,Jul,2"]
    rows += [f"yard,,{day},,{index}" for index, day in enumerate(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])]
    (tmp_path / "f.csv").write_text("\n".join(["group,hour,weekday,month,factor", *rows]))
    start = hourly.time.to_index() - pd.Timedelta("1h")
    expected = hourly * 2 * np.c_[start.hour / 12, start.day_of_week][:, None]
    found = jp.run(*scene, time_factors=tmp_path / "f.csv", average=average).concentration
    np.testing.assert_allclose(found, expected if average == "hour" else [expected.mean("time")], rtol=1e-4)


def test_an_hourly_series_and_a_background_with_a_gap(site, command):
    time, ramp = site[1].time.to_index(), np.arange(240.0)
    pd.DataFrame({"time": time, "works": ramp, "yard": 1}).to_csv("f.csv", index=False)
    pd.DataFrame({"time": time, "concentration": ramp}).drop(7).to_csv("b.csv", index=False)
    options = ["--time-factors", "f.csv", "--background", "b.csv", "--average", "period"]
    assert "1 missing: no valid background" in command("run", *INPUTS, *options, "--out", "c.nc").err
    total = (site[1].to_numpy() * np.c_[ramp, ramp**0][:, None]).sum(axis=2) + ramp[:, None]
    np.testing.assert_allclose(xr.load_dataset("c.nc").total[0], np.nanmean(np.delete(total, 7, 0), axis=0), rtol=1e-4)
    pd.read_csv("f.csv").drop(9).to_csv("f.csv", index=False)
    assert (
        "no factor for the hour that ends at 2021-07-01 10:00" in command("run", *INPUTS, *options, "--out", "c.nc").err
    )


def test_the_balance_takes_each_hours_weather(site, command):
    table = pd.read_csv("met.csv").assign(
        temperature=np.linspace(270, 300, 240), solar_radiation=np.arange(240) % 24 * 30
    )
    table.to_csv("met.csv", index=False)
    options = ["--no2", "photostationary", "--primary-share", 0.15, "--background", "nox=30,no2=20,ozone=60"]
    done = command("run", *INPUTS, *options, "--out", "c.zarr", "--out", "c.csv", "--out", "c.png", "--ranks", 1)
    assert "The solar radiation is from the weather" in done.err
    weather = (table[[name]].to_numpy() for name in ("temperature", "solar_radiation"))
    expected = jp.Photostationary(0.15).no2(site[1].to_numpy().sum(axis=2), 30, 20, 60, *weather)
    result = xr.load_dataset("c.zarr", engine="zarr")
    np.testing.assert_allclose(result.no2, expected, rtol=1e-4)
    np.testing.assert_allclose(result.no2_sources + result.no2_background, expected, rtol=1e-4)
    np.testing.assert_allclose(
        pd.read_csv("c.csv").query("variable == 'no2'").concentration, expected.ravel(), rtol=1e-4
    )


@pytest.mark.parametrize("start", ["2021-03-27 22:00", "2021-10-30 22:00"])
@pytest.mark.parametrize("column", ["time", "time_start"])
def test_local_times_run_through_a_change_of_the_clocks(start, column, tmp_path):
    instants = pd.date_range(start, periods=8, freq="h", tz="UTC")
    table = weather_table(8).assign(time=instants.tz_convert("Europe/Berlin").tz_localize(None))
    table.rename(columns={"time": column}).to_csv(tmp_path / "m.csv", index=False)
    ends = [stamp.end for stamp in jp.read_met(tmp_path / "m.csv", time_zone="Europe/Berlin").stamps]
    assert ends == list(instants.tz_localize(None) + pd.Timedelta(hours=1 if column == "time" else 2))


def test_several_files_with_two_and_four_digit_years(tmp_path):
    row = " 12 31 365 24 -9 0.2 -9 -9 -999 150 25 0.1 1 1 2.5 270 10 290 2\n"
    paths = [tmp_path / f"{year}.sfc" for year in ("99", "2001")]
    for path in paths:
        path.write_text(f"40N 74W UA_ID: 1\n{path.stem}{row}")
    assert [stamp.end for stamp in jp.read_met(paths).stamps] == [datetime(2000, 1, 1), datetime(2002, 1, 1)]
    with pytest.raises(jp.InputError, match="Give each hour once"):
        jp.read_met(paths * 2)


def test_the_report_opens_in_a_browser_and_names_stay_text(command):
    name = "<script>$\\frac{$<img src=x onerror=alert(1)>"
    write_site(POINTS.replace("works", name))
    Path("homes.csv").write_text(Path("homes.csv").read_text().replace("kerb", name))
    assert command("run", *INPUTS, "--no2", "arm2", "--background", 18, "--out", "r.html").status == 0
    text, images = opened(Path("r.html"))
    assert (text.count(name), images) == (2, 3)
    for words in ("47 used, 1 calm", "constant_b_s", "fast", "sources.csv", "arm2", "Mean NO2 of the background"):
        assert words in text
