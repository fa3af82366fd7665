"""Members against separate runs, and where members come from."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxplume as jp
from jaxplume.study import members
from tests.conftest import ROOT
from tests.support.sites import INPUTS, WIDE_ROADS, period_mean, write_site


@pytest.fixture
def site(tmp_path):
    return write_site(folder=tmp_path)


def test_members_on_the_matrix_path_equal_separate_runs(tmp_path, matrices):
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
    one_by_one = jp.ensemble(roads, receptors, met, samples=samples, memory=1e-6).concentration
    np.testing.assert_allclose(one_by_one, found, rtol=1e-5)


@pytest.mark.parametrize("name", ["briggs-urban", "van-ulden", "shear", "aermod"])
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


def test_members_side_by_side_as_on_a_gpu_give_the_same(site, monkeypatch):
    samples = {"a": np.linspace(0.4, 0.8, 5)}
    alone = jp.ensemble(*site, samples=samples)
    monkeypatch.setitem(members._SIDE_BY_SIDE, "cpu", 4)
    xr.testing.assert_allclose(jp.ensemble(*site, samples=samples), alone, rtol=1e-5)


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
    ],
)
def test_a_bad_member_is_named_before_any_work(table, options, message, site, command):
    Path("s.csv").write_text(table or "")
    done = command("ensemble", *INPUTS, *["--samples", "s.csv"] * bool(table), *options, "--out", "e.nc")
    assert done.status == 1
    assert message in done.err
    assert len(list(Path().iterdir())) == 4
