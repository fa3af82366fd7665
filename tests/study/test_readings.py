"""What `invert` makes of readings that are few, thinly covered or unlike the model, and whom its fit serves."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from tests.support.sites import INPUTS, POINTS, write_site

FACTORS = [3.0, 0.5]
DAYS = [("2021-07-01 00:00", "2021-07-02 00:00"), ("2021-07-02 00:00", "2021-07-03 00:00")]
INVERT = ["invert", *INPUTS, "--monitors", "m.csv", "--out", "f.nc"]


@pytest.fixture
def site(command):
    return write_site()


def true_hours(site, **options):
    """With a column for each monitor."""
    hours = (jp.run(*site, **options).concentration * FACTORS).sum("group", skipna=False) + 9
    return hours.swap_dims(receptor="name").reset_coords(drop=True).to_pandas()


def means_over(hours, periods):
    rows = [
        {"name": name, "time_start": start, "time": end, "concentration": mean}
        for start, end in periods
        for name, mean in hours[(hours.index > start) & (hours.index <= end)].mean().items()
    ]
    return pd.DataFrame(rows)


def hourly(hours):
    return hours.stack().reset_index(name="concentration")


def test_weather_for_a_part_of_the_period_must_be_said_to_stand_for_it(site, command):
    """The weather has one day of each period, and those last 10 and 5 days."""
    periods = [("2021-06-22 00:00", "2021-07-02 00:00"), ("2021-07-02 00:00", "2021-07-07 00:00")]
    means_over(true_hours(site), periods).to_csv("m.csv", index=False)
    refused = command(*INVERT)
    assert refused.status == 1
    assert "covers only 10 to 20 % of the hours of 6 readings" in refused.err
    assert "give --representative-weather" in refused.err
    assert "is taken to stand for the rest" in command(*INVERT, "--representative-weather").err
    np.testing.assert_allclose(xr.load_dataset("f.nc").factor, FACTORS, rtol=1e-3)
    with pytest.raises(jp.InputError, match="give `representative_weather=True`"):
        jp.invert(*site, "m.csv")
    np.testing.assert_allclose(jp.invert(*site, "m.csv", representative_weather=True).factor, FACTORS, rtol=1e-3)


def test_a_thinly_covered_reading_is_left_out_if_the_others_suffice(site, command):
    thin = {"name": "kerb", "time_start": "2021-07-02 12:00", "time": "2021-07-04 12:00", "concentration": 500}
    pd.concat([means_over(true_hours(site), DAYS), pd.DataFrame([thin])]).to_csv("m.csv", index=False)
    assert "covers only 25 % of the hours of 1 reading, so the fit leaves" in command(*INVERT).err
    result = xr.load_dataset("f.nc")
    np.testing.assert_allclose(result.factor, FACTORS, rtol=1e-3)
    assert (result.readings_used, result.readings_with_little_weather) == (6, 1)


def test_missing_hours_cover_nothing_and_calms_do(site):
    points, receptors, met = site
    readings = means_over(true_hours(site), DAYS)
    speeds = np.where(np.arange(48) % 2, met.wind_speed, np.nan)
    with pytest.raises(jp.InputError, match="covers only 50 % of the hours"):
        jp.invert(points, receptors, met.replace(wind_speed=speeds), readings)
    with pytest.warns(jp.InputWarning):
        result = jp.invert(points, receptors, met.replace(wind_speed=np.nan_to_num(speeds)), readings)
    assert result.readings_used == 6


def test_two_days_at_three_places_give_a_fit(site, command):
    readings = means_over(true_hours(site), DAYS)
    readings.to_csv("m.csv", index=False)
    assert "the intervals take each reading as independent" in command(*INVERT).err
    result = xr.load_dataset("f.nc")
    np.testing.assert_allclose([*result.factor, result.background], [*FACTORS, 9], rtol=1e-3)
    readings[:4].to_csv("m.csv", index=False)
    said = command(*INVERT).err
    assert "A fit of 3 unknowns needs 5, and has 4 readings used" in said
    assert "give the background" in said
    assert command(*INVERT, "--background", 9).status == 0


@pytest.mark.parametrize("name", ["f.nc", "f.csv"])
def test_a_fits_background_serves_no_other_pollutant(name, site, command):
    hours = true_hours(site)
    hourly(hours).to_csv("m.csv", index=False)
    command(*INVERT, "--out", "f.csv", "--pollutant", "PM2.5")
    np.testing.assert_allclose(jp.run(*site, inversion=name, pollutant="pm25").total, hours, rtol=1e-3)
    other = ["run", *INPUTS, "--inversion", name, "--pollutant", "PM10", "--out", "c.nc"]
    refused = command(*other)
    assert refused.status == 1
    assert "background is of 'PM2.5', and not of 'PM10'. Give this job's as --background" in refused.err
    assert "its factors were fitted for 'PM2.5'" in command(*other, "--background", 2).err
    np.testing.assert_allclose(xr.load_dataset("c.nc").total, hours - 9 + 2, rtol=1e-3)


def test_a_fit_that_names_no_pollutant_serves_a_named_one_with_a_warning(site):
    Path("f.csv").write_text("variable,group,value\nfactor,works,2\nfactor,yard,1\nbackground,,3\n")
    with pytest.warns(jp.InputWarning, match="names no pollutant, and its background is taken for one of CO"):
        jp.run(*site, inversion="f.csv", pollutant="CO")


def test_the_attributes_hold_a_fitted_constant(site):
    readings = hourly(true_hours(site, model=jp.NearSurface(a=0.45)))
    with pytest.warns(jp.InputWarning, match="2 days of readings"):
        result = jp.invert(*site, readings, free=["a"])
    assert result.constant_a == pytest.approx(0.45, rel=2e-3)
    assert result.constant_c == jp.NearSurface().c


def test_a_factor_with_a_wide_interval_is_not_determined(site, command):
    """The yard adds less than the noise."""
    hours = true_hours((site[0].replace(emission=site[0].emission * [1, 0.02]), *site[1:]))
    Path("sources.csv").write_text(Path("sources.csv").read_text().replace("0.01\n", "0.00002\n"))
    hourly(hours * np.random.default_rng(1).normal(1, 0.2, hours.shape)).to_csv("m.csv", index=False)
    assert "group 'yard' is not determined, since the readings allow" in command(*INVERT).err
    assert list(xr.load_dataset("f.nc").determined) == [1, 0]
    Path("sources.csv").write_text(Path("sources.csv").read_text().replace("yard", "works"))
    assert "not determined" not in command(*INVERT).err


def test_readings_that_are_high_when_the_model_is_low_get_a_warning_whose_cure_fits_the_mean(command):
    """As in a canyon, the wind near the ground is turned round. The readings are of three months."""
    points, receptors, met = write_site(POINTS.replace("yard", "works"), hours=92 * 24)
    turned = jp.run(points, receptors, met.replace(wind_direction=(met.wind_direction + 180) % 360))
    hours = 9 + 2 * turned.concentration[:, 0, 0].to_pandas().shift(freq="-1h").rename_axis("time_start")
    hours.to_frame("concentration").assign(name="kerb").to_csv("m.csv")
    said = command(*INVERT, "--background", 9).err
    assert "The model does not follow these readings" in said
    assert "give each monitor's monthly means" in said
    hours.resample("MS").mean().to_frame("concentration").assign(name="kerb").to_csv("m.csv")
    assert "does not follow" not in command(*INVERT, "--background", 9).err
    assert xr.load_dataset("f.nc").modelled.item() == pytest.approx(hours.mean(), rel=0.03)
