import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import calibrate
import jaxplume as jp
from tests.support import oracle
from tests.support.derivatives import assert_differentiable, assert_finite_in_float32

exponents = given(p=st.floats(0, 0.6), n=st.floats(0, 1.3), x=st.floats(10, 2000))


def plume_at(x, p, n):
    return jp.power_law_plume(x, wind=2.0, p=p, diffusivity=0.15, n=n, sigma_v=0.5)


@jax.jit
def both_sides(x, p, n):
    def value(x, z):
        return plume_at(x, p, n).crosswind_integral(z)

    z = 0.4 * plume_at(x, p, n).mean_height
    mixing = jax.grad(lambda z: 0.15 * z**n * jax.grad(value, 1)(x, z))(z)
    return (
        2 * z**p * jax.grad(value)(x, z),
        mixing,
        jax.grad(lambda x: plume_at(x, p, n).sigma_y)(x) * plume_at(x, p, n).wind,
    )


@exponents
def test_the_power_law_solution_satisfies_its_equations(p, n, x):
    with jax.enable_x64():
        advection, mixing, sigma_v = map(float, both_sides(x, p, n))
    assert (advection, sigma_v) == pytest.approx((mixing, 0.5), rel=1e-9)


@exponents
def test_it_conserves_mass_and_has_its_moments(p, n, x):
    with jax.enable_x64():
        plume = plume_at(x, p, n)
        z = float(plume.mean_height) * np.exp(np.arange(-25, 8, 0.05))
        mass, moments = (
            0.05 * z * np.asarray(plume.crosswind_integral(z)),
            (float(plume.mean_height), float(plume.sigma_z)),
        )
    assert mass @ (2 * z**p) == pytest.approx(1, abs=1e-8)
    assert (mass @ z / mass.sum(), np.sqrt(mass @ z**2 / mass.sum())) == pytest.approx(moments, rel=1e-8)


@pytest.mark.parametrize("length", [15.0, -10.0])
def test_similarity_profiles_against_scipy(length):
    met, s = jp.Weather(3.0, 270.0, 2.0, 0.25, length, 0.006, sigma_v=0.6), 1.5
    b = special.gamma(2 / s) / special.gamma(1 / s)

    def mean_wind(centre):
        weighted = integrate.quad(
            lambda t: oracle.wind(met.leaves(), t * centre / b) * np.exp(-(t**s)), 0, 12, points=[0.042 * b / centre]
        )
        return weighted[0] / special.gamma(1 + 1 / s)

    def slopes(_, state):
        phi = 1 + 5 * state[0] / length if length > 0 else (1 - 16 * state[0] / length) ** -0.5
        return [s * b**s * 0.4 * 0.25 / (phi * oracle.wind(met.leaves(), state[0])), 0.6 / mean_wind(state[0])]

    x = np.array([5.0, 50, 800])
    centre, sigma_y = integrate.solve_ivp(slopes, (0, 800), [0.46, 0], t_eval=x, rtol=1e-7).y
    scene = jp.VanUlden(), jp.Points(0.0, 0.0, 0.46, 1.0), jp.Receptors(x, 0.0, 1.5), met
    details = jp.plume_details(*scene)
    np.testing.assert_allclose(
        [details["mean_height"][0, :, 0], details["sigma_y"][0, :, 0]], [centre, sigma_y], rtol=2e-3
    )
    integral = (
        s * b / special.gamma(1 / s) * np.exp(-((b * 1.5 / centre) ** s)) / (centre * np.vectorize(mean_wind)(centre))
    )
    np.testing.assert_allclose(np.ravel(jp.concentration(*scene)), 1e6 * integral * oracle.gauss(0, sigma_y), rtol=4e-3)


def test_it_can_be_scored_on_prairie_grass():
    table = calibrate.evaluate({"theory": jp.load_model(model="van-ulden")}, "prairie-grass").query(
        "stability == 'all'"
    )
    assert list(table["count"]) == [212, 151, 70, 433]
    assert table.set_index("quantity").fac2["crosswind_integral"] > 0.8
    with pytest.raises(jp.InputError, match="shear cannot be compared"):
        calibrate.evaluate({"sheared": jp.load_model(model="shear")})


def scenes():
    met = jp.Weather(np.full(2, 3.0), 265.0, 2.0, 0.25, np.array([20.0, -15]), 0.006, sigma_v=0.6)
    receptors = jp.Receptors(np.array([60.0, 400]), np.array([3.0, 20]), 1.5)
    scene = jp.VanUlden(), jp.Points(0.0, 0.0, 0.5, 1.0), receptors, met
    return scene, (
        scene[0],
        jp.Points(60.0, 3.0, 0.0, 1.0),
        receptors.replace(z=0.0),
        met.replace(wind_speed=np.array([0.0, 1])),
    )


def test_gradients():
    assert_differentiable(*scenes())


def test_float32_and_vmap():
    assert_finite_in_float32(scenes()[1])
