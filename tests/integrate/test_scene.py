"""The prepared scene as users' own JAX code meets it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplume as jp
from jaxplume.runtime import loops
from tests.conftest import ROOT
from tests.support.scenes import table_scene, zones_of
from tests.support.sites import POINTS, WIDE_ROADS, write_site

MODEL = jp.NearSurface()
pytestmark = pytest.mark.xdist_group("scene")


@pytest.fixture(scope="module")
def roads(tmp_path_factory):
    """The records, and their scene."""
    site = write_site(WIDE_ROADS, folder=tmp_path_factory.mktemp("roads"))
    scene = table_scene(*site[:2])
    assert set(zones_of(scene)) == {"near", "far"}
    return *site, scene


@pytest.fixture(params=["roads", "points", "stacks"])
def any_site(request, tmp_path):
    """A model, the records, and a scene that was told nothing about the model."""
    if request.param == "roads":
        return MODEL, *request.getfixturevalue("roads")
    model, (points, receptors, met) = MODEL, write_site(POINTS, folder=tmp_path)
    if request.param == "stacks":
        points = points.replace(height=20.0, exit_temperature=400.0, exit_velocity=8.0, diameter=1.0)
        model, met = jp.Aermod(), jp.read_met(ROOT / "tests/reference/aermod-stack/met.sfc")
    return model, points, receptors, met, jp.prepare(points, receptors)


def test_hours_means_and_footprints_match_each_source_alone(any_site):
    model, sources, receptors, met, scene = any_site
    alone = np.stack(
        [jp.concentration(model, sources[row], receptors, met, "exact")[..., 0] for row in range(len(sources))], -1
    )
    expected = alone @ (np.array(sources.group)[:, None] == scene.groups)
    hours, people = scene.concentration(model, met), np.array([10.0, 300, 4])
    np.testing.assert_allclose(hours, expected, rtol=1e-2, atol=1e-4 * np.nanmax(expected))
    np.testing.assert_allclose(scene.mean(model, met), np.nanmean(hours, axis=0), rtol=1e-4)
    np.testing.assert_allclose(scene.footprint(model, met, people), people @ np.nanmean(alone, axis=0), rtol=2e-3)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(scene))


def test_two_weeks_of_weather_trace_once(roads):
    _, _, met, scene = roads
    traces = []

    @jax.jit
    def exposure(model, scene, met):
        traces.append(len(met))
        return scene.mean(model, met).sum()

    for part in (met[:24], met[24:]):
        assert exposure(MODEL, scene, part) == pytest.approx(float(scene.mean(MODEL, part).sum()), rel=1e-4)
    assert traces == [24]


def test_both_drivers_agree_over_blocks_of_hours_and_members(roads, monkeypatch):
    _, _, met, scene = roads
    whole, factors = scene.concentration(MODEL.replace(a=0.7), met)[:43], np.linspace(0, 2, 86).reshape(2, 43)
    monkeypatch.setattr(loops, "HOURS_AT_ONCE", 16)

    def both(a):
        return scene.concentration(MODEL.replace(a=a), met[:43]), scene.mean(MODEL.replace(a=a), met[:43], factors)

    members = jax.jit(jax.vmap(both))(jnp.array([0.5, 0.7]))
    for hours, means in (both(0.7), (members[0][1], members[1][1])):
        np.testing.assert_allclose(hours, whole, rtol=2e-4, atol=1e-3)
        np.testing.assert_allclose(means, np.nanmean(factors[..., None, None] * whole, axis=1), rtol=1e-4)


def test_emissions_can_be_replaced_even_from_zero(roads):
    sources, receptors, met, scene = roads
    silent = table_scene(sources.replace(emission=0.0), receptors)
    assert not silent.mean(MODEL, met).any()
    np.testing.assert_allclose(
        silent.with_emissions(sources.emission).mean(MODEL, met), scene.mean(MODEL, met), rtol=1e-3
    )


def test_weather_with_no_usable_hour_has_no_mean(roads):
    assert np.isnan(roads[3].mean(MODEL, roads[2].replace(wind_speed=np.zeros(48)))).all()


def test_traced_geometry_warns_that_fast_is_exact(roads):
    sources, receptors, met, _ = roads
    with pytest.warns(UserWarning, match="Call prepare"):
        jax.eval_shape(lambda roads: jp.concentration(MODEL, roads, receptors, met), sources)
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda roads: jp.concentration(MODEL, roads, receptors, met, "exact"), sources)
        jax.eval_shape(lambda q: jp.concentration(MODEL, sources.replace(emission=q), receptors, met), sources.emission)


def test_a_scene_for_smooth_ground_warns_of_rough_ground(roads):
    sources, receptors, met, _ = roads
    smooth = met.replace(roughness=np.full(48, 0.05))
    scene = table_scene(sources.replace(height=np.array([1.0, 2, 3]), width=0.0), receptors, met=smooth)
    with pytest.warns(UserWarning, match="rougher ground"):
        jax.eval_shape(lambda model: scene.mean(model, met), MODEL)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda scene, met: scene.mean(jp.VanUlden(), met), "takes point sources"),
        (lambda scene, met: scene.mean(MODEL, met, np.ones(5)), "each of the 48 periods"),
        (lambda scene, met: scene.footprint(MODEL, met, np.ones(2)), "each of the 3 receptors"),
        (lambda scene, met: scene.with_emissions(np.ones(2)), "each of the 3 sources"),
    ],
)
def test_what_does_not_fit_the_scene_is_refused(call, message, roads):
    with pytest.raises(ValueError, match=message):
        call(roads[3], roads[2])
