"""The fit, its uncertainty and its files."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import calibrate
import jaxplume as jp
from calibrate.campaigns.reading import data_folder
from calibrate.fitting.scores import measures
from tests.support import oracle
from tests.support.browser import opened
from tests.support.campaigns import coverage, noise_free

pytestmark = [pytest.mark.xdist_group("calibration"), pytest.mark.computes]

# From an independent float64 implementation: the RMS log error and median ratio of each quantity, and the RMS of all.
TABLE = {
    "venkatram2013": ([0.435, 0.259, 0.398, 0.244, 0.339], [0.83, 1.08, 1.29, 0.93]),
    "aermod2023": ([0.574, 0.302, 0.183, 0.396, 0.430], [0.71, 0.93, 0.93, 0.76]),
    "refit": ([0.289, 0.267, 0.201, 0.228, 0.256], [0.96, 1.13, 0.89, 0.98]),
}


@pytest.fixture(scope="module")
def refit():
    return calibrate.fit(cross_validate=["run", "campaign"], bootstrap=24)


@pytest.fixture(scope="module")
def spreads():
    """Prairie Grass's lateral spreads, whose logarithms are ln c plus a known number."""
    grass = calibrate.read_campaign("prairie-grass")
    campaign = replace(
        grass,
        observations=grass.observations.query(
            "quantity == 'sigma_y' and distance != 800 or run == '9' and quantity == 'sigma_y'"
        ),
    )
    table = calibrate.predict(jp.NearSurface(), campaign)
    unit = [oracle.state(row, row["distance"], row["height"], 0)[2] / 1.6 for row in table.to_dict("records")]
    return campaign, table.assign(log_c=np.log(table.observed / unit))


@pytest.mark.parametrize("name", TABLE)
def test_named_constants_give_the_reference_errors(name):
    table = calibrate.evaluate({name: jp.load_model(name)}).query("stability == 'all'")
    np.testing.assert_allclose(table.rms_log, TABLE[name][0], atol=0.003)
    np.testing.assert_allclose(table.m_g[:4], TABLE[name][1], atol=0.01)


def test_measures_by_hand():
    found = measures(np.array([1.0, 2, 3, 10]), np.array([1.0, 1, 3, 2]))
    logs = np.log([1, 2, 1, 5])
    expected = {"count": 4, "m_g": 1.5, "fac2": 0.75, "FB": -2 * 2.25 / 5.75, "NMSE": 65 / 4 / 7, "MG": 10**-0.25}
    expected |= {"s_g": 2 ** (1 / (np.sqrt(2) * special.erfinv(0.75))), "VG": np.exp(np.mean(logs**2))}
    assert found == pytest.approx(expected | {"rms_log": np.sqrt(np.mean(logs**2))})
    assert measures(np.ones(3), np.ones(3))["s_g"] == 1


def test_the_fit_regenerates_refit_and_predicts_unseen_runs(refit):
    assert (refit.converged, refit.undetermined) == (True, ["d_s"])
    assert refit.constants == pytest.approx(jp.load_model("refit").leaves(), rel=1e-3)
    overall = refit.statistics.query("campaign == 'all'").set_index("constants").rms_log
    assert overall["fitted"] < 0.265
    assert overall["fitted"] < overall["run left out"] < 0.28
    assert len(refit.validation["run"].folds) == 48


def test_known_constants_are_recovered_from_noise_free_data():
    truth = jp.NearSurface(0.8, 1.2, 2.5, 1.1, 4.0, 0.6)
    assert calibrate.fit(noise_free(truth)).constants == pytest.approx(truth.leaves(), rel=1e-3)


def test_default_intervals_hold_the_truth_about_nine_times_in_ten(refit):
    held, bounded, _ = coverage(refit, trials=16, seed=1)
    assert 0.8 < held.mean() < 0.98
    assert bounded.mean() > 0.9


def test_the_sandwich_is_the_jackknife_where_the_model_is_linear(spreads):
    campaign, table = spreads
    found = calibrate.fit(campaign, free=["c"], cross_validate="run", bootstrap=200)
    without = np.array([table.log_c[table.run != run].mean() for run in table.run.unique()])
    count, mean = len(without), table.log_c.mean()
    member = np.array([table.run == run for run in table.run.unique()])
    shifts = ~member / (~member).sum(axis=1, keepdims=True) - 1 / len(table)
    freedom = np.trace(shifts @ shifts.T) ** 2 / np.sum((shifts @ shifts.T) ** 2)
    half = stats.t.ppf(0.95, freedom) * np.sqrt((count - 1) / count * np.sum((without - mean) ** 2))
    assert found.constants == pytest.approx(jp.NearSurface(c=np.exp(mean)).leaves(), rel=1e-5)
    assert found.intervals["c"] == pytest.approx(np.exp([mean - half, mean + half]), rel=1e-5)
    np.testing.assert_allclose(np.log(found.validation["run"].constants[:, 0]), without, atol=1e-4)
    by_run = table.log_c.groupby(table.run)
    error = np.sqrt(np.sum((by_run.sum() - by_run.size() * mean) ** 2)) / len(table)
    assert np.sqrt(found.uncertainty["bootstrap"].covariance[0, 0]) == pytest.approx(error, rel=0.15)


def test_priors_and_weights_give_the_closed_form(spreads):
    campaign, table = spreads
    found = calibrate.fit(campaign, free=["c"], priors={"c": (3.0, 1.05)}, weights={"prairie-grass": 0.5, "sigma_y": 4})
    data, prior = 2 * len(table) / 0.3**2, np.log(1.05) ** -2
    assert np.log(found.constants["c"]) == pytest.approx(
        (data * table.log_c.mean() + prior * np.log(3)) / (data + prior), abs=1e-5
    )


def test_the_huber_loss_resists_an_outlier(spreads):
    campaign, table = spreads
    factor = np.r_[1e4, np.ones(len(table) - 1)]
    spoiled = replace(campaign, observations=campaign.observations.assign(value=campaign.observations.value * factor))
    expected = optimize.minimize_scalar(
        lambda at: special.huber(1.345, (at - table.log_c - np.log(factor)) / 0.3).sum()
    ).x
    assert np.log(calibrate.fit(spoiled, free=["c"], loss="huber").constants["c"]) == pytest.approx(expected, abs=1e-4)
    assert abs(expected - table.log_c.mean()) < 0.05


def test_nuts_matches_a_posterior_summed_on_a_grid(spreads):
    campaign, table = spreads
    chain = calibrate.fit(campaign, free=["c"], nuts=1200).uncertainty["nuts"]
    log_c, same_run = np.linspace(0, 1.2, 241), table.run.to_numpy()[:, None] == table.run.to_numpy()
    density = np.zeros_like(log_c)
    for sigma in np.geomspace(0.05, 0.8, 25):
        for tau in np.geomspace(0.003, 1, 25):
            normal = stats.multivariate_normal(cov=sigma**2 * np.eye(len(table)) + tau**2 * same_run)
            prior = stats.norm.pdf(np.log([sigma, tau]), np.log(0.3), np.log(10)).prod()
            density += prior * normal.pdf(table.log_c.to_numpy() - log_c[:, None])
    expected = np.interp([0.05, 0.95], np.cumsum(density) / density.sum(), log_c + 0.0025)
    np.testing.assert_allclose(np.log(chain.intervals[0]), expected, atol=0.015)
    assert chain.diagnostics["r_hat"] < 1.02


def test_what_the_data_cannot_determine_is_named(spreads):
    found = calibrate.fit(spreads[0], free=["c", "d_s"])
    assert (found.undetermined, found.constants["d_s"], found.intervals["d_s"]) == (["d_s"], 2.5, (0, np.inf))
    assert "cannot determine d_s" in found.warnings[0]


def test_another_family_needs_no_code_of_its_own(spreads):
    found = calibrate.fit(spreads[0], model=jp.load_model(model="earlier"), free=["c", "d"])
    errors = found.statistics.query("campaign == 'all'").set_index("constants").rms_log
    assert found.converged
    assert errors["fitted"] < errors["start"]


def test_saved_files_are_whole(refit, tmp_path):
    refit.save(tmp_path)
    saved = json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert jp.load_model(tmp_path / "fit.json") == refit.model
    assert saved["format_version"] == 1
    assert len(saved["uncertainty"]["bootstrap"]["draws"]["a"]) == 24
    assert np.shape(saved["uncertainty"]["sandwich"]["log_covariance"]) == (6, 6)
    assert saved["intervals"]["a"] == list(refit.intervals["a"])


def test_a_fit_that_stops_early_says_so(command):
    done = command("calibrate", "--max-steps", 2, "--cross-validate", "none")
    assert done.status == 3
    assert "did not converge" in done.err
    assert not json.loads(Path("fit/fit.json").read_text())["converged"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "nowhere is no folder"),
        (["idaho-falls", "idaho-falls"], "Two campaigns are named"),
        (["--free", "a,e"], "There is no constant 'e'"),
        (["--start", "a=0"], "The constant a is 0"),
        (["--prior", "a=1"], "Write NAME=NUMBER:NUMBER"),
        (["--weight", "grass=2"], "matches no observation"),
        (["idaho-falls", "--quantities", "peak"], "No observation is left"),
        (["idaho-falls", "--cross-validate", "campaign"], "needs two of them"),
        (["idaho-falls", "--cross-validate", "site"], "needs two of them"),
        (["prairie-grass", "prairie-grass-full"], "would count twice"),
        (["--least-sigma-v", "-1"], "must be 0 or more"),
        (["--nuts", "100", "--loss", "huber"], "NUTS assumes normal errors"),
    ],
)
def test_bad_choices_write_nothing(arguments, message, command):
    done = command("calibrate", *arguments)
    assert (done.status, os.listdir()) == (1, [])
    assert message in done.err


def test_evaluate_writes_tables_side_by_side(command):
    shutil.copytree(data_folder() / "idaho-falls", "=falls")
    done = command("evaluate", "=falls", "--constants", "refit", "--model", "earlier", "--out", "scores")
    assert done.status == 0
    assert "0.228" in done.out
    assert set(pd.read_csv("scores/statistics.csv").constants) == {"refit", "earlier"}
    assert list(pd.read_csv("scores/predictions.csv").campaign) == ["'=falls"] * 424


def test_the_report_opens_in_a_browser_and_names_stay_text(refit, tmp_path):
    names = ["<script>", "$\\frac{$ <img src=x onerror=alert(1)>"]
    calibrate.fit([replace(one, name=name) for one, name in zip(refit.campaigns, names, strict=True)]).save(tmp_path)
    text, images = opened(tmp_path / "report.html")
    assert f"Data: {names[0]}, {names[1]}." in text
    assert ("0.256" in text, images) == (True, 5)
