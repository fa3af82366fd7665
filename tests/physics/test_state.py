"""The coupled solve against bisection over all admissible inputs, and `plume_state`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplume as jp
from jaxplume.io.models.catalogue import families
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.surface_layer import NO_LID
from tests.conftest import ROOT
from tests.support import oracle
from tests.support.scenes import hour_of, random_weather
from tests.support.sites import write_site
from tests.support.sweeps import hard_weather


def any_states(count):
    """Weather, constants, and distance, height and initial spread, each drawn with no regard to the others."""
    rng = np.random.default_rng(0)

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    def sometimes(values, otherwise):
        return np.where(rng.random(count) < 0.7, values, otherwise)

    hours = {
        "wind_speed": between(0.1, 40),
        "wind_height": between(1, 100),
        "friction_velocity": between(0.005, 3),
        "obukhov_length": rng.choice([-1, 1], count) * between(1, 8888),
        "roughness": between(0.001, 2),
        "mixing_height": sometimes(between(1, 5000), np.inf),
        "convective_velocity": sometimes(between(0.05, 4), -9.0),
        "sigma_v": sometimes(between(0.02, 4), np.nan),
    }
    constants = {name: value * between(0.5, 2) for name, value in oracle.PUBLISHED.items()}
    return hours, constants, (between(1, 3e5), sometimes(between(0.1, 100), 0.0), sometimes(between(0.1, 20), 0.0))


@pytest.mark.computes
def test_a_million_states_are_the_roots_that_bisection_finds():
    hours, constants, (distance, height, sigma_z0) = any_states(10**6)
    lid = {"mixing_height": np.minimum(hours["mixing_height"], NO_LID)}  # No plume gets deeper than 8,000 km.
    wind, sigma_z, *_ = oracle.state(hours | lid, distance, height, sigma_z0, constants)

    @jax.jit
    def solve(model, met, *place):
        return solve_state(model, model.air(met), Release(*place[1:]), place[0])

    for double, tolerance in ((False, 1e-4), (True, 1e-8)):
        with jax.enable_x64(double):
            met = jp.Weather(wind_direction=0.0, **hours)
            state = solve(jp.NearSurface(**constants), met, distance, height, sigma_z0)
        np.testing.assert_allclose(state.wind, wind, rtol=tolerance)
        np.testing.assert_allclose(state.sigma_z, sigma_z, rtol=tolerance)


@pytest.mark.parametrize("method", ["fast", "exact"])
def test_rough_ground_under_a_friction_velocity_that_is_off_the_profile(method):
    folder = ROOT / "tests/reference/faults/unsettled-root"
    site = jp.read_sources(folder / "roads.csv"), jp.read_receptors(folder / "homes.csv")
    found = jp.run(*site, jp.read_met(folder / "weather.csv"), method=method).concentration.to_numpy()
    np.testing.assert_allclose(found[[0, 1, 2], [1, 2, 0], 0], [47.76, 6.072, 62.82], rtol=1e-3)


class Jumping(jp.NearSurface):
    """In unstable air, the plume is deep in a wind below 3 m/s and thin in any other. No wind may fit its own plume."""

    def vertical_spread(self, distance, wind, air):
        jump = jnp.where(wind < 3, 100.0, 0.01)
        return jnp.where(air.stable, super().vertical_spread(distance, wind, air), jump)


JUMPING_WEATHER = jp.Weather(4.0, 270.0, 10.0, 0.3, np.array([50.0, -50.0, 80.0]), 0.1, 800.0)


def test_a_root_that_does_not_settle_is_nan():
    wind = jp.plume_state(Jumping(), JUMPING_WEATHER, [10.0, 100.0]).wind
    np.testing.assert_array_equal(np.isnan(wind), [[False] * 2, [True] * 2, [False] * 2])


def test_float32_settles_where_a_faint_turbulence_makes_the_residual_steep():
    """Over rough ground, the wind rises from nothing within a few centimetres."""
    site = jp.Roads(0.0, -5.0, 0.0, 5.0, 1.0, 1.5, 1e-3), jp.Receptors(30.0, 0.0, 1.5)
    assert np.isfinite(jp.concentration(jp.NearSurface(), *site, hard_weather("all", 1, 8192), "exact")).all()


def test_a_run_counts_such_hours_and_leaves_them_out():
    site = jp.Points(0.0, 0.0, 1.0, 1.0), jp.Receptors(100.0, 0.0, 1.5)
    result = jp.run(*site, JUMPING_WEATHER, model=Jumping(), average="period")
    assert (result.unsettled_hours, result.missing_hours, result.usable_hours) == (1, 1, 2)
    expected = jp.concentration(jp.NearSurface(), *site, JUMPING_WEATHER[::2]).mean()
    np.testing.assert_allclose(result.concentration, expected, rtol=1e-5)


def test_plume_state_has_the_spreads_the_wind_and_the_mean_height():
    met, distance = random_weather(3, 6), np.array([0.2, 1, 30, 2000])
    met.wind_speed[2] = 0
    state = jp.plume_state(jp.NearSurface(), met, distance, height=2.0, sigma_z0=1.5)
    found = np.array([state.wind, state.sigma_z, state.sigma_y, state.crosswind_integral(1.5), state.mean_height])
    assert found.shape == (5, 6, 4)
    assert np.isnan(found[:, 2]).all()
    for index in (0, 1, 3, 4, 5):
        wind, sigma_z, sigma_y, _ = oracle.state(hour_of(met, index), np.maximum(distance, 1), 2.0, 1.5)
        z = np.linspace(0, 10, 20001)[:, None] * sigma_z
        profile = oracle.gauss(z - 2, sigma_z) + oracle.gauss(z + 2, sigma_z)
        integral = (oracle.gauss(0.5, sigma_z) + oracle.gauss(3.5, sigma_z)) / wind
        expected = [wind, sigma_z, sigma_y, integral, np.trapezoid(z * profile, z, axis=0)]
        np.testing.assert_allclose(found[:, index], expected, rtol=1e-4)


@pytest.mark.parametrize("name", [name for name, family in families().items() if issubclass(family, jp.PlumeModel)])
def test_plume_state_gives_the_peak_of_every_family_and_finite_gradients(name):
    model, distance = jp.load_model(model=name).replace(meander=False), np.array([20.0, 500.0])
    met = random_weather(4, 3).replace(wind_direction=np.array([270, 999, 270.0]))

    def peaks(model, height, z):
        state = jp.plume_state(model, met, distance, height)
        return 1e6 * state.crosswind_integral(z) / (np.sqrt(2 * np.pi) * state.sigma_y)

    expected = jp.concentration(model, jp.Points(0.0, 0.0, 1.0, 1.0), jp.Receptors(distance, 0.0, 1.5), met)
    np.testing.assert_allclose(peaks(model, 1.0, 1.5), expected[..., 0], rtol=1e-4)
    gradient = jax.jit(jax.grad(lambda given: jnp.nansum(peaks(*given))))((model, 1.0, 1.5))
    assert np.isfinite(jax.tree.leaves(gradient)).all()


def test_plume_state_refuses_a_model_with_a_formula_of_its_own():
    with pytest.raises(TypeError, match="plume_details"):
        jp.plume_state(jp.Aermod(), JUMPING_WEATHER, 10.0)


@pytest.mark.parametrize("rows", [1, -2, slice(1, 2), [1], np.array([1]), jnp.array([1]), [False, True, False]])
def test_every_record_is_indexed_like_an_array(rows):
    roads = jp.Roads(np.arange(3.0), 0.0, 5.0, 5.0, 1.0, 2.0, jnp.arange(3.0), group=tuple("abc"), origin=(7.0, 8.0))[
        rows
    ]
    assert (len(roads), *roads.x1, *roads.emission, roads.y2, roads.groups, roads.origin) == (
        1,
        1,
        1,
        5,
        ("b",),
        (7, 8),
    )
    assert jp.Points(np.arange(3.0), 0.0, 1.0, 1.0, group="works")[rows].groups == ("works",)
    assert jp.Receptors(np.arange(3.0), 0.0, 1.5, name=tuple("abc"))[rows].name == ("b",)
    assert JUMPING_WEATHER[rows].obukhov_length == -50


def test_times_pass_through_jit_and_are_no_part_of_the_structure(tmp_path):
    met = write_site(folder=tmp_path)[2]
    first, second, same = met[:24], met[24:], jax.jit(lambda met: met)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert same(first).stamps + same(second).stamps == tuple(met.stamps)
    with pytest.raises(ValueError, match="changed its times"):
        jax.tree.map(lambda leaf: 1.01 * leaf, met).stamps[0]
