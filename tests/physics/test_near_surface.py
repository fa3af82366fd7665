import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jaxplume as jp
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.surface_layer import psi, surface_layer, wind_speed
from tests.support import oracle
from tests.support.scenes import hour_of, random_weather

MODEL = jp.NearSurface()
NIGHT = jp.Weather(2.0, 270.0, 10.0, 0.15, 20.0, 0.1, 150.0)


@jax.jit
def state_of(model, met, height, sigma_z0, distance):
    return solve_state(model, surface_layer(met, 5.0), Release(height, sigma_z0), distance)


def test_psi_matches_its_closed_form(float64):
    zeta = np.concatenate([-np.logspace(-6, 4, 50), np.logspace(-6, 3, 50)])
    np.testing.assert_allclose(psi(zeta), oracle.psi(zeta), rtol=1e-9, atol=1e-14)


def test_the_profile_passes_through_the_measured_wind_and_is_held_below_its_floor():
    air = surface_layer(NIGHT, 5.0)
    assert wind_speed(air, 10.0) == pytest.approx(2.0)
    assert 0 < wind_speed(air, 0.0) == pytest.approx(wind_speed(air, 0.7))


@pytest.mark.parametrize(("double", "tolerance"), [(False, 2e-5), (True, 1e-8)])
@given(seed=st.integers(0, 10**6), height=st.floats(0, 60), sigma_z0=st.floats(0, 10))
def test_the_coupled_state_is_the_root_that_bisection_finds(double, tolerance, seed, height, sigma_z0):
    met, distance = random_weather(seed, 1), np.logspace(0, 5, 30)
    with jax.enable_x64(double):
        state = state_of(MODEL, met, height, sigma_z0, distance)
    wind, sigma_z, sigma_y, weight = oracle.state(hour_of(met, 0), distance, height, sigma_z0)
    for ours, theirs in ((state.wind, wind), (state.sigma_z, sigma_z), (state.meander_weight, weight)):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance)
    np.testing.assert_allclose(state.sigma_y, sigma_y, rtol=10 * tolerance)


def test_the_plume_carries_all_the_mass(float64):
    state = state_of(MODEL, NIGHT, 2.0, 1.0, 200.0)
    flux, _ = integrate.quad(lambda z: float(state.wind * state.crosswind_integral(z)), 0, 200)
    assert flux == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("receptors", [20, 600], ids=["solved", "tabulated"])
def test_points_match_the_oracle(receptors):
    rng, met = np.random.default_rng(1), random_weather(1, 12)
    radius, angle = np.exp(rng.uniform(-1, 8, receptors)), rng.uniform(0, 7, receptors)
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    ours = jp.concentration(MODEL, jp.Points(0.0, 0.0, 2.0, 3.0, 0.5), jp.Receptors(x, y, 1.5), met)
    for index in range(len(met)):
        hour = hour_of(met, index)
        expected = 3e6 * oracle.point(hour, *oracle.wind_frame(hour, x, y), 1.5, 2.0, 0.5)
        np.testing.assert_allclose(ours[index, :, 0], expected, rtol=5e-4)


def test_plume_and_meander_add_up_and_only_meander_goes_upwind():
    def at(**options):
        points, receptors = jp.Points(0.0, 0.0, 1.0, 1.0), jp.Receptors(np.array([-50.0, 50.0]), 0.0, 1.5)
        return np.ravel(jp.concentration(jp.NearSurface(**options), points, receptors, NIGHT))

    plume, meander = at(part="plume"), at(part="meander")
    np.testing.assert_allclose(plume + meander, at(), rtol=1e-6)
    assert plume[0] == 0 < meander[0]
    weight = oracle.state(hour_of(NIGHT, 0), 50.0, 1.0, 0.0)[3]
    np.testing.assert_allclose(at(meander=False), plume / (1 - weight), rtol=1e-5)


@pytest.mark.parametrize(
    ("field", "code"),
    [
        ("wind_speed", 0.0),
        ("wind_speed", 999.0),
        ("wind_direction", 999.0),
        ("friction_velocity", -9.0),
        ("obukhov_length", np.nan),
        ("obukhov_length", 0.0),
        ("roughness", np.nan),
        ("mixing_height", -999.0),
    ],
)
def test_a_calm_or_missing_hour_is_nan(field, code):
    met = NIGHT.replace(**{field: np.array([getattr(NIGHT, field), code])})
    values = jp.concentration(MODEL, jp.Points(0.0, 0.0, 1.0, 1.0), jp.Receptors(50.0, 0.0, 1.5), met)
    assert values[0, 0, 0] > 0
    assert jnp.isnan(values[1, 0, 0])


@pytest.mark.parametrize("length", [30.0, -30.0])
@pytest.mark.parametrize("lid", [500.0, np.inf])
def test_the_earlier_spreads_follow_equations_2_and_3(length, lid, float64):
    met = NIGHT.replace(obukhov_length=length, mixing_height=lid, sigma_v=0.4)
    state = state_of(jp.load_model(model="earlier"), met, 0.5, 0.0, 100.0)
    time = 100 / float(state.wind)
    factor = (1 + 0.7 * 100 / 30) ** (-1 / 3) if length > 0 else (1 + 0.0006 * (100 / 30) ** 2) ** 0.5
    assert state.sigma_z == pytest.approx(np.sqrt(2 / np.pi) * 0.15 * time * factor)
    depth = lid if np.isfinite(lid) else 2300 * 0.15**1.5
    assert state.sigma_y == pytest.approx(0.4 * time * (1 + 78 * 0.4 * time / depth) ** -0.3)
