"""Percentiles of daily means, and the Dutch formula for annual NO2."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.study.request import Request
from tests.support.sites import INPUTS, weather_table, write_site

pytestmark = pytest.mark.filterwarnings("ignore:.*holds for annual means alone")
DUTCH = {"no2": jp.Dutch(0.15), "background": {"no2": 18, "ozone": 45}}


@pytest.fixture
def site(command):
    return write_site()


def dutch(nox, background=18, ozone=45, share=0.15, beta=1, k=100):
    return background + share * nox + beta * ozone * nox / (nox + k / (1 - share))


def hours_of(site):
    return jp.run(*site).concentration.sum("group", skipna=False)


def test_percentiles_of_days_are_those_of_numpy(site):
    """The weather has four days, of which the first is too short to count."""
    table = weather_table(48).assign(time=pd.date_range("2021-07-01 18:00", periods=48, freq="90min").ceil("h"))
    site = (*site[:2], jp.read_met(table))
    options = {"day_percentiles": [30, 50, 90.4], "day_hours": 10, "background": 7}
    days = jp.run(*site, average="day", background=7).total
    expected = np.percentile(days[1:], options["day_percentiles"], axis=0, method="inverted_cdf")
    with pytest.warns(jp.InputWarning, match="leave out 1 day"):
        run, problem = jp.run(*site, **options), jp.problem(*site, **options)
    np.testing.assert_allclose(run.total_day_percentile, expected, rtol=1e-5)
    np.testing.assert_allclose(problem.evaluate()["total_day_percentile"], expected, rtol=1e-4)
    assert "3 days with enough hours, a percentile's rank from the highest is 3 for 30, 2 for 50" in run.notes


def test_the_dutch_formula_has_the_check_value_and_three_leaves():
    assert 18 + jp.Dutch(0.15).no2(40.0, 45.0) == pytest.approx(35.418, abs=1e-3)
    assert jp.Dutch(1.0).no2(40.0, 45.0) == 40
    assert len(jax.tree.leaves(jp.Dutch(0.15))) == 3


def test_the_dutch_formula_takes_the_means_of_the_hours(site, command):
    air = weather_table(48)[["time"]].assign(no2=np.linspace(10, 30, 48), ozone=np.linspace(70, 20, 48))
    air.to_csv("air.csv", index=False)
    words = ["--no2", "dutch", "--primary-share", 0.2, "--dutch-constants", "0.45,30", "--background", "air.csv"]
    done = command("run", *INPUTS, *words, "--average", "period", "--out", "c.nc")
    assert "only 48 hours, and the Dutch formula" in done.err
    background, ozone = air.drop(3)[["no2", "ozone"]].mean()
    expected = dutch(hours_of(site).mean("time"), background, ozone, 0.2, 0.45, 30)
    found = xr.load_dataset("c.nc").isel(time=0)
    np.testing.assert_allclose(found.no2, expected, rtol=1e-4)
    np.testing.assert_allclose(found.no2_sources, expected - background, rtol=1e-4)
    assert (found.no2_background, found.no2_k) == (pytest.approx(background), 30)
    assert "annual means of NO2 alone" in command("run", *INPUTS, *words, "--out", "hours.nc").err


def test_each_year_and_each_receptor_has_its_own_means(site):
    site = (*site[:2], jp.read_met(weather_table(48, start="2021-12-31 01:00")))
    nox = hours_of(site).to_numpy().reshape(2, 24, 3).mean(axis=1)
    local = np.array([10.0, 20.0, 30.0])
    options = DUTCH | {"average": "year", "local_background": local}
    for found in (jp.run(*site, **options), jp.problem(*site, **options).evaluate()):
        np.testing.assert_allclose(found["no2"], dutch(nox, local), rtol=1e-4)
        np.testing.assert_allclose(found["no2_background"], [local, local], rtol=1e-5)


def test_members_and_fits_go_through_the_dutch_formula(site):
    nox = hours_of(site).mean("time").to_numpy()
    members = jp.ensemble(*site, samples={"emission_factor": [1, 3], "ozone": [45, 60]}, **DUTCH)
    np.testing.assert_allclose(members.no2, [dutch(nox), dutch(3 * nox, ozone=60)], rtol=1e-4)
    tubes = {"name": ["kerb", "school", "farm"], "concentration": dutch(2 * nox)}
    one_group = site[0].replace(group="all")
    fit = jp.invert(one_group, *site[1:], tubes, **DUTCH)
    assert fit.factor.item() == pytest.approx(2, rel=1e-3)


def test_the_dutch_formula_needs_no_single_hour(site):
    """Only then may a map go by convolution."""
    request = Request(None, "fast", None, None, local_background=None, pollutant=None, **DUTCH)
    assert request.report(*site).of_all_groups("period").is_summed
    with pytest.raises(jp.InputError, match="background of no2 and ozone"):
        jp.run(*site, average="period", no2=jp.Dutch(0.15), background=18)
