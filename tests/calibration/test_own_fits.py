"""The predictor, a loss of one's own, real sources, and single figures."""

import json
from dataclasses import replace
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import calibrate
import jaxplume as jp
from calibrate.calibration import problem_of
from calibrate.fitting import bayes, predictor
from calibrate.fitting.posterior import widened
from tests.support import oracle
from tests.support.campaigns import WEATHER, Traffic, general_motors
from tests.support.scenes import random_weather

pytestmark = pytest.mark.xdist_group("calibration")

EAST, NORTH = 500_000, 5_300_000
LINKS = pd.DataFrame({"x1": EAST + np.array([-9, 9]), "y1": NORTH - 400, "y2": NORTH + 500, "height": 1.3}).assign(
    x2=lambda links: links.x1, sigma_z0=1.7, width=[7, 11], emission=[1e-3, 4e-4]
)


@pytest.fixture(scope="module")
def divided():
    """Observations by the oracle beside a divided road, with a = 0.45 and a sigma_z0 of 1.7 m."""
    met = random_weather(5, 4)
    runs = pd.DataFrame({name: met.leaves()[name] for name in WEATHER})
    runs = runs.assign(run=list("abcd"), release="sources", emission=[1, 2, 0.5, 3], wind_direction=[250, 200, 90, 300])
    links = [[row.x1 - EAST, -400, 1.3, row.x2 - EAST, 500, 1.3, 1.7, row.width] for row in LINKS.itertuples()]
    rows = []
    for run in runs.to_dict("records"):
        hour = run | {"mixing_height": np.inf, "convective_velocity": 0.0, "sigma_v": np.nan}
        for x in np.array([18, 45, 150]) * (-1 if run["wind_direction"] < 180 else 1):
            with mock.patch.dict(oracle.PUBLISHED, a=0.45):
                value = run["emission"] * oracle.network_integral(hour, links, LINKS.emission.values, (x, 0, 1.5))
            rows.append((run["run"], "concentration", EAST + x, NORTH, 1.5, value))
    return {"runs": runs, "observations": pd.DataFrame(rows, columns=["run", "quantity", "x", "y", "z", "value"])}


@pytest.fixture(scope="module")
def spreads():
    """Prairie Grass's lateral spreads, which are in proportion to c."""
    grass = calibrate.read_campaign("prairie-grass")
    return replace(grass, observations=grass.observations.query("quantity == 'sigma_y'"))


def test_the_predictor_is_a_pytree_whose_derivatives_match_differences(spreads):
    predict = calibrate.predictor(spreads)
    table = calibrate.predict(jp.NearSurface(), spreads)
    for name in ("observed", "campaign", "run", "site", "quantity"):
        np.testing.assert_array_equal(getattr(predict, name), table[name])

    def loss(constants, predict):
        return jnp.mean((predict(jp.NearSurface(a=constants[0], d_u=constants[1])) / predict.observed - 1) ** 2)

    def slope_and_values(constants, predict):
        value, slope = jax.value_and_grad(loss)(constants, predict)
        return slope, (value, slope)

    steps = 0.01 * np.eye(2)
    derivatives = jax.jit(jax.vmap(jax.jacfwd(slope_and_values, has_aux=True), (0, None)))
    hessians, (values, slopes) = derivatives(np.array([0.57, 1.0]) + np.r_[steps, -steps], predict)
    assert values.mean() == pytest.approx(np.mean((table.predicted / table.observed - 1) ** 2), rel=2e-3)
    np.testing.assert_allclose(slopes.mean(axis=0), (values[:2] - values[2:]) / 0.02, rtol=0.01)
    np.testing.assert_allclose(hessians.mean(axis=0), (slopes[:2] - slopes[2:]) / 0.02, rtol=0.01)


def test_a_loss_of_ones_own_has_its_own_minimum_and_sandwich(spreads, tmp_path):
    table = calibrate.predict(jp.NearSurface(c=1.0), spreads)
    ratio = table.predicted / table.observed
    fit = calibrate.fit(spreads, free="c", loss=lambda predicted, observed: 1e-9 * (predicted / observed - 1) ** 2)
    best = ratio.sum() / (ratio**2).sum()
    assert fit.constants["c"] == pytest.approx(best, rel=1e-4)
    without = np.log([ratio[table.run != run].sum() / (ratio[table.run != run] ** 2).sum() for run in set(table.run)])
    assert fit.uncertainty["sandwich"].covariance[0, 0] == pytest.approx((len(without) - 1) * without.var(), rel=0.25)
    for loss, message in ((lambda p, o: jnp.mean(p - o), "one loss for each"), (lambda p, o: -abs(p - o), "its sign")):
        with pytest.raises(jp.InputError, match=message):
            calibrate.fit(spreads, loss=loss)


def test_draws_that_ignore_the_runs_are_widened_to_the_jackknife(spreads, float64):
    fit = calibrate.fit(spreads, free="c")
    errors = np.log(fit.predictions["fitted"] / fit.observations.observed)
    without = np.array([errors[fit.observations.run != run].mean() for run in set(fit.observations.run)])
    problem, sample = problem_of(fit.model, fit.campaigns, fit.observations, fit.settings)
    for noise, expected in ((0.05, np.sqrt(len(without) - 1) * without.std()), (2.0, 2 / np.sqrt(70))):
        centre = np.log([fit.model.c, noise, 1e-6])
        positions = centre + np.outer([-1, 1], [noise / np.sqrt(70), 0, 0])
        assert widened(problem, sample, positions).std() == pytest.approx(expected, rel=0.01)


def test_the_command_recovers_a_and_sigma_z0_beside_a_divided_road(divided, command):
    Path("road").mkdir()
    for name, table in (divided | {"sources": LINKS.assign(sigma_z0=1.0)}).items():
        table.to_csv(f"road/{name}.csv", index=False)
    words = ["--free", "a,sigma_z0", "--cross-validate", "none", "--out", "fit", "--out", "fit.svg"]
    assert command("calibrate", "road", *words).status == 0
    model = jp.load_model("fit/fit.json")
    assert (model.a, model.sigma_z0) == pytest.approx((0.45, 1.7), rel=1e-3)
    assert "<svg" in Path("fit.svg").read_text()
    assert list(calibrate.read_campaign("road").observations.distance[:3]) == pytest.approx([9, 36, 141])


def test_points_and_sloping_links_in_blocks_are_those_of_the_oracle(divided, monkeypatch):
    monkeypatch.setattr(predictor, "_PAIRS_AT_ONCE", 4)
    tables = {"runs": divided["runs"][1:2], "observations": divided["observations"][3:6]}
    ramps = jp.Roads(np.array([-9.0, 9]), -400, 0.0, 500, 1.0, 1.7, 1e-3, 7.0, 5.0, origin=(EAST, NORTH))
    points = jp.Points(np.array([-9.0, 9]), -80.0, np.array([1.0, 3]), np.array([2.0, 5]), origin=(EAST, NORTH))
    campaigns = [
        calibrate.read_campaign(tables | {"sources": sources}, name=name)
        for name, sources in (("ramps", ramps), ("points", points))
    ]
    hour = campaigns[0].runs.iloc[0].to_dict()
    links = [[x, -400, 1, 0, 500, 5, 1.7, 7] for x in (-9, 9)]
    expected = [oracle.network_integral(hour, links, [1e-3] * 2, (x, 0, 1.5)) for x in (18, 45, 150)]
    for x in (18, 45, 150):
        along = (x - points.x + 80j) / np.exp(1j * np.radians(70))
        each = [oracle.point(hour, at.real, at.imag, 1.5, z, 0) for at, z in zip(along, points.height, strict=True)]
        expected.append(points.emission @ each)
    np.testing.assert_allclose(calibrate.predict(jp.NearSurface(), campaigns).predicted, expected, rtol=1e-3)


def test_what_a_campaign_cannot_compute_is_refused(divided):
    def read(**tables):
        return calibrate.read_campaign(divided | {"sources": LINKS} | tables)

    for call, message in (
        (lambda: calibrate.read_campaign(divided), "row 0, column release: the campaign has no sources"),
        (lambda: read(sources=LINKS.assign(barrier_height=4, barrier_offset=9)), "these have barrier_height"),
        (lambda: read(observations=divided["observations"].assign(x=5, y=5)), "column x: '5' lies far"),
        (lambda: calibrate.predict(jp.VanUlden(), read()), "no road with a width"),
        (lambda: calibrate.predict(Traffic(), read()), "needs the column flow in every run"),
        (lambda: calibrate.predict(Traffic(), "idaho-falls"), "the header lacks flow, speed"),
        (lambda: calibrate.fit(free="sigma_z0"), "No source has a sigma_z0"),
    ):
        with pytest.raises(jp.InputError, match=message):
            call()


def test_general_motors_track_has_the_scores_of_r_line(real_data):
    scores = calibrate.evaluate({"paper": jp.NearSurface()}, general_motors(real_data)).iloc[-1]
    assert (scores["count"], scores.fac2, 1 / scores.MG) == (40, 0.25, pytest.approx(2.99, abs=0.01))


def test_the_fit_is_written_before_nuts_and_each_figure_stands_alone(spreads, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bayes, "nuts", interrupt)
    with pytest.raises(KeyboardInterrupt):
        calibrate.fit(spreads, free="c", nuts=400, out=tmp_path)
    assert "NUTS had not finished" in json.loads((tmp_path / "fit.json").read_text())["warnings"][-1]

    fit = calibrate.fit(spreads, free="c", bootstrap=10)
    assert jp.load_model(tmp_path / "fit.json") == fit.model
    np.testing.assert_array_equal(fit.draws[["a", "c"]], np.c_[[0.57] * 10, fit.uncertainty["bootstrap"].draws])
    table = calibrate.predict(fit.model, spreads)
    axes = iter(Figure().subplots(5))
    pairs = table[["observed", "predicted"]].to_numpy()
    np.testing.assert_allclose(calibrate.plot_scatter(fit, next(axes)).lines[1].get_xydata(), pairs)
    np.testing.assert_allclose(calibrate.plot_quantiles(table, next(axes)).lines[0].get_xydata(), np.sort(pairs, 0))
    ratios = calibrate.plot_residuals({"own": table}, next(axes), against="stability", quantity="sigma_y").lines[0]
    np.testing.assert_allclose(ratios.get_xydata().T, [1 / table.obukhov_length, table.predicted / table.observed])
    bar = calibrate.plot_intervals(fit, next(axes)).collections[0].get_segments()[0][:, 0]
    np.testing.assert_allclose(1.6 * bar, fit.intervals["c"])
    assert calibrate.plot_correlations(fit, next(axes)).texts[0].get_text() == "1.00"
    with pytest.raises(jp.InputError, match="no quantity 'peak'"):
        calibrate.plot_scatter(fit, quantity="peak")
