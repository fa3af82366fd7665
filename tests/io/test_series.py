"""Units, periods and downloads: what every table in time shares."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxplume as jp
from jaxplume.io.series.measurements import read_background
from jaxplume.physics.stamps import Clock
from tests.support.downloads import DOWNLOADS, era5_archive
from tests.support.sites import INPUTS, weather_table, write_site

HOUR = pd.Timedelta("1h")
SITE = {"values": {"roughness": 0.1}, "time_zone": "UTC+1", "latitude": 48, "longitude": 11}


@pytest.mark.parametrize(
    ("column", "unit", "written", "expected"),
    [
        *(("wind_speed", unit, 36, 10) for unit in ("km/h", "kph", "km h-1", "kilometres per hour")),
        *(("wind_speed", unit, 3, 3) for unit in ("m s-1", "ms-1", "m+1s-1", "m s**-1", "m s\u207b\xb9", "M/S")),
        *(("wind_speed", unit, 30, 3) for unit in ("0.1 m/s", "tenths of m/s")),
        ("wind_speed", "knots", 10, 5.14444),
        ("wind_speed", "mph", 10, 4.4704),
        ("wind_direction", "rad", np.pi, 180),
        ("wind_direction", "10 deg", 27, 270),
        *(("temperature", unit, 20, 293.15) for unit in ("\xb0C", "degC", "deg_C", "degrees Celsius", "\u2103", "C")),
        ("temperature", "\xb0F", -40, 233.15),
        ("temperature", "0.1 \xb0C", 150, 288.15),
        ("lapse_rate", "\xb0C/km", 5, 0.005),
        *(
            ("cloud_cover", unit, written, 0.5)
            for unit, written in (("oktas", 4), ("tenths", 5), ("%", 50), ("-", 0.5))
        ),
        ("solar_radiation", "J/cm2/h", 36, 100),
        ("roughness", "cm", 30, 0.3),
        ("mixing_height", "ft", 1000, 304.8),
    ],
)
def test_a_unit_converts_wherever_it_is_stated(column, unit, written, expected, tmp_path):
    table = weather_table(2).assign(**{column: written})
    units = pd.DataFrame([{column: unit}], columns=table.columns)
    pd.concat([units, table.astype(str)]).to_csv(tmp_path / "m.csv", index=False)
    for met in (
        jp.read_met(table.rename(columns={column: f"{column} ({unit})"})),
        jp.read_met(table.assign(**{f"{column}_unit": unit})),
        jp.read_met(table, columns={column: f"{column} [{unit}]"}),
        *([jp.read_met(tmp_path / "m.csv")] if unit != "-" else []),
    ):
        np.testing.assert_allclose(getattr(met, column), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("heading", "value", "message"),
    [
        ("obukhov_length (1/s)", 1, "'1/s' is no unit of obukhov_length"),
        ("temperature (Reaumur)", 15, "no unit that is known"),
        ("temperature", 15, r"no plausible temperature in K.*'temperature \[UNIT\]'"),
        ("cloud_cover", [0, 0, 1, 7], "'7' is no plausible cloud_cover"),
    ],
)
def test_a_wrong_unit_is_refused(heading, value, message):
    with pytest.raises(jp.InputError, match=message):
        jp.read_met(weather_table(4).drop(columns=heading.split()[0], errors="ignore").assign(**{heading: value}))


def background(table, ends, clock=None, species="no2"):
    return read_background(table, [species], list(ends.to_pydatetime()), len(ends), clock)[species]


def test_mixing_ratios_need_their_gas_and_each_row_may_have_its_own_unit():
    ends = pd.date_range("2021-06-01 01:00", periods=3, freq="h")
    table = {"time": ends, "ozone": [20, 0.02, 39.24], "Unit": ["ppb", "Parts per million", "\xb5g/m\xb3"]}
    np.testing.assert_allclose(background(table, ends, species="ozone"), 39.24, rtol=1e-4)
    np.testing.assert_allclose(
        background({"time": ends, "concentration (ppb SO2)": 1}, ends, None, "concentration"), 2.6187, 1e-4
    )
    with pytest.raises(jp.InputError, match="needs its gas"):
        background({"time": ends, "concentration (ppb)": 1}, ends, species="concentration")
    with pytest.warns(jp.InputWarning, match=r"row 0.*The column has 2 such values"):
        np.testing.assert_array_equal(background({"time": ends, "no2": [-999, 5, 9999]}, ends), [np.nan, 5, np.nan])


@given(st.sampled_from(["10min", "15min", "30min", "1h", "3h", "8h", "24h"]), st.booleans(), st.randoms())
def test_any_period_gives_the_hours_that_pandas_gives(step, by_start, rng):
    starts = pd.date_range("2021-06-01", "2021-06-04", freq=step, inclusive="left")
    series = pd.Series([rng.uniform(0, 80) for _ in starts], starts)
    hours = pd.date_range("2021-06-01", periods=72, freq="h")
    times = {"time_start": starts} if by_start else {"time": (starts + pd.Timedelta(step)).strftime("%Y-%m-%d %H:%M")}
    found = background(pd.DataFrame(times | {"no2": series.to_numpy()}).sample(frac=1, random_state=0), hours + HOUR)
    np.testing.assert_allclose(found, series.resample("h").mean().reindex(hours).ffill())


@pytest.mark.parametrize(
    ("column", "times", "expected"),
    [
        ("date", ["2021-03-27", "2021-03-28"], [1] * 24 + [2] * 24),
        ("time", ["27.03.2021", "28.03.2021"], [1] * 24 + [2] * 24),
        ("time_start", ["2021-03-27 00:00", "2021-03-28 00:00"], [1] * 24 + [2] * 24),
        ("time", ["2021-02", "2021-03"], [2] * 48),
    ],
)
def test_days_and_months_hold_through_a_change_of_the_clocks(column, times, expected):
    ends = pd.date_range("2021-03-27 01:00", periods=48, freq="h")
    np.testing.assert_array_equal(background({column: times, "no2": [1, 2]}, ends, Clock("Europe/Berlin")), expected)


def test_three_hourly_weather_holds_and_a_sample_of_days_does_not():
    table = weather_table(4).assign(time=pd.date_range("2021-06-01 03:00", periods=4, freq="3h"))
    met = jp.read_met(table)
    assert ([stamp.hour for stamp in met.stamps], list(met.wind_speed)) == (
        [*range(1, 13)],
        [*table.wind_speed.repeat(3)],
    )
    assert len(jp.read_met(table.assign(time=pd.date_range("2021-06-01 12:00", periods=4, freq="24h")))) == 4


def test_short_periods_of_weather_are_averaged_in_every_study(tmp_path):
    """One hour has a calm, and another lacks a row."""
    sources, receptors, met = write_site(folder=tmp_path)
    each = jp.run(sources, receptors, met).concentration.to_numpy()[:-1]
    table = pd.read_csv(tmp_path / "met.csv").assign(time=pd.date_range("2021-07-01 00:20", periods=48, freq="20min"))
    short, factors = jp.read_met(table[:-1]), np.repeat(np.arange(16.0), 3)[:-1]
    hourly = (
        np.array([np.nanmean(each[row : row + 3], axis=0) for row in range(0, 47, 3)]) * np.arange(16)[:, None, None]
    )
    scene, mean = (sources, receptors, short), hourly.sum(axis=2).mean(axis=0)
    np.testing.assert_allclose(jp.run(*scene, time_factors=factors).concentration, hourly, rtol=1e-4)
    found = jp.run(*scene, time_factors=factors, average="period").concentration[0].sum("group")
    np.testing.assert_allclose(found, mean, rtol=1e-4)
    found = jp.ensemble(*scene, time_factors=factors, samples={"emission_factor": [1.0]}).concentration[0]
    np.testing.assert_allclose(found, mean, rtol=1e-4)


def test_daily_readings_are_compared_with_daily_means(command):
    daily = jp.run(*write_site(hours=240), average="day").concentration
    readings = ((daily * [2, 0.5]).sum("group") + 7).to_dataframe("Value").reset_index()
    readings.assign(Gas="NOX")[["time", "name", "Value", "Gas"]].to_csv("m.csv", index=False)
    words = ["--monitors", "m.csv", "--monitor-column", "concentration=Value", "--monitor-rows", "Gas=nox"]
    assert "30 readings used" in command("invert", *INPUTS, *words, "--out", "f.nc").err
    result = xr.load_dataset("f.nc")
    np.testing.assert_allclose([*result.factor, result.background], [2, 0.5, 7], rtol=1e-3)


def test_a_result_says_that_its_time_is_local_and_adds_utc(command):
    write_site()
    assert command("run", *INPUTS, "--time-zone", "UTC-8", "--out", "c.nc").status == 0
    result = xr.load_dataset("c.nc").concentration
    assert (result.time[0], result.time_utc[0]) == (np.datetime64("2021-07-01T01"), np.datetime64("2021-07-01T09"))
    assert "UTC-8" in result.time.comment


@pytest.mark.parametrize("name", DOWNLOADS)
@pytest.mark.filterwarnings("ignore:.*does not state its zone", "ignore:.*variables are not used")
def test_a_download_gives_the_weather_of_a_plain_table(name, tmp_path):
    (tmp_path / "w.txt").write_text(DOWNLOADS[name], "utf-8")
    plain = {"wind_speed": 5, "wind_direction": 270, "wind_height": 10, "temperature": 293.15, "cloud_cover": 0.5}
    plain |= {"time": pd.date_range("2021-07-13 13:00", periods=3, freq="h")} | (
        {} if name in ("adms", "mesonet") else {"pressure": 95e3}
    )
    own_place = {"latitude": None, "longitude": None} if name in ("isd", "open-meteo", "era5") else {}
    found, expected = jp.read_met(tmp_path / "w.txt", **SITE | own_place), jp.read_met(plain, **SITE)
    assert found.stamps == expected.stamps
    assert "Estimated by AERMET's scheme: u*, L, the mixing height and w*" in " ".join(found.notes)
    for field, values in expected.leaves().items():
        np.testing.assert_allclose(getattr(found, field), values, rtol=1e-5, err_msg=field)


def test_an_area_of_era5_gives_its_nearest_point(tmp_path):
    (tmp_path / "era5.zip").write_bytes(era5_archive())
    met = jp.read_met(tmp_path / "era5.zip", **SITE)
    assert met.stamps[0].end == datetime(2021, 7, 13, 13)
    np.testing.assert_allclose(
        [met.wind_speed, met.wind_direction, met.solar_radiation], np.outer([5, 270, 600], [1] * 3)
    )
    with pytest.raises(jp.InputError, match="several places"):
        jp.read_met(tmp_path / "era5.zip", values={"roughness": 0.1})


def test_the_sources_system_places_the_sun_and_the_summary_says_what_was_estimated(command):
    write_site("x,y,height,emission\n649000,5318000,2,1\n")
    Path("met.csv").write_text(DOWNLOADS["adms"])
    words = ["--crs", "EPSG:25832", "--time-zone", "UTC+1", "--met-value", "roughness=0.1", "--grid", 500]
    said = command("check", *INPUTS[:2], *INPUTS[4:], *words, "--receptor-height", 1.5).out
    assert "the sun at 48.00 north and 11.00 east" in said
    assert "a Bowen ratio of 1, an albedo of 0.2, a pressure of 101325 Pa" in said


def test_sunlight_at_night_shows_a_wrong_zone():
    times = pd.date_range("2021-03-21 01:00", periods=24, freq="h")
    table = {"time": times, "wind_speed": 5, "wind_direction": 270, "wind_height": 10, "temperature": 290}
    with pytest.raises(jp.InputError, match=r"the sun shines in .* of the night"):
        jp.read_met(table | {"solar_radiation": 500 * (abs(times.hour - 12) < 5)}, **SITE | {"time_zone": "UTC-8"})


def test_a_stations_yearly_files_may_share_their_boundary_hour(tmp_path):
    header, *rows = DOWNLOADS["isd"].splitlines()
    for name, own in (("a.csv", rows[:3]), ("b.csv", rows[3:])):
        (tmp_path / name).write_text("\n".join([header, *own]))
    assert [stamp.hour for stamp in jp.read_met([tmp_path / "a.csv", tmp_path / "b.csv"], **SITE).stamps] == [
        13,
        14,
        15,
    ]


@pytest.mark.filterwarnings("ignore:.*columns are not used")
def test_hours_in_a_column_of_their_own_are_not_taken_for_days():
    table = weather_table(3).drop(columns="time").assign(date="2021-06-01", hour=[1, 2, 3])
    with pytest.raises(jp.InputError, match="dates with no time of day, and some repeat"):
        jp.read_met(table)
    parts = table.drop(columns="date").assign(year=2021, month=6, day=1)
    for own in (table, parts):
        assert jp.read_met(own, columns={"time": "hour"}).stamps[2].end == datetime(2021, 6, 1, 3)


@pytest.mark.filterwarnings("ignore:.*columns are not used")
def test_a_networks_download_with_a_unit_beside_each_pollutant(tmp_path):
    rows = [f"01-06-2021,{hour}:00,{value},V,ugm-3,9,V,ugm-3 (Ref.eq)" for hour, value in ((23, 20), (24, "No data"))]
    header = "Hourly data\nDate,time,Nitrogen dioxide,status,unit,PM10,status,unit\n"
    (tmp_path / "b.csv").write_text(header + "\n".join(rows).replace("01-06", "13-06") + "\nEnd\n")
    ends = pd.date_range("2021-06-13 23:00", periods=2, freq="h")
    for heading, expected in (("Nitrogen dioxide", [20, np.nan]), ("PM10", [9, 9])):
        table = jp.TableFile(tmp_path / "b.csv", columns={"concentration": heading})
        found = read_background(table, ["concentration"], list(ends), 2, None)
        np.testing.assert_array_equal(found["concentration"], expected)
