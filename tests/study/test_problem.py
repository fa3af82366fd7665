"""A problem against runs, against pandas and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxplume as jp
from tests.conftest import ROOT
from tests.support.scenes import own_constants_only
from tests.support.sites import POINTS, WIDE_ROADS, weather_table, write_site

pytestmark = pytest.mark.filterwarnings("ignore:Ranked days")

LIMITS = {"percentiles": [50, 98], "ranks": [1, 2], "hour_limits": [40], "day_limits": [25], "day_hours": 5}
TOTALS = {
    "inert": {"background": np.r_[np.full(10, 18.0), np.nan, np.arange(37.0)]},
    "arm2": {"background": 18, "no2": jp.Arm2(), "local_background": [10, 20, 30]},
    "photostationary": {"background": {"nox": 30, "no2": 20, "ozone": 60}, "no2": jp.Photostationary(0.15)},
}
FACTORS = np.random.default_rng(0).random((48, 2))


@pytest.fixture
def site(tmp_path):
    """Two days across a new year, with a calm and a gap."""
    points, receptors, _ = write_site(POINTS.replace("0.02", "0.2"), folder=tmp_path)
    table = weather_table(48, start="2021-12-30 18:00").assign(temperature=280, solar_radiation=np.arange(48) * 9)
    table.loc[3, "wind_speed"] = 0
    table.loc[20, "friction_velocity"] = np.nan
    return points, receptors, jp.read_met(table)


def assert_as_run(values, site, **options):
    options = {"average": "period"} | options
    run = jp.run(*site, **options).drop_vars(["time_bounds", "hours_used", "hours_used_by_year"], errors="ignore")
    run["concentration"] = run.concentration.sum("group", skipna=False)
    run = run.squeeze("time") if options["average"] == "period" else run
    assert set(values) == set(run) - {"on_road"}
    ends = pd.DatetimeIndex([stamp.end for stamp in site[2].stamps])
    times = {"hour": ends, "day": (ends - pd.Timedelta("1s")).floor("D").unique()}
    for name, found in values.items():
        assert found.shape == run[name].shape, name
        if run[name].dtype.kind == "M":
            labels = np.append(times["hour" if "hour" in name else "day"], np.datetime64("NaT"))
            np.testing.assert_array_equal(labels[np.nan_to_num(found, nan=-1).astype(int)], run[name], err_msg=name)
        else:
            np.testing.assert_allclose(found, run[name], rtol=1e-3, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(("name", "average"), [("inert", "hour"), ("arm2", "period"), ("photostationary", "day")])
def test_every_value_equals_that_of_run(name, average, site):
    options = {"average": average, "time_factors": FACTORS, **LIMITS, **TOTALS[name]}
    values = jax.jit(jp.Problem.evaluate)(jp.problem(*site, **options))
    assert len(values) > 18
    assert_as_run(values, site, **options)


def test_a_plain_mean_is_that_of_the_hours(site):
    background = TOTALS["inert"]["background"]
    hours = np.asarray(jp.concentration(jp.NearSurface(a=0.4), *site)) * FACTORS[:, None] * [1, 3]
    hours = pd.DataFrame(hours.sum(axis=2) + 2 * background[:, None])
    problem = jp.problem(*site, background=background, time_factors=FACTORS)
    values = problem.evaluate(jp.NearSurface(a=0.4), emission_yard_factor=3, background_factor=2)
    np.testing.assert_allclose(values["total"], hours.mean(), rtol=1e-5)


def test_shorter_periods_of_weather_make_up_hours(site):
    table = weather_table(48).assign(time=pd.date_range("2021-07-01 00:30", periods=48, freq="30min"))
    table.loc[[3, 6, 7], "wind_speed"] = 0
    met = jp.read_met(table)
    periods = pd.DataFrame(np.asarray(jp.concentration(jp.NearSurface(), *site[:2], met)).sum(axis=2))
    values = jp.problem(*site[:2], met, average="hour").evaluate()
    np.testing.assert_allclose(values["concentration"], periods.groupby(np.arange(48) // 2).mean(), rtol=1e-5)


def test_mapped_quantities_equal_the_members_of_an_ensemble(site):
    options = {"percentiles": [98], **TOTALS["arm2"]}
    samples = {"a": [0.4, 0.7], "wind_direction_offset": [10.0, -30], "height_factor": [1, 2.0], "background": [5.0, 9]}
    problem = jp.problem(*site, **options)
    values = jax.vmap(lambda member: problem.evaluate(**member))(
        {name: jnp.array(row) for name, row in samples.items()}
    )
    members = jp.ensemble(*site, samples=samples, **options)
    for name, found in values.items():
        np.testing.assert_allclose(found, members[name], rtol=1e-4, err_msg=name)


@pytest.mark.parametrize("name", ["arm2", "photostationary"])
def test_gradients_match_finite_differences(name, site, float64):
    problem = jp.problem(*site, average="day", time_factors=FACTORS, **LIMITS, **TOTALS[name])
    names = ["emission_factor", "background_factor", "wind_speed_factor", "height_factor"]

    def reported(numbers, problem):
        values = problem.evaluate(jp.NearSurface(a=0.57 * numbers[0]), **dict(zip(names, numbers[1:], strict=True)))
        return jnp.array([values[key].sum() for key in ("no2", "no2_percentile", "no2_highest_day", "no2_by_year")])

    slopes = jax.jit(jax.jacrev(reported))(np.ones(5), problem)
    value = jax.jit(reported)
    differences = [(value(1 + step, problem) - value(1 - step, problem)) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert np.abs(slopes).min() > 0
    np.testing.assert_allclose(slopes.T, differences, rtol=1e-2)


def test_an_empty_mean_spoils_no_other_gradient(site):
    problem = jp.problem(*site, average="hour", **TOTALS["inert"])
    slope = jax.grad(lambda factor: jnp.nansum(problem.evaluate(emission_factor=factor)["total"]))(1.0)
    assert slope == pytest.approx(np.nansum(problem.evaluate()["total_sources"]), rel=1e-5)


def two_weeks():
    """They have different calms, and so different ranks for a percentile."""
    table = weather_table(336).assign(roughness=0.1)
    table["wind_direction"] = table.wind_direction.round()
    table.loc[[3, *range(200, 240)], "wind_speed"] = 0
    met = jp.read_met(table)
    return met, [met[:168], met[168:]]


def assert_traced_once(site, weeks, **more):
    traces = []
    options = {"no2": jp.Arm2(), "background": 14, **LIMITS}

    @jax.jit
    def evaluate(problem):
        traces.append(problem)
        return problem.evaluate()

    for week in weeks:
        values = evaluate(jp.problem(*site[:2], week, **options, **more))
        run = jp.run(*site[:2], week, **options, average="period", method="exact")
        np.testing.assert_allclose(values["no2"], run.no2[0], rtol=1e-3)
        np.testing.assert_allclose(values["no2_percentile"], run.no2_percentile, rtol=1e-3)
    assert len(traces) == 1


def test_two_weeks_trace_once(site):
    assert_traced_once(site, two_weeks()[1])


def test_two_weeks_that_share_a_table_trace_once(tmp_path, tables):
    site = write_site(WIDE_ROADS, folder=tmp_path)
    met, weeks = two_weeks()
    with own_constants_only():
        scene = jp.prepare(*site[:2], met=met)
    assert_traced_once(site, weeks, scene=scene)


def test_an_hour_that_is_not_covered_is_never_a_wrong_count(tmp_path, tables):
    site = write_site(WIDE_ROADS, folder=tmp_path)
    with own_constants_only():
        problem = jp.problem(*site, **LIMITS)
    narrow = jp.NearSurface(c=0.2)
    assert all(np.isnan(values).all() for values in jax.jit(jp.Problem.evaluate)(problem, narrow).values())
    expected = jp.run(*site, model=narrow, method="exact", **LIMITS)
    np.testing.assert_allclose(problem.evaluate(narrow)["total_percentile"], expected.total_percentile, rtol=1e-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda site: jp.problem(*site).evaluate(emision_factor=1), "nothing called 'emision_factor'"),
        (lambda site: jp.problem(*site).evaluate(a=np.ones(2)), "Give one number, or map"),
        (lambda site: jp.problem(*site).evaluate(jp.BriggsRural()), "This problem is of NearSurface"),
        (lambda site: jp.problem(*site, scene=jp.prepare(site[0].replace(emission=1.0), site[1])), "other sources"),
        (lambda site: jp.problem(*site, percentiles=[200]), "Give percentiles from 1 to 100"),
        (lambda site: jp.problem(site[1], site[0], site[2]), "`sources` takes Roads or Points"),
    ],
)
def test_a_slip_is_named(call, message, site):
    with pytest.raises(jp.InputError, match=message):
        call(site)


def test_a_varied_temperature_reaches_both_the_stack_and_the_chemistry():
    stack = jp.Points(0.0, 0.0, 20.0, 5.0, exit_temperature=400.0, exit_velocity=5.0, diameter=1.0)
    homes = jp.Receptors(np.array([300.0, -300.0, 0.0]), np.array([0.0, 0.0, 300.0]), 1.5)
    met = jp.read_met(ROOT / "tests/reference/aermod-stack/met.sfc")[:24]
    met = met.replace(solar_radiation=np.full(24, 500.0))
    options = {"model": jp.Aermod(), "method": "exact", **TOTALS["photostationary"]}
    values = jp.problem(stack, homes, met, **options).evaluate(temperature_factor=1.05)
    warmer = jp.run(stack, homes, met.replace(temperature=1.05 * met.temperature), average="period", **options)
    np.testing.assert_allclose(values["no2"], warmer.no2[0], rtol=1e-3)
