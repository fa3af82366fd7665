"""Walcek's sheared plume, and the estimate of its shear."""

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxplume as jp
from jaxplume.physics.ekman import coriolis, ekman_wind
from tests.support import oracle
from tests.support.derivatives import assert_differentiable, assert_finite_in_float32

AIR = {"wind": 5.0, "shear": -0.005, "horizontal_diffusivity": 10.0, "vertical_diffusivity": 5.0}
WEATHER = (
    "time,wind_speed,wind_direction,wind_height,friction_velocity,obukhov_length,roughness,horizontal_diffusivity,"
    "vertical_diffusivity\n2021-07-01 01:00,4,270,10,0.3,200,0.1,10,5\n2021-07-01 02:00,4,270,10,0.3,200,0.1,10,5\n"
)
INPUTS = ["--model", "shear", "--sources", "s.csv", "--receptors", "h.csv", "--met", "m.csv", "--out", "c.nc"]


def unbounded(x, y, z):
    return jp.sheared_plume(x, **AIR).unbounded(y, z)


def test_check_values(float64):
    values = unbounded(5000.0, np.array([0.0, 200, -200]), np.array([0.0, 50, 50]))
    np.testing.assert_allclose(values, [1.57522542e-6, 3.81376210e-7, 1.29760575e-6], rtol=1e-8)


@jax.jit
def terms(at):
    slope, curvature = (derive(lambda at: unbounded(*at))(at) for derive in (jax.grad, jax.hessian))
    return 5 * slope[0], -0.005 * at[2] * slope[1], -10 * curvature[1, 1], -5 * curvature[2, 2]


@given(x=st.floats(500, 2e4), y=st.floats(-200, 200), z=st.floats(-100, 100))
def test_the_plume_solves_its_equation(x, y, z):
    with jax.enable_x64():
        parts = np.array(terms(np.array([x, y, z])))
    assert abs(parts.sum()) < 1e-12 * np.abs(parts).sum()


def test_mass_and_widths(float64):
    plume, y, z = jp.sheared_plume(5000.0, **AIR), np.arange(-4000, 4000, 10.0), np.arange(1, 1200, 2.0)[:, None]
    assert 5 * 20 * float(plume.reflected(y, z, 60.0).sum()) == pytest.approx(1, abs=1e-9)
    values = np.asarray(plume.unbounded(y, z - 601))
    for row, width in ((values[300], plume.effective_width), (values.sum(axis=0), plume.total_width)):
        assert np.sqrt(row @ y**2 / row.sum()) == pytest.approx(float(width), rel=1e-6)


@pytest.mark.parametrize("length", [80.0, -40.0])
def test_without_shear_it_is_the_plain_gaussian_with_walceks_diffusivity(length):
    met = jp.Weather(4.0, 270.0, 10.0, 0.3, length, 0.1, 600.0, shear=0.0)
    diffusivity = 0.4 * 0.3 * 90 * (1 / (0.74 + 5 * 90 / 80) if length > 0 else np.sqrt(1 + 9 * 90 / 40) / 0.74)
    wind = oracle.wind(met.leaves(), 50.0)
    sigma = np.sqrt(2 * diffusivity * 900 / wind)
    expected = 1e6 / wind * oracle.gauss(30, sigma) * (oracle.gauss(40, sigma) + oracle.gauss(60, sigma))
    ours = jp.concentration(jp.Shear(), jp.Points(0.0, 0.0, 50.0, 1.0), jp.Receptors(900.0, 30.0, 10.0), met)
    assert ours.item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("gradient", "z", "speed", "angle", "shear"),
    [
        (0, 50, 4.82955, -0.7587, -0.00221856),
        (0, 200, 6.56130, -6.4110, -0.00475641),
        (-1e-5, 200, 6.72451, -8.0093, -0.00630170),
        (-1e-5, 500, 8.53812, -22.8767, -0.00629933),
    ],
)
@pytest.mark.parametrize("hemisphere", [1, -1])
def test_the_ekman_wind(gradient, z, speed, angle, shear, hemisphere, float64):
    wind, found = ekman_wind(4 + 0j, 0.3, 5.0, hemisphere * 1e-4, gradient, z)
    assert (abs(complex(wind)), float(found)) == pytest.approx((speed, hemisphere * shear), rel=3e-6)
    assert np.angle(wind, deg=True) == pytest.approx(hemisphere * angle, abs=1e-4)


@pytest.fixture
def files(tmp_path):
    def write(stations=((0, 0), (1e5, 0), (0, 1e5), (9e4, 8e4))):
        rows = [f"2021-07-01 01:00,{x},{y},{100 * k},{288 - 1e-5 * x - 0.98 * k}" for k, (x, y) in enumerate(stations)]
        (tmp_path / "t.csv").write_text("\n".join(["time,x,y,elevation,temperature", *rows]))
        (tmp_path / "s.csv").write_text("group,x,y,height,emission\ns,0,0,210,1\n")
        (tmp_path / "h.csv").write_text("x,y,z\n5000,-900,260\n")
        (tmp_path / "m.csv").write_text(WEATHER)

    return write


def test_shear_from_stations_through_the_command(files, command):
    files()
    latitude = np.degrees(np.arcsin(1e-4 / coriolis(90)))
    assert (
        "1 missing: no valid temperature gradient east"
        in command("run", *INPUTS, "--stations", "t.csv", "--latitude", latitude).err
    )
    place = (5000 - 900j) * np.exp(1j * np.radians(8.0093))
    plume = jp.sheared_plume(place.real, **AIR | {"wind": 6.72451, "shear": -0.0063017})
    assert xr.load_dataset("c.nc").concentration[0].item() == pytest.approx(
        1e6 * float(plume.reflected(place.imag, 260, 210)), rel=1e-3
    )


def test_the_estimate_turns_with_the_wind_and_the_gradient():
    def shear(direction, east, north):
        met = jp.Weather(
            4.0,
            direction,
            10.0,
            0.3,
            200.0,
            0.1,
            800.0,
            temperature_gradient_east=east,
            temperature_gradient_north=north,
        )
        return jp.plume_details(
            jp.Shear(latitude=45.0), jp.Points(0.0, 0.0, 200.0, 1.0), jp.Receptors(1.0, 1.0, 1.0), met
        )["shear"].item()

    assert shear(270.0, -1e-5, 4e-6) == pytest.approx(shear(180.0, -4e-6, -1e-5), rel=1e-4)


@pytest.mark.parametrize(
    ("stations", "options", "message"),
    [
        (((0, 0), (1e5, 1e5), (2e5, 2e5)), ["--latitude", 45, "--stations", "t.csv"], "the stations lie on a line"),
        (((0, 0), (1, 0), (0, 1)), ["--latitude", 45, "--stations", "t.csv"], "not degrees"),
        ((), ["--latitude", 0], "fails near the equator"),
        ((), [], "the model shear needs shear"),
    ],
)
def test_refusals(stations, options, message, files, command):
    files(stations)
    done = command("run", *INPUTS, *options)
    assert done.status == 1
    assert message in done.err


def test_warnings_where_the_solution_does_not_hold():
    met = jp.Weather(4.0, 270.0, 10.0, 0.4, -30.0, 0.1, 500.0, shear=-0.003)
    with pytest.warns(jp.InputWarning) as caught:
        jp.run(jp.Points(0, 0, 50, 1), jp.Receptors(2e4, 0, 0), met, model=jp.Shear())
    assert ["no lid" in str(caught[0].message), "ground image" in str(caught[1].message)] == [True, True]


def scenes():
    met = jp.Weather(
        np.full(2, 4.0), 265.0, 10.0, 0.3, np.array([90.0, -60]), 0.1, 600.0, temperature_gradient_east=1e-5
    )
    receptors = jp.Receptors(np.array([900.0, 3000]), np.array([20.0, -50]), 40.0)
    scene = jp.Shear(latitude=50.0), jp.Points(0.0, 0.0, 60.0, 10.0), receptors, met
    return scene, (scene[0], jp.Points(900.0, 20.0, 0.0, 1.0), receptors, met.replace(wind_speed=np.array([0.0, 1])))


def test_gradients():
    assert_differentiable(*scenes())


def test_float32_and_vmap():
    assert_finite_in_float32(scenes()[1])
