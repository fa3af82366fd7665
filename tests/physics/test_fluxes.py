"""Fluxes from plain weather, against AERMET's own files, the equations solved by SciPy, and finite differences."""

from datetime import datetime, timedelta

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxplume as jp
from jaxplume.physics.fluxes.energy import sun_elevation
from jaxplume.physics.stamps import Clock, Stamp
from tests.support.aermet import CITIES, beside_a_road, plain_weather

HOURS, G = 720, 9.80655


def psi(zeta):
    mu = (1 - 16 * min(zeta, 0)) ** 0.25
    return 2 * np.log((1 + mu) / 2) + np.log((1 + mu**2) / 2) - 2 * np.arctan(mu) + np.pi / 2


def any_weather(adjusted=0.0):
    """A month in which each field sweeps its range."""
    rng = np.random.default_rng(0)
    ranges = {"temperature": (235, 315), "cloud_cover": (0, 1), "albedo": (0.05, 0.9), "pressure": (6e4, 1.05e5)}
    fields = {name: rng.uniform(*ends, HOURS) for name, ends in ranges.items()}
    speed, roughness, bowen = (
        np.exp(rng.uniform(*np.log(ends), HOURS)) for ends in ((0.1, 30), (1e-4, 1.3), (0.1, 10))
    )
    stamps = [Stamp.ending(datetime(2021, 6, 1, 1) + timedelta(hours=hour)) for hour in range(HOURS)]
    site = {"latitude": 48.0, "longitude": 11.0, "clock": Clock("UTC+1", 1.0), "adjusted_friction_velocity": adjusted}
    return jp.Weather(speed, 270.0, 10.0, np.nan, np.nan, roughness, bowen_ratio=bowen, stamps=stamps, **fields, **site)


def by_scipy(hour, sun, adjusted):
    """u* and L by the published equations, one hour at a time."""
    wind, z0, t, n, albedo = hour.wind_speed, hour.roughness, hour.temperature, hour.cloud_cover, hour.albedo
    capacity = 1004 * hour.pressure / (287.04 * t)

    def net(angle):
        reflected = albedo + (1 - albedo) * np.exp(-0.1 * angle - (1 - albedo) ** 2 / 2) if angle > 0 else 1
        light = max(0, 990 * np.sin(np.radians(angle)) - 30) * (1 - 0.75 * n**3.4)
        return ((1 - reflected) * light + 5.31e-13 * t**6 - 5.67e-8 * t**4 + 60 * n) / 1.12

    if sun > 0 and net(sun) > 0:
        flux = max(0.1, 0.9 * net(sun) / (1 + 1 / hour.bowen_ratio)) / capacity

        def length(u):
            return -t * u**3 / (0.4 * G * flux)

        u = brentq(lambda u: u * (np.log(10 / z0) - psi(10 / length(u)) + psi(z0 / length(u))) - 0.4 * wind, 1e-3, 20)
        return u, -np.clip(-length(u), 1, 8888)
    theta = 0.08 if adjusted else 0.09 * (1 - n**2 / 2)
    if sun > 0:
        theta *= 1 - (sun / (brentq(net, 0, 90) if net(90) > 0 else 90)) ** 2
    beta, z = (4.7, 10 - 5 * z0) if adjusted else (5, 10)
    drag = 0.4 / np.log(z / z0)
    q = 2 * np.sqrt(beta * (z - adjusted * z0) * G * theta / (t * drag)) / wind
    shape = max(q / 2, (1 + np.exp(-(q**2) / 2)) / (1 - np.exp(-2 / q))) if adjusted else 1 + max(0, 1 - q**2) ** 0.5
    u, theta = drag * wind / 2 * shape, theta / max(1, q)
    roots = np.roots([1, -drag * wind, 0, beta * z * G * 64 / capacity * drag / t])
    if u * theta > 64 / capacity and (largest := roots[roots.imag == 0].real.max()) > 0:
        u, theta = largest, 64 / capacity / largest
    return u, np.clip(max(t * u**2 / (0.4 * G * theta), adjusted * 1100 * u**2), 1, 8888)


@pytest.mark.parametrize("adjusted", [0.0, 1.0])
def test_the_whole_range_matches_the_equations_solved_by_scipy(adjusted, float64):
    met = any_weather(adjusted)
    found, days = jp.estimate_fluxes(met), met.stamps.day_of_year
    sun = np.mean(
        [jax.jit(sun_elevation)(met.stamps.second / 3600 - back, days, 11.0, 48.0) for back in (1, 2)], axis=0
    )
    rows = [
        met.replace(**{name: own[row] for name, own in met.leaves().items() if np.ndim(own)}) for row in range(HOURS)
    ]
    expected = np.transpose([by_scipy(hour, angle, adjusted) for hour, angle in zip(rows, sun, strict=True)])
    np.testing.assert_allclose([found.friction_velocity, found.obukhov_length], expected, rtol=1e-5)
    assert (found.mixing_height >= 1).all() and (found.mixing_height <= 4000).all()  # noqa: PT018


def test_what_is_measured_is_taken_and_the_order_of_rows_is_free(float64):
    met = any_weather(np.zeros(HOURS))
    whole = jp.estimate_fluxes(met)
    u_star, length = whole.friction_velocity, whole.obukhov_length
    heat = -1004 * met.pressure / 287.04 * u_star**3 / (0.4 * G * length)
    # The other hours were held by a limit, or their wind can carry the same flux with two values of u*.
    free = (abs(length) > 1) & (abs(length) < 8888) & ((length < 0) | (length > 100))
    for measured in (
        {"heat_flux": heat},
        {"friction_velocity": u_star},
        {"heat_flux": heat, "friction_velocity": u_star},
    ):
        again = jp.estimate_fluxes(met, **measured)
        np.testing.assert_allclose(again.obukhov_length[free], length[free], rtol=1e-4)
    assert (jp.estimate_fluxes(met, mixing_height=700.0).mixing_height == 700).all()
    np.testing.assert_allclose(jp.estimate_fluxes(met[::-1]).mixing_height[::-1], whole.mixing_height)


def test_a_mixed_layer_grows_alike_whether_or_not_the_morning_is_on_record(float64):
    steady = {name: np.full(HOURS, value) for name, value in {"temperature": 290.0, "cloud_cover": 0.3}.items()}
    met = any_weather().replace(**steady, albedo=0.2, pressure=1e5, bowen_ratio=1.0)
    gapped = met.replace(temperature=np.where(np.arange(HOURS) % 24 < 12, np.nan, 290.0))
    whole, found = (jp.estimate_fluxes(each).convective_height[12::24] for each in (met, gapped))
    assert whole.min() > 1000
    np.testing.assert_allclose(found, whole, rtol=1e-6)


def test_sunlight_stands_for_cloud(float64):
    met = any_weather().replace(cloud_cover=np.full(HOURS, 0.7))
    days, hours = met.stamps.day_of_year, met.stamps.second / 3600
    sun = np.mean([jax.jit(sun_elevation)(hours - back, days, 11.0, 48.0) for back in (1, 2)], axis=0)
    light = np.maximum(990 * np.sin(np.radians(sun)) - 30, 0) * (1 - 0.75 * 0.7**3.4)
    found = jp.estimate_fluxes(met.replace(cloud_cover=np.full(HOURS, np.nan), solar_radiation=light))
    np.testing.assert_allclose(found.obukhov_length, jp.estimate_fluxes(met).obukhov_length, rtol=1e-3)


def test_gradients_reach_roughness_bowen_ratio_and_cloud_past_calms_and_gaps(float64):
    met, names = any_weather()[:72], ("roughness", "bowen_ratio", "cloud_cover")
    met.wind_speed[5], met.temperature[30], met.cloud_cover[40] = 0, np.nan, np.nan

    def total(factors):
        own = {name: jnp.nan_to_num(getattr(met, name)) * factor for name, factor in zip(names, factors, strict=True)}
        own["cloud_cover"] = jnp.where(np.isnan(met.cloud_cover), np.nan, own["cloud_cover"])
        found = jp.estimate_fluxes(met.replace(**own))
        return jnp.nansum(jp.concentration(jp.NearSurface(), jp.Points(0.0, 0.0, 1.0, 1.0), homes, found))

    homes, both = jp.Receptors(np.array([50.0, 2000.0]), 0.0, 1.5), jax.jit(jax.value_and_grad(total))
    at = np.full(3, 0.9)
    expected = [(both(at + step)[0] - both(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(at)[1], expected, rtol=1e-4)
    assert np.all(expected)


def test_float32_settles_everywhere_and_lowers_for_cuda():
    with jax.enable_x64():
        expected = jp.estimate_fluxes(any_weather()).friction_velocity
    np.testing.assert_allclose(jp.estimate_fluxes(any_weather()).friction_velocity, expected, rtol=2e-3)

    def total(roughness):
        return jnp.nansum(jp.estimate_fluxes(any_weather().replace(roughness=roughness)).mixing_height)

    module = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(0.1).mlir_module()
    assert "f64" not in module and "callback" not in module  # noqa: PT018


@pytest.mark.xdist_group("aermet")
@pytest.mark.parametrize("city", CITIES)
@pytest.mark.filterwarnings("ignore:.*is taken as a gap", "ignore:.*among the roughness elements")
def test_a_year_agrees_with_aermets(city, real_data):
    """A closed form keeps it quick. `benchmarks.accuracy fluxes` takes the default method."""
    theirs, ours = plain_weather(real_data, city)
    both = jp.NearSurface().usable(theirs) & jp.NearSurface().usable(ours)
    assert both.sum() > 0.99 * jp.NearSurface().usable(theirs).sum()
    assert np.mean(np.sign(ours.obukhov_length[both]) == np.sign(theirs.obukhov_length[both])) > 0.99
    found, expected = (beside_a_road(met[:8760], _closed_form) for met in (ours, theirs))
    np.testing.assert_allclose(found, expected, rtol=0.02)


def _closed_form(road, homes, met):
    """In blocks of one shape, with only the fields that every city has."""
    met = jp.Weather(*list(met.leaves().values())[:9])
    blocks = (met[first : first + 438] for first in range(0, 8760, 438))
    return np.vstack([jp.concentration(jp.NearSurface(), road, homes, block, "briant") for block in blocks])
