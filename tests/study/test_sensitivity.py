"""Elasticities against finite differences, and Sobol indices against a closed form."""

import numpy as np
import pytest
import xarray as xr

import jaxplume as jp
from tests.support.sites import INPUTS, POINTS, WIDE_ROADS, period_mean, write_site


def changed(name, step, model, roads, receptors, met):
    """The period mean with one parameter times exp(step), or with the wind turned by `step` degrees."""
    factor = np.exp(step)
    if name == "wind_direction":
        met = met.replace(wind_direction=(met.wind_direction + step) % 360)
    elif name == "receptor_height":
        receptors = receptors.replace(z=receptors.z * factor)
    elif name == "emission_main":
        roads = roads.replace(emission=roads.emission * [factor, factor, 1])
    else:
        model, roads, met = (
            each.replace(**{name: getattr(each, name) * factor}) if name in each.leaves() else each
            for each in (model, roads, met)
        )
    return period_mean(roads, receptors, met, model=model, method="exact")


def test_elasticities_and_shares_match_separate_runs(command, tables):
    roads, receptors, met = scene = write_site(WIDE_ROADS)
    chosen = "constants,wind_speed,wind_direction,friction_velocity,obukhov_length,mixing_height,sources,emission_main"
    done = command("sensitivity", *INPUTS, "--parameters", chosen, "--at", "school", "--out", "s.nc", "--out", "s.png")
    assert done.status == 0
    result = xr.load_dataset("s.nc")
    assert result.elasticity.dims == ("parameter", "receptor")
    assert len(result.parameter) == 15
    for name in result.parameter.values:
        up, down = (changed(name, step, jp.NearSurface(), *scene) for step in (0.002, -0.002))
        np.testing.assert_allclose(
            result.elasticity.sel(parameter=name), np.log(up / down) / 0.004, atol=2e-3, err_msg=name
        )
    parts = [
        period_mean(roads.replace(emission=roads.emission * one), receptors, met, method="exact")[1]
        for one in np.eye(3)
    ]
    np.testing.assert_allclose(result.share, parts / np.sum(parts), rtol=1e-3)


@pytest.mark.parametrize(
    ("no2", "background", "of"),
    [
        (jp.Arm2(), {"no2": 18.0}, "no2_highest_day"),
        (jp.Photostationary(0.15), {"nox": 30.0, "no2": 20.0, "ozone": 60.0}, "no2_percentile"),
    ],
    ids=["arm2", "photostationary"],
)
def test_elasticities_through_chemistry_match_separate_runs(no2, background, of, tmp_path):
    points, receptors, met = write_site(POINTS.replace("0.02", "0.2"), folder=tmp_path)
    met, share = met.replace(temperature=290.0, solar_radiation=np.arange(48.0) * 9), list(no2.leaves())[-1]
    wanted = {"percentiles": [90], "ranks": [1], "average": "period"}

    def run(a=1.0, emission=1.0, nitrogen=1.0, ratio=1.0):
        own = {name: value * (1 if name == "ozone" else nitrogen) for name, value in background.items()}
        chemistry, sources = (
            no2.replace(**{share: ratio * getattr(no2, share)}),
            points.replace(emission=emission * points.emission),
        )
        return jp.run(
            sources, receptors, met, model=jp.NearSurface(a=0.57 * a), background=own, no2=chemistry, **wanted
        )

    names = ["a", "emission", "background", share.replace("highest", "highest_ratio")]
    steps = [
        [run(**{name: np.exp(step)}) for step in (0.002, -0.002)] for name in ("a", "emission", "nitrogen", "ratio")
    ]
    options = {"parameters": names, "background": background, "no2": no2, "percentiles": [90], "ranks": [1]}
    for variable in (of, "no2"):
        found = jp.sensitivity(points, receptors, met, of=variable, **options).elasticity
        np.testing.assert_allclose(
            found, [np.log(up[variable] / down[variable])[0] / 0.004 for up, down in steps], atol=2e-3
        )


def test_sobol_indices_match_a_known_answer(tmp_path):
    """The mean is E (w W + y Y) for independent uniform factors E, W and Y."""
    scene = write_site(folder=tmp_path)
    vary = {"emission_factor": "0.5:1.5", "emission_works_factor": "0:2", "emission_yard_factor": "0:2"}
    result = jp.sensitivity(*scene, parameters=["emissions"], vary=vary, members=4096)
    works, yard = jp.run(*scene).concentration.mean("time").to_numpy().T
    first = np.array([(works + yard) ** 2 / 12, works**2 / 3, yard**2 / 3])
    both = np.array([first[1] + first[2], first[1], first[2]]) / 12
    variance = first.sum(axis=0) + both[0]
    np.testing.assert_allclose(result.sobol_first, first / variance, atol=0.005)
    np.testing.assert_allclose(result.sobol_total, (first + both) / variance, atol=0.005)
    # For a function that is linear in a uniform variable, the bound is 12 / pi^2 times the total index.
    np.testing.assert_allclose(result.derivative_bound, 12 / np.pi**2 * (first + both) / variance, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--parameters", "e"], "nothing called 'e'"),
        (["--at", "mill"], "no receptors are called 'mill'"),
        (["--vary", "a=0.4:0.6", "--members", 100], "a power of 2"),
        (["--hour-limits", 200, "--of", "total_hours_over"], "is a count, which has no derivative"),
    ],
)
def test_bad_choices_are_refused(options, message, command):
    write_site()
    assert message in command("sensitivity", *INPUTS, *options, "--out", "s.nc").err
