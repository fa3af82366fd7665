"""Stacks against AERMOD 24142's own output."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxplume as jp
from jaxplume.physics.aermod.convective import drafts
from jaxplume.physics.aermod.section import images
from tests.conftest import ROOT
from tests.support import oracle
from tests.support.derivatives import assert_differentiable, assert_finite_in_float32

FOLDER = ROOT / "tests/reference/aermod-stack"
MODEL = jp.Aermod()
INPUTS = ["--model", "aermod", "--sources", "stacks.csv", "--receptors", "homes.csv", "--met", FOLDER / "met.sfc"]


@pytest.fixture
def scene(tmp_path):
    names = ["group", "emission", "height", "exit_temperature", "exit_velocity", "diameter"]
    pd.read_csv(FOLDER / "stacks.csv", names=names, header=0).assign(x=0, y=0).to_csv(
        tmp_path / "stacks.csv", index=False
    )
    pd.read_csv(FOLDER / "receptors.csv", names=["name", "x", "y", "z"], header=0).to_csv(
        tmp_path / "homes.csv", index=False
    )
    return (
        jp.read_sources(tmp_path / "stacks.csv"),
        jp.read_receptors(tmp_path / "homes.csv"),
        jp.read_met(FOLDER / "met.sfc"),
    )


@pytest.fixture
def expected(scene):
    rows = pd.concat(map(pd.read_csv, FOLDER.glob("concentrations_*.csv")))
    table = rows.pivot_table(index=["hour", "receptor"], columns="stack", values="conc_ug_m3")
    return table[list(scene[0].groups)].to_numpy().reshape(24, 25, 6)


def test_float64_matches_aermod(scene, expected, float64):
    np.testing.assert_allclose(jp.concentration(MODEL, *scene), expected, rtol=1e-3, atol=1e-9)


def test_the_command_matches_aermod(scene, expected, command):
    assert command("run", *INPUTS, "--out", "c.nc").status == 0
    ours = xr.load_dataset("c.nc").concentration.to_numpy()
    np.testing.assert_allclose(ours[expected > 1e-3], expected[expected > 1e-3], rtol=5e-3)


def test_the_three_sources_add_up(scene, expected):
    details = {name: np.asarray(values) for name, values in jp.plume_details(MODEL, *scene).items()}
    total = details["direct"] + details["indirect"] + details["penetrated"]
    np.testing.assert_allclose(total, expected, rtol=5e-3, atol=1e-6)
    assert details["penetration"][7, 0, 5] == 1
    assert not details["indirect"][:6].any()
    assert (details["height"][9, 5, 3:] > scene[0].height[3:]).all()


def test_tables_in_distance_change_little(scene):
    rng = np.random.default_rng(0)
    radius, angle = np.exp(rng.uniform(np.log(20), np.log(2e4), 500)), rng.uniform(-2, 2, 500)
    receptors = jp.Receptors(
        radius * np.cos(angle), radius * np.sin(angle), np.repeat([1.5, 40.0, 7.0], [240, 240, 20])
    )
    fast, exact = (
        np.asarray(jp.concentration(MODEL, scene[0], receptors, scene[2], method)) for method in ("fast", "exact")
    )
    assert (fast != exact).mean() > 0.5
    np.testing.assert_allclose(fast, exact, rtol=3e-3, atol=1e-8)


def test_terrain_matches_aermod(scene, float64):
    rows = pd.read_csv(FOLDER / "terrain.csv")
    places = rows[(rows.hour == 7) & (rows["stack"] == "jet")]
    receptors = jp.Receptors(*places[["x", "y", "z"]].to_numpy().T, elevation=places.elevation.to_numpy())
    ours = jp.concentration(MODEL, scene[0].replace(elevation=400.0), receptors, scene[2])
    np.testing.assert_allclose(np.ravel(ours[6:18]), rows.concentration, rtol=1e-3, atol=1e-9)


def test_terrain_in_a_stable_hour_matches_aermod():
    folder = ROOT / "tests/reference/faults/stack-with-elevations"
    stack, met = jp.read_sources(folder / "stack.csv"), jp.read_met(folder / "met.sfc")
    hills = {"elevation (m)": [101, 130, 160, 80, 125], "hill_height": [101, 200, 400, 80, 300]}
    places = jp.read_receptors({"x": [1000, 1000, 1000, 500, 2000], "y": [0] * 5, **hills}, height=0)
    expected = [7.317148, 7.997401, 7.445261, 3.415355, 4.416080]
    np.testing.assert_allclose(np.ravel(jp.run(stack, places, met, model=MODEL).concentration), expected, rtol=1e-3)
    home = jp.run(stack, jp.read_receptors(folder / "homes.csv"), met, model=MODEL)
    assert home.concentration.item() == pytest.approx(expected[0], rel=1e-3)


def test_what_is_not_modelled_is_refused_by_name(scene):
    stacks, receptors, met = scene
    for arguments, message in [
        ((stacks.replace(diameter=None), receptors, met), "needs diameter"),
        ((stacks, receptors, met.replace(temperature=None)), "needs temperature"),
        ((stacks.replace(height=6000.0), receptors, met), "above 5,000 m"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.run(*arguments, model=MODEL)


def test_what_a_model_ignores_gets_a_warning(scene, command):
    passive = command("run", *INPUTS[2:], "--out", "c.nc", "--latitude", 40, "--method", "briant").err
    assert "stacks.csv: the model near-surface does not use exit_temperature, exit_velocity, diameter" in passive
    assert "--latitude is not used" in passive
    assert "The method briant is for roads" in passive
    assert "does not use --no-meander" in command("run", *INPUTS, "--out", "c.nc", "--no-meander").err


@given(sigma_w=st.floats(0.02, 3), skewness=st.floats(0, 5))
def test_the_drafts_have_the_moments_asked_for(sigma_w, skewness):
    with jax.enable_x64():
        weight, mean, sigma = map(np.asarray, drafts(jax.numpy.asarray(sigma_w), skewness * sigma_w**3, 2.0))
    moments = [weight @ part for part in (mean**0, mean, mean**2 + sigma**2, mean**3 + 3 * mean * sigma**2)]
    np.testing.assert_allclose(moments, [1, 0, sigma_w**2, skewness * sigma_w**3], rtol=1e-9, atol=1e-12)


@given(sigma=st.floats(20, 2e4), centre=st.floats(0, 500), z=st.floats(0, 500))
def test_the_image_sum_keeps_its_tail(sigma, centre, z):
    centres = centre + 1000 * np.arange(1000)
    whole = np.sum(oracle.gauss(z - centres, sigma) + oracle.gauss(z + centres, sigma))
    assert float(images(centre, jax.numpy.asarray(sigma), z, 500.0)) == pytest.approx(whole, rel=1e-3, abs=1e-30)


def small_scene(scene):
    """Three hours, moved off the grid's heights, where the model has kinks and jumps."""
    met = scene[2][np.array([2, 7, 9])].replace(stamps=None, sigma_v=1.0)
    met = met.replace(
        **{
            name: 1.037 * getattr(met, name)
            for name in ("convective_height", "mechanical_height", "temperature_height", "lapse_rate")
        }
    )
    stacks = jp.Points(0.0, 0.0, 37.0, 100.0, exit_temperature=430.0, exit_velocity=12.0, diameter=2.4, elevation=100.0)
    return (
        MODEL,
        stacks,
        jp.Receptors(np.array([250.0, 1700, -300]), np.array([10.0, 90, 40]), np.array([1.3, 33, 1.3])),
        met,
    )


def awkward_scene(scene):
    """A cold, still release on the ground, a receptor on top of it, and a missing hour."""
    model, stacks, _, met = small_scene(scene)
    stacks = stacks.replace(height=0.0, exit_temperature=0.0, exit_velocity=0.0, diameter=0.0)
    receptors = jp.Receptors(np.array([0.0, 0, 300]), np.array([0.0, 50, 0]), np.array([0.0, 0, 900]))
    return model, stacks, receptors, met.replace(temperature=met.temperature * [1, 1, np.nan])


def test_gradients(scene):
    assert_differentiable(small_scene(scene), awkward_scene(scene))


def test_float32_and_vmap(scene):
    cold_jet = jp.Points(0.0, 0.0, 30.0, 1.0, exit_temperature=0.0, exit_velocity=25.0, diameter=1.0)
    assert_finite_in_float32((MODEL, cold_jet, scene[1][::3], scene[2].replace(stamps=None)))
