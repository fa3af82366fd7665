"""The prepared scene as users' own JAX code meets it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplume as jp
from jaxplume.integrate.scenes import preparation
from tests.conftest import ROOT
from tests.support.scenes import hand_made_scene, own_constants_only, table_scene
from tests.support.sites import POINTS, WIDE_ROADS, write_site

MODEL = jp.NearSurface()
pytestmark = pytest.mark.xdist_group("scene")


@pytest.fixture(scope="module")
def roads(tmp_path_factory):
    """The records, and their scene. One ground keeps the table small."""
    sources, receptors, met = write_site(WIDE_ROADS, folder=tmp_path_factory.mktemp("roads"))
    met = met.replace(roughness=np.full(len(met), 0.1))
    return sources, receptors, met, table_scene(sources, receptors, met=met)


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


def test_hours_and_means_are_the_same_for_members_under_jit(roads):
    _, _, met, scene = roads
    whole, factors = scene.concentration(MODEL.replace(a=0.7), met)[:43], np.linspace(0, 2, 86).reshape(2, 43)

    def both(a):
        return scene.concentration(MODEL.replace(a=a), met[:43]), scene.mean(MODEL.replace(a=a), met[:43], factors)

    members = jax.jit(jax.vmap(both))(jnp.array([0.5, 0.7]))
    for hours, means in (both(0.7), (members[0][1], members[1][1])):
        np.testing.assert_allclose(hours, whole, rtol=2e-4, atol=1e-3)
        np.testing.assert_allclose(means, np.nanmean(factors[..., None, None] * whole, axis=1), rtol=1e-4)


def test_nearly_every_hour_is_covered_for_any_constants_from_half_to_twice(roads):
    _, _, met, scene = roads
    rng = np.random.default_rng(1)
    models = [jax.tree.map(lambda constant: constant * 2 ** rng.uniform(-1, 1), MODEL) for _ in range(40)]
    assert np.mean([scene.covers(model, met) for model in models]) > 0.995


def test_emissions_can_be_replaced_even_from_zero(roads):
    sources, receptors, met, scene = roads
    silent = hand_made_scene(MODEL, sources.replace(emission=0.0), receptors, met)
    assert not silent.mean(MODEL, met).any()
    np.testing.assert_allclose(
        silent.with_emissions(sources.emission).mean(MODEL, met), scene.mean(MODEL, met), rtol=1e-3
    )


@pytest.mark.parametrize("method", ["fast", "exact"])
def test_a_scene_is_linear_in_its_emissions_and_factors(method, roads):
    sources, receptors, met, scene = roads
    scene = scene if method == "fast" else jp.prepare(sources, receptors, method="exact")
    old, new = sources.emission, sources.emission * np.array([0, 0.5, 1.2])
    before, after = (scene.with_emissions(emission).concentration(MODEL, met) for emission in (old, new))
    change = scene.with_emissions(new - old).concentration(MODEL, met)
    assert np.nanmin(change) < -1
    np.testing.assert_allclose(change, after - before, atol=1e-5 * np.nanmax(before))
    np.testing.assert_allclose(scene.mean(MODEL, met, -np.ones(len(met))), -scene.mean(MODEL, met), rtol=1e-5)


def test_the_matrix_and_its_twins_by_autodiff_match_each_source_alone_row_by_row(roads):
    sources, receptors, met, scene = roads
    alone = [jp.concentration(MODEL, sources[row].replace(emission=1.0), receptors, met, "exact") for row in range(3)]
    expected = np.nanmean(np.concatenate(alone, axis=2), axis=0)

    def means(emission, scene):
        return scene.with_emissions(emission).mean(MODEL, met).sum(axis=1)

    footprints = jax.jit(jax.vmap(jp.Scene.footprint, (None, None, None, 0)))(scene, MODEL, met, jnp.eye(3))
    np.testing.assert_allclose(scene.matrix(MODEL, met), expected, rtol=5e-3)
    np.testing.assert_allclose(jax.jit(jax.jacrev(means))(scene.emission, scene), expected, rtol=5e-3)
    np.testing.assert_allclose(footprints, expected * sources.emission, rtol=5e-3)


def test_hours_that_are_not_covered_go_to_exact_or_are_nan_under_jit(roads):
    sources, receptors, met, scene = roads
    narrow = np.arange(len(met)) % 16 == 5
    met = met.replace(sigma_v=np.where(narrow, 1e-3, np.nan))
    exact = jp.concentration(MODEL, sources, receptors, met, "exact")
    np.testing.assert_array_equal(scene.covers(MODEL, met), ~narrow)
    np.testing.assert_allclose(scene.concentration(MODEL, met)[narrow], exact[narrow], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(scene.mean(MODEL, met), np.nanmean(exact, axis=0), rtol=5e-3)
    traced = jax.jit(jp.Scene.concentration)(scene, MODEL, met)
    np.testing.assert_array_equal(np.isnan(traced).all(axis=(1, 2)), narrow | (met.wind_speed == 0))

    def total(model, scene):
        return scene.mean(model, met).sum()

    value, slopes = jax.jit(jax.value_and_grad(total))(MODEL, scene)
    assert np.isnan([value, slopes.a]).all()
    expected = jax.grad(total)(MODEL, jp.prepare(sources, receptors, method="exact"))
    assert jax.grad(total)(MODEL, scene).a == pytest.approx(float(expected.a), rel=1e-2)


def test_a_scene_and_a_result_say_how_they_were_computed(roads):
    sources, receptors, met, scene = roads
    assert str(scene) == "jaxplume computes 3 links by the table of wind directions."
    assert jp.run(sources, receptors, met).plan == "jaxplume computes 3 links by quadrature."


def test_weather_with_no_usable_hour_has_no_mean(roads):
    assert np.isnan(roads[3].mean(MODEL, roads[2].replace(wind_speed=np.zeros(48)))).all()


def test_a_scene_that_cannot_fit_in_memory_is_refused(roads, monkeypatch):
    monkeypatch.setattr(preparation, "device_memory", lambda: 100)
    with pytest.raises(MemoryError, match="Prepare fewer receptors at a time"):
        jp.prepare(*roads[:2])


def test_traced_geometry_warns_that_fast_is_exact(roads):
    sources, receptors, met, _ = roads
    with pytest.warns(UserWarning, match="Call prepare"):
        jax.eval_shape(lambda roads: jp.concentration(MODEL, roads, receptors, met), sources)
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda roads: jp.concentration(MODEL, roads, receptors, met, "exact"), sources)
        jax.eval_shape(lambda q: jp.concentration(MODEL, sources.replace(emission=q), receptors, met), sources.emission)


def test_a_scene_warns_of_weather_that_it_was_given_and_does_not_cover(roads):
    sources, receptors, met, _ = roads
    met = met[4:12].replace(sigma_v=np.r_[1e-4, np.full(7, np.nan)])
    with own_constants_only(), pytest.warns(UserWarning, match="does not cover 1 of these 8 periods"):
        table_scene(sources[:1], receptors[:1], met=met, hours=10**6)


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
