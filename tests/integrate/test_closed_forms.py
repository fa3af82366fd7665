"""Briggs's spreads, and the methods horst-venkatram and briant."""

import numpy as np
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.physics.spreads.briggs import golder_class
from tests.support import lines
from tests.support.derivatives import assert_differentiable, assert_finite_in_float32
from tests.support.scenes import by_the_table, random_network, random_weather, relative_errors

RURAL = jp.BriggsRural()
ANGLES = [0, 30, 45, 60, 70, 80, 85, 89, 90]
# The summed error [%] of Briant et al.'s own correction on the 200 m line, from 45 to 89 degrees.
THEIRS = {"B": [1.1, 3.0, 7.2, 14, 12, 15], "D": [0.3, 0.8, 2.3, 11, 11, 16], "F": [0.2, 0.5, 1.1, 4.7, 11, 10]}


@pytest.mark.parametrize(
    ("model", "letter", "expected"), [(RURAL, "D", (76.277, 37.947)), (jp.BriggsUrban(), "B", (270.449, 339.411))]
)
def test_spreads_at_a_kilometre(model, letter, expected):
    points, receptors = jp.Points(0.0, 0.0, 0.0, 1.0), jp.Receptors(1000.0, np.array([0.0, 100]), 0.0)
    peak, aside = np.ravel(jp.concentration(model, points, receptors, lines.weather([0], letter)))
    sigma_y = 100 / np.sqrt(2 * np.log(peak / aside))
    assert (sigma_y, 1e6 / (np.pi * sigma_y * peak)) == pytest.approx(expected, rel=1e-4)


def test_golders_classes():
    length = np.array([-8, -15, -50, 1e4, 45, 14, 1e4])
    assert list(golder_class(length, np.array([*[0.1] * 6, 3.0]))) == [0, 1, 2, 3, 4, 5, 3]


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("horst-venkatram", [0.2378055, 0.3073291, 0.3073245, 0.4462551]),
        ("exact", [0.2378055, 0.3084982, 0.3084945, 0.4289443]),
    ],
)
def test_check_values(method, expected, float64):
    rtol = 1e-5 if method == "exact" else 1e-6  # One is a quadrature, and the other a formula.
    receptors = jp.Receptors(20.0, np.array([100.0, 210]), 2.0)
    values = np.asarray(
        jp.concentration(RURAL, lines.scene()[0], receptors, lines.weather([0, 45, 75, -75], "D"), method)
    )
    np.testing.assert_allclose(values[[0, 1, 1, 2, 3], [0, 0, 1, 0, 0], 0], [*expected, expected[-1]], rtol=rtol)


@pytest.mark.parametrize("letter", THEIRS)
def test_briant_beats_the_published_correction(letter):
    reference = np.array([lines.by_midpoints(*lines.scene(), angle, letter) for angle in ANGLES])
    errors = lines.summed_error(
        jp.concentration(RURAL, *lines.scene(), lines.weather(ANGLES, letter), "briant"), reference
    )
    assert (errors[2:8] < THEIRS[letter]).all()
    assert errors.max() < 5


@pytest.mark.parametrize("letter", THEIRS)
@pytest.mark.parametrize("length", [200.0, 4000.0])
def test_briant_at_every_angle(letter, length):
    scene = RURAL, *lines.scene(length, length / 40), lines.weather(np.arange(-90, 91), letter)
    assert (
        lines.summed_error(jp.concentration(*scene, "briant"), np.squeeze(jp.concentration(*scene, "exact"))).max() < 5
    )


def test_briant_has_no_jump_as_the_wind_turns():
    receptors = jp.Receptors(np.array([2.0, 10, 50, 10]), np.array([100.0, 190, 250, -5]), 2.0)
    scene = RURAL, lines.scene()[0], receptors, lines.weather(np.arange(-89.99, 270, 0.01), "D")
    briant, exact = (np.squeeze(jp.concentration(*scene, method)) for method in ("briant", "exact"))
    assert (np.abs(np.diff(briant - exact, axis=0)).max(axis=0) < 5e-4 * exact.max(axis=0)).all()


@pytest.mark.parametrize("name", ["near-surface", "earlier", "briggs-urban"])
def test_closed_forms_work_with_every_family(name):
    model, (roads, receptors) = jp.load_model(model=name), random_network(2, 4, 24, "wide")
    met = random_weather(2, 8)
    exact = np.asarray(jp.concentration(model, roads, receptors, met, "exact"))
    assert np.abs(jp.concentration(model, roads, receptors, met, "briant") - exact).sum() < 0.02 * exact.sum()
    across = (
        model,
        lines.scene()[0],
        jp.Receptors(np.geomspace(3, 300, 96), 150.0, 1.5),
        met.replace(wind_direction=270.0),
    )
    assert (
        relative_errors(jp.concentration(*across, "horst-venkatram"), jp.concentration(*across, "exact")).max() < 0.02
    )


@pytest.mark.parametrize("kind", ["plain", "bare", "sloping"])
def test_fast_keeps_its_bounds_with_briggs(kind):
    scene = RURAL, *random_network(5, 8, 48, kind), random_weather(5, 32)
    errors = relative_errors(by_the_table(*scene), jp.concentration(*scene, "exact"))
    assert np.percentile(errors, 99) < 0.01
    assert errors.max() < 0.03


def test_briggs_from_the_command_judges_only_the_fields_that_it_uses(command, tmp_path):
    (tmp_path / "r.csv").write_text("group,x1,y1,x2,y2,height,sigma_z0,emission\nr,0,0,0,200,2,1.4,1e-6\n")
    (tmp_path / "h.csv").write_text("x,y,z\n20,100,2\n")
    (tmp_path / "m.csv").write_text(
        "time,wind_speed,wind_direction,wind_height,friction_velocity,obukhov_length,roughness,sigma_v,stability_class\n"
        "2021-07-01 01:00,1,225,2,,-5,0.01,0.3,D\n2021-07-01 02:00,1,225,2,,1e4,0.01,0.3,\n"
    )
    inputs = ["--sources", "r.csv", "--receptors", "h.csv", "--met", "m.csv", "--out", "c.nc"]
    assert (
        "does not use sigma_v" in command("run", *inputs, "--model", "briggs-rural", "--method", "horst-venkatram").err
    )
    np.testing.assert_allclose(xr.load_dataset("c.nc").concentration, 0.3073291, rtol=1e-5)


def scenes(model):
    roads = jp.Roads(0.0, 0.0, 0.0, 200.0, 2.5, 1.4, 1e-4, 6.0)
    met = jp.Weather(
        np.full(3, 2.0), np.array([250.0, 200, 183]), 10.0, 0.2, np.array([50.0, -30, 300]), 0.05, 400.0, 0.5, 0.5
    )
    receptors = jp.Receptors(np.array([8.0, 40, 15]), np.array([120.0, 180, 260]), 1.5)
    awkward = (
        jp.Receptors(np.zeros(3), np.array([0.0, 100, 260]), 2.5),
        met.replace(wind_direction=np.array([180, 270, np.nan])),
    )
    return (model, roads, receptors, met), (model, roads.replace(width=0.0, sigma_z0=0.0), *awkward)


@pytest.mark.parametrize(("model", "method"), [(RURAL, "briant"), (jp.NearSurface(), "horst-venkatram")])
def test_gradients(model, method):
    assert_differentiable(*scenes(model), method)


def test_float32_and_vmap():
    assert_finite_in_float32(scenes(jp.BriggsUrban())[1], "briant")
