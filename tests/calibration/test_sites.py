"""Site effects, prediction intervals, and the set of constants that is meant to travel."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import calibrate
import jaxplume as jp
from calibrate.campaigns.reading import data_folder
from calibrate.fitting.scatter import nested_products
from tests.support.campaigns import coverage, four_sites, made_up_sites, whole_prairie_grass
from tests.support.sites import INPUTS, ROADS, write_site

pytestmark = [pytest.mark.xdist_group("sites"), pytest.mark.computes]


@pytest.fixture(scope="module")
def clean():
    return made_up_sites(jp.load_model("refit"), 5)


@pytest.fixture(scope="module")
def noisy(clean):
    """With the logarithm of c that each row implies. Only spreads are fitted, so the model is linear in it."""
    rows, rng = clean.observations.merge(clean.runs[["run", "site"]]), np.random.default_rng(2)
    error = sum(rng.normal(0, 0.2, len(rows))[pd.factorize(own)[0]] for own in (rows.site, rows.run, rows.index))
    campaign = replace(clean, observations=clean.observations.assign(value=rows.value * np.exp(error)))
    options = {"model": jp.load_model("refit"), "free": "c", "quantities": "sigma_y", "site_effects": True}
    fit = calibrate.fit(campaign, bootstrap=150, nuts=800, cross_validate="site", **options)
    return campaign, rows.assign(log_c=np.log(1.794) + error).query("quantity == 'sigma_y'"), fit


def same(labels):
    return labels.to_numpy()[:, None] == labels.to_numpy()


def test_nested_products_are_those_of_the_whole_covariance():
    rng, site = np.random.default_rng(0), pd.Series(np.repeat([0, 1, 2], [2, 7, 11]))
    run, weights, columns = 3 * site + rng.integers(0, 3, 20), rng.uniform(0.5, 2, 20), rng.normal(size=(20, 2))
    whole = np.diag(0.3**2 / weights) + 0.5**2 * same(run) + 0.2**2 * same(site)
    products, volume = nested_products(columns, weights, (run.values, site.values), np.log([0.3, 0.5, 0.2]))
    np.testing.assert_allclose(products, columns.T @ np.linalg.solve(whole, columns))
    assert volume == pytest.approx(np.linalg.slogdet(whole)[1] + np.log(weights).sum())


def test_the_scatter_and_all_intervals_are_those_of_a_linear_mixed_model(noisy):
    _, rows, fit = noisy

    def energy(logs):
        parts = np.array([np.eye(len(rows)), same(rows.run), same(rows.site)])
        normal = stats.multivariate_normal(cov=np.tensordot(np.exp(2 * logs), parts, 1) + np.log(10) ** 2)
        prior = stats.norm.logpdf(logs[:2], np.log(0.3), np.log(10)).sum()
        prior += stats.invgamma.logpdf(np.exp(2 * logs[2]), 1, scale=0.04) + 2 * logs[2]
        return -normal.logpdf(rows.log_c - np.log(1.794)) - prior

    arc, run, site = np.exp(optimize.minimize(energy, np.log([0.2] * 3)).x)
    assert fit.scatter == pytest.approx({"site": site, "run": run, "arc": arc}, rel=0.01)
    assert np.log(fit.constants["c"]) == pytest.approx(rows.log_c.mean(), abs=1e-4)
    error = np.sqrt((site**2 + run**2 / 12 + arc**2 / 36) / 5)
    deviations = {name: np.sqrt(doubt.covariance[0, 0]) / error for name, doubt in fit.uncertainty.items()}
    assert deviations == pytest.approx({"sandwich": 1, "bootstrap": 1, "nuts": 1.2}, abs=0.2)
    means = rows.log_c.groupby(rows.site).mean()
    others = (means.sum() - means) / 4
    np.testing.assert_allclose(np.log(fit.validation["site"].constants[:, 0]), others, atol=1e-3)


def test_intervals_hold_the_truth_and_a_fifth_site_only_with_site_effects(clean):
    with_sites, without = (
        coverage(calibrate.fit(clean, site_effects=effects), 24, 1, (0.2, 0.2, 0.2), "site 2")
        for effects in (True, False)
    )
    assert without[0].mean() < 0.85 < with_sites[0].mean() < 0.97
    assert 0.83 < with_sites[2].mean() < 0.97


def test_a_saved_fit_gives_prediction_intervals_and_a_sites_effect(noisy, command):
    campaign, _, fit = noisy
    fit.save("fit")
    Path("made").mkdir()
    campaign.runs.replace(np.inf, np.nan).to_csv("made/runs.csv", index=False)
    campaign.observations[["run", "quantity", "distance", "z", "value"]].to_csv("made/observations.csv", index=False)
    done = command("evaluate", "made", "--constants", "fit/fit.json", "--constants", "refit", "--out", "scores")
    table = pd.read_csv("scores/predictions.csv").groupby("constants")
    own = table.get_group("fit/fit.json")
    assert f"hold {own.observed.between(own.lower, own.upper).sum()} of 540" in done.out
    assert table.get_group("refit").lower.isna().all()
    np.testing.assert_allclose(own.upper, calibrate.predict(fit, campaign).upper, rtol=1e-5)
    variance = np.sum(np.square(list(fit.scatter.values()))) + fit.uncertainty["sandwich"].covariance[0, 0]
    quantile = np.log(own.upper / own.predicted)[own.quantity == "sigma_y"] / np.sqrt(variance)
    assert quantile.between(stats.norm.ppf(0.95), stats.t.ppf(0.95, 6)).all()

    write_site(ROADS)
    site = jp.read_sources("sources.csv"), jp.read_receptors("homes.csv"), jp.read_met("met.csv")
    words = ["--samples", "fit/fit.json", "--members", 64, "--sampler", "sobol", "--site-effect", "--out", "e.nc"]
    assert command("ensemble", *INPUTS, *words).status == 0
    members = xr.load_dataset("e.nc")
    drawn = members["sample"].to_pandas()
    assert np.log(drawn.site_factor).std() == pytest.approx(fit.scatter["site"], rel=0.1)
    alone = jp.run(*site, model=fit.model.replace(c=drawn.c[0]), average="period").concentration.sum("group")
    np.testing.assert_allclose(members.concentration[0], drawn.site_factor[0] * alone[0], rtol=2e-3)


def test_few_sites_and_open_constants_are_said(clean):
    one = replace(clean, runs=clean.runs.assign(site="here"))
    fit = calibrate.fit(one, quantities="crosswind_integral", site_effects=True)
    assert (fit.undetermined, fit.scatter["site"]) == (["c", "d_s", "d_u"], pytest.approx(0.2, rel=0.2))
    assert np.log(fit.intervals["c"]) == pytest.approx(
        np.log(1.6) + np.log(1.5) * stats.norm.ppf([0.05, 0.95]), rel=1e-4
    )
    assert "With 1 site, the scatter between sites rests on a prior of 0.2" in fit.warnings[-1]


def test_the_fit_regenerates_refit_lateral_and_its_file_carries_the_floor(tmp_path):
    start, free = jp.NearSurface(least_sigma_v=0.2), ["c", "d_s", "d_u"]
    fit = calibrate.fit(["prairie-grass-full", "idaho-falls"], model=start, free=free, drop_flagged=True)
    assert (fit.undetermined, (fit.observations.status == "used").sum()) == ([], 1015)
    assert [fit.constants[name] for name in free] == pytest.approx([1.39, 2.54, 2.84], rel=0.005)
    named = jp.load_model("refit-lateral", model=jp.NearSurface(meander=False))
    assert (named.leaves(), named.least_sigma_v, named.meander) == (pytest.approx(fit.constants, rel=1e-3), 0.2, False)
    fit.save(tmp_path)
    assert jp.load_model(tmp_path / "fit.json") == fit.model
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == 2


def test_the_floor_and_the_scale_of_meander():
    met = jp.Weather(2.0, 270.0, 10.0, 0.1, 20.0, 0.1, sigma_v=np.array([0.05, 0.2, 0.5]))
    usual = np.asarray(jp.plume_state(jp.NearSurface(), met, 50.0).meander_weight)[[1, 1, 2]]
    found = jp.plume_state(jp.NearSurface(least_sigma_v=0.2, meander_scale=3.0), met, 50.0).meander_weight
    np.testing.assert_allclose(found / (1 - found), 3 * usual / (1 - usual), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*runs of the tower's")
def test_the_whole_of_prairie_grass_is_reduced_from_its_samplers(real_data, tmp_path):
    for name, table in whole_prairie_grass(real_data, tmp_path).items():
        table.to_csv(tmp_path / "made.csv", index=False)
        made, kept = (
            pd.read_csv(path) for path in (tmp_path / "made.csv", data_folder() / f"prairie-grass-full/{name}.csv")
        )
        pd.testing.assert_frame_equal(made, kept, rtol=1e-4, check_dtype=False)


def test_intervals_hold_a_real_site_that_was_left_out(real_data):
    sites = calibrate.fit(four_sites(real_data), site_effects=True, cross_validate="site").sites_left_out
    assert (len(sites), sites.held.mean() >= 0.8, sites.reach.max() < 3) == (4, True, True)
