"""Members against separate runs, and where members come from."""

import json
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxplume as jp
from jaxplume.execution import workload
from jaxplume.execution.computation import Computation
from jaxplume.members import members
from tests.conftest import ROOT
from tests.support.scenes import tables_preferred
from tests.support.sites import INPUTS, POINTS, WIDE_ROADS, period_mean, weather_table, write_site


@pytest.fixture
def site(tmp_path):
    return write_site(folder=tmp_path)


def test_members_by_the_table_equal_separate_runs(tmp_path, tables):
    roads, receptors, met = write_site(WIDE_ROADS, folder=tmp_path)
    samples = pd.DataFrame(
        {
            "a": [0.57, 0.4, 0.8],
            "d_s_factor": [1, 0.3, 2],
            "wind_speed_factor": [1, 1.3, 0.8],
            "mixing_height_factor": [1, 0.5, 2],
            "wind_direction_offset": [0, 25, -170],
            "height_factor": [1, 2, 0.5],
            "sigma_z0_factor": [1, 0.6, 1.5],
            "emission_side_factor": [1, 0, 3],
        }
    )
    found = jp.ensemble(roads, receptors, met, samples=samples).concentration
    for row, member in samples.iterrows():
        expected = period_mean(
            roads.replace(
                height=roads.height * member.height_factor,
                sigma_z0=roads.sigma_z0 * member.sigma_z0_factor,
                emission=roads.emission * [1, 1, member.emission_side_factor],
            ),
            receptors,
            met.replace(
                wind_speed=met.wind_speed * member.wind_speed_factor,
                mixing_height=met.mixing_height * member.mixing_height_factor,
                wind_direction=(met.wind_direction + member.wind_direction_offset) % 360,
            ),
            model=jp.NearSurface(a=member.a, d_s=2.5 * member.d_s_factor),
        )
        np.testing.assert_allclose(found[row], expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["briggs-urban", "van-ulden", "shear", "aermod"])
@pytest.mark.filterwarnings("ignore:.*the ground image overstates")
def test_members_of_other_models_equal_separate_runs(name, site):
    (points, receptors, met), model = site, jp.load_model(model=name)
    if name == "shear":
        points, met = points.replace(height=300.0), met.replace(shear=0.01, mixing_height=9e3)
        receptors = receptors.replace(z=290.0)
    if name == "aermod":
        points = points.replace(height=20.0, exit_temperature=400.0, exit_velocity=8.0, diameter=1.0)
        met = jp.read_met(ROOT / "tests/reference/aermod-stack/met.sfc")
    constant, value = next(iter(model.leaves().items()))
    samples = {f"{constant}_factor": [1.2, 0.9], "height_factor": [1.02, 0.9]}
    found = jp.ensemble(points, receptors, met, samples=samples, model=model).concentration[0]
    changed = model.replace(**{constant: 1.2 * value})
    expected = period_mean(points.replace(height=1.02 * points.height), receptors, met, model=changed)
    assert expected.min() > 0
    np.testing.assert_allclose(found, expected, rtol=1e-3)


LIMITS = {"percentiles": [50, 98], "ranks": [1, 2], "hour_limits": [40], "day_limits": [25], "day_hours": 5}
CHEMISTRY = {
    "inert": (
        {"background": [18.0, 9.0], "emission_yard_factor": [1, 3]},
        lambda member: {"background": member.background},
    ),
    "arm2": (
        {"background_factor": [1, 2], "lowest_ratio": [0.5, 0.3]},
        lambda member: {"background": 18 * member.background_factor, "no2": jp.Arm2(member.lowest_ratio)},
    ),
    "photostationary": (
        {"background_factor": [1, 0.5], "ozone": [60, 90], "primary_share_factor": [1, 2]},
        lambda member: {
            "background": {
                "nox": 30 * member.background_factor,
                "no2": 20 * member.background_factor,
                "ozone": member.ozone,
            },
            "no2": jp.Photostationary(0.15 * member.primary_share_factor),
        },
    ),
}


@pytest.mark.filterwarnings("ignore:Ranked days")
@pytest.mark.parametrize(("name", "average"), [("inert", "hour"), ("arm2", "period"), ("photostationary", "day")])
def test_members_of_every_variable_equal_separate_runs(name, average, tmp_path):
    """Across a new year, with time factors."""
    points, receptors, _ = write_site(POINTS.replace("0.02", "0.2"), folder=tmp_path)
    table = weather_table(48, start="2021-12-30 18:00").assign(temperature=280, solar_radiation=np.arange(48) * 9)
    table.loc[3, "wind_speed"] = 0
    columns, options_of = CHEMISTRY[name]
    met, samples = jp.read_met(table), pd.DataFrame({"a": [0.57, 0.4], **columns})
    shared = {"average": average, "time_factors": np.random.default_rng(0).random((48, 2)), **LIMITS}
    found = jp.ensemble(
        points, receptors, met, samples=samples, out=tmp_path / "e.zarr", **shared, **options_of(samples.iloc[0])
    )
    member = samples.iloc[1]
    points = points.replace(emission=points.emission * [1, member.get("emission_yard_factor", 1)])
    expected = jp.run(points, receptors, met, model=jp.NearSurface(a=0.4), **shared, **options_of(member))
    expected["concentration"] = expected.concentration.sum("group", skipna=False)
    expected = expected.drop_vars(["time_bounds", "hours_used"]).squeeze("time") if average == "period" else expected
    assert len(expected) > 18
    for key, values in expected.items():
        own = found[key].isel(member=1, missing_dims="ignore")
        assert (own.dims, own.dtype.kind) == (values.dims, values.dtype.kind), key
        close = (
            np.testing.assert_array_equal
            if own.dtype.kind in "iM"
            else partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)
        )
        close(own, values, err_msg=key)


def test_statistics_are_of_the_chosen_variable(site, command):
    words = ["ensemble", *INPUTS, "--vary", "emission_factor=1:9", "--members", 40, "--no2", "arm2", "--background", 18]
    words += ["--thresholds", 40, "--quantiles", 0.5, "--percentiles", "90,98", "--out", "e.nc"]
    for of, name, pick in ((None, "no2", {}), ("no2_percentile_98", "no2_percentile", {"percentile": 98})):
        assert command(*words, *["--of", of, "--out", "e.png"] * bool(of)).status == 0
        result = xr.load_dataset("e.nc")
        values = result[name].sel(pick)
        np.testing.assert_allclose(result[f"{name}_quantile"][0], values.median("member"), rtol=1e-5)
        np.testing.assert_allclose(result.exceedance_probability[0], (values > 40).mean("member"))
        assert result.of == (of or name)
    assert "Choose from: no2_percentile_90, no2_percentile_98" in command(*words, "--of", "no2_percentile").err
    assert "is not among what these options report" in command(*words, "--of", "no2_hours_over").err


def test_the_site_estimates_the_fluxes_again_and_keeps_what_was_measured(site):
    table = weather_table(48)[["time", "wind_speed", "wind_direction"]].assign(temperature=295, cloud_cover=0.3)
    table["mixing_height"] = np.where(np.arange(48) % 2, 90.0, np.nan)

    def weather(roughness=0.1, bowen_ratio=1.0):
        values = {"wind_height": 10, "roughness": roughness, "bowen_ratio": bowen_ratio}
        return jp.read_met(table, values=values, latitude=48, longitude=11, time_zone="UTC+1")

    found = jp.ensemble(*site[:2], weather(), samples={"roughness_factor": [1, 5, 1], "bowen_ratio": [1, 1, 0.1]})
    expected = [period_mean(*site[:2], met) for met in (weather(), weather(0.5), weather(bowen_ratio=0.1))]
    np.testing.assert_allclose(found.concentration, expected, rtol=1e-4)
    slopes = jp.sensitivity(*site[:2], weather(), parameters=["roughness", "bowen_ratio"]).elasticity
    for row, (name, value) in enumerate((("roughness", 0.1), ("bowen_ratio", 1.0))):
        up, down = (period_mean(*site[:2], weather(**{name: value * np.exp(step)})) for step in (5e-4, -5e-4))
        np.testing.assert_allclose(slopes[row], np.log(up / down) / 1e-3, atol=2e-3)


@pytest.mark.computes
def test_members_through_a_table_for_means_equal_separate_runs(tmp_path):
    roads, receptors, met = write_site(WIDE_ROADS, hours=2048, folder=tmp_path)
    vary = {"a": "0.4:0.8", "c": "0.6:2.4", "wind_speed_factor": "0.8:1.3", "wind_direction_offset": "-90:90"}
    factors = np.random.default_rng(0).random((2048, 2))
    receptors = receptors.replace(x=np.array([4.0, -20, 700]))
    with tables_preferred():
        found = jp.ensemble(roads, receptors, met, vary=vary, members=60, time_factors=factors)
    assert "by the table" in found.plan
    for row in (0, 59):
        member = found["sample"][row].to_series()
        turned = (met.wind_direction + member.wind_direction_offset) % 360
        own = met.replace(wind_speed=met.wind_speed * member.wind_speed_factor, wind_direction=turned)
        model = jp.NearSurface(a=member.a, c=member.c)
        expected = period_mean(roads, receptors, own, model=model, time_factors=factors, method="exact")
        np.testing.assert_allclose(found.concentration[row], expected, rtol=2e-3)


def test_a_member_that_the_table_does_not_cover_equals_its_own_run(tmp_path, tables, monkeypatch):
    """The plan is made for the most typical member alone, and the last is far narrower."""
    site = write_site(WIDE_ROADS, folder=tmp_path)
    monkeypatch.setattr(members, "_VARIANTS", 1)
    found = jp.ensemble(*site, samples={"c": [1.6, 1.5, 1.7, 0.2]}, average="hour").concentration[3]
    expected = jp.run(*site, model=jp.NearSurface(c=0.2), method="exact").concentration.sum("group", skipna=False)
    np.testing.assert_allclose(found, expected, rtol=1e-2, atol=1e-4 * float(expected.max()))


@pytest.mark.parametrize("options", [{}, {"percentiles": [90]}], ids=["means", "hours"])
def test_members_in_spans_of_hours_give_the_same(options, site, monkeypatch):
    samples = {"a": [0.4, 0.6, 0.4], "emission_factor": [1, 2, 3]}
    whole = jp.ensemble(*site, samples=samples, **options)
    monkeypatch.setattr(workload, "BLOCK_SECONDS", 1e-5)
    with mock.patch.object(Computation, "_fields", autospec=True, side_effect=Computation._fields) as spans:
        xr.testing.assert_allclose(jp.ensemble(*site, samples=samples, **options), whole, rtol=1e-5)
    assert spans.call_count == 2 * 4


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_statistics_of_a_lognormal_factor_are_the_known_ones(sampler, site, command):
    usual = period_mean(*site)
    options = ["--vary", "emission_factor=lognormal:1:2", "--members", 4096, "--sampler", sampler]
    more = ["--quantiles", "0.1,0.9", "--thresholds", 2 * usual[0], "--out", "e.png", "--out", "e.csv"]
    assert command("ensemble", *INPUTS, *options, *more, "--out", "e.nc").status == 0
    result, law = xr.load_dataset("e.nc"), stats.lognorm(np.log(2))
    assert result.concentration.dims == ("member", "receptor")
    np.testing.assert_allclose(result["mean"], usual * law.mean(), rtol=0.04)
    np.testing.assert_allclose(result.spread, usual * law.std(), rtol=0.1)
    np.testing.assert_allclose(result.concentration_quantile, np.outer(law.ppf([0.1, 0.9]), usual), rtol=0.06)
    assert result.exceedance_probability[0, 0] == pytest.approx(law.sf(2), abs=0.02)
    table = pd.read_csv("e.csv").query("variable == 'concentration'")
    np.testing.assert_allclose(table.value, result.concentration.to_numpy().ravel(), rtol=1e-6)
    again = jp.ensemble(*site, vary={"emission_factor": "lognormal:1:2"}, members=10, sampler=sampler)
    np.testing.assert_array_equal(again["sample"], result["sample"][:10])


def test_members_come_from_a_fits_covariance_or_draws(site, command):
    covariance = [[0.04, -0.03], [-0.03, 0.09]]
    uncertainty = {"sandwich": {"log_covariance": covariance}, "bootstrap": {"draws": {"a": [0.4, 0.6], "c": [1, 2]}}}
    fit = {"constants": jp.NearSurface(a=0.5, b_u=2.0).leaves(), "free": ["a", "c"], "uncertainty": uncertainty}
    Path("fit.json").write_text(json.dumps(fit))
    assert command("ensemble", *INPUTS, "--samples", "fit.json", "--members", 2, "--out", "e.nc").status == 0
    result = xr.load_dataset("e.nc").sortby(xr.load_dataset("e.nc")["sample"][:, 0])
    np.testing.assert_allclose(
        result.concentration[0], period_mean(*site, model=jp.NearSurface(0.4, 3, 2, 1)), rtol=1e-4
    )
    drawn = jp.ensemble(*site, samples="fit.json", members=256, uncertainty="sandwich", sampler="sobol")["sample"]
    np.testing.assert_allclose(np.cov(np.log(drawn).T), covariance, atol=0.004)
    np.testing.assert_allclose(np.median(drawn, axis=0), [0.5, 1.6], rtol=0.02)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("a,c\n0.5,1\n-0.5,1\n", [], "s.csv, line 3 (member 1): a is -0.5"),
        ("a,wind_speed_factor\n0.5,100\n", [], "puts the wind speed of some hours out of range"),
        ("a,emision_factor\n0.5,1\n", [], "nothing called 'emision_factor'"),
        ("a,c\n0.5,\n", [], "line 2, column c"),
        ("a\n0.5\n", ["--members", 3], "gives all members"),
        (None, ["--vary", "a=normal:0.5:1", "--members", 50], "Member "),
        (None, ["--vary", "a=gamma:1:2", "--members", 5], "Write uniform:LOW:HIGH"),
        (None, ["--vary", "a=0.4:0.6"], "Say which members"),
        ("a\n0.5\n", ["--device", "gpu"], "finds no GPU"),
        (None, ["--vary", "bowen_ratio=1:2", "--members", 5], "this weather has its own fluxes"),
        ("lowest_ratio\n0.95\n", ["--no2", "arm2"], "shares of NO2 up to 1, and in their order"),
        ("background\n-1\n", ["--background", 1], "background is -1"),
    ],
)
def test_a_bad_member_is_named_before_any_work(table, options, message, site, command):
    Path("s.csv").write_text(table or "")
    done = command("ensemble", *INPUTS, *["--samples", "s.csv"] * bool(table), *options, "--out", "e.nc")
    assert done.status == 1
    assert message in done.err
    assert len(list(Path().iterdir())) == 4
