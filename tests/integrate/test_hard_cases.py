"""The table at the ends of each input's range, against `exact`."""

import jax
import numpy as np
import pytest

import jaxplume as jp
from jaxplume.integrate.scenes import fallback
from jaxplume.integrate.scenes.plan import Plan, plan_for
from jaxplume.integrate.scenes.ways import Quadrature
from jaxplume.integrate.scope import Scope, Variant
from jaxplume.integrate.table import layout
from tests.support.scenes import by_the_table, hand_made_scene, random_weather, relative_errors
from tests.support.sweeps import hard_weather, ring_errors, straight_downwind, swept

pytestmark = pytest.mark.computes

ALONG = np.linspace(-100, 100, 21)
ROAD = jp.Roads(0.0, ALONG[:-1], 0.0, ALONG[1:], 1.0, 1.5, 1e-3, 10.0)


@pytest.mark.parametrize(
    ("site", "weather", "seed", "hours"),
    [("near", "all", 0, 32), ("bridge", "low lids", 1, 16), ("far", "narrow", 3, 48)],
)
def test_a_sweep_keeps_the_bounds(site, weather, seed, hours):
    errors, mean_error, covered = swept(site, weather, seed, hours, bearings=12)
    assert covered > 0.5
    assert np.percentile(errors, 99) < 0.01
    assert errors.max() < 0.03
    assert mean_error < 0.005


def test_a_narrow_plume_along_a_wide_road_a_low_lid_and_meanders_peak():
    """Each hour has a receptor of its own. The values are those of `exact`."""
    met = jp.Weather(
        wind_speed=np.array([3, 2, 0.5]),
        wind_direction=np.array([360.0, 146, 90]),
        wind_height=10.0,
        friction_velocity=np.array([0.2, 0.16, 0.105]),
        obukhov_length=np.array([50, 150, -6.8]),
        roughness=np.array([0.1, 0.1, 0.5]),
        mixing_height=np.array([300.0, 10, 82]),
        convective_velocity=np.array([0, 0, 0.325]),
        sigma_v=np.array([0.03, np.nan, np.nan]),
    )
    places = np.array([250, 20e3, 4e3]) * np.exp(1j * np.radians([180, 330, 180]))
    site = jp.NearSurface(), ROAD, jp.Receptors(places.imag, places.real, 1.5), met
    exact = np.diag(jp.concentration(*site, "exact")[..., 0])
    np.testing.assert_allclose(exact[:2], [692.8, 0.00484], rtol=2e-3)
    np.testing.assert_allclose(np.diag(by_the_table(*site)[..., 0]), exact, rtol=0.01)


@pytest.mark.parametrize("sigma_v", [0.03, 0.35])
def test_the_flanks_of_a_plume_from_the_end_of_a_wide_road(sigma_v):
    """No neighbour cancels the errors of a lone short link. Each hour has the wind from another degree."""
    met = jp.Weather(4.0, np.arange(190.0, 254), 10.0, 0.3, 200.0, 0.1, 500.0, sigma_v=sigma_v)
    places = np.geomspace(25, 600, 16) * np.exp(1j * np.radians(48))
    site = jp.NearSurface(), jp.Roads(0.0, -10.0, 0.0, 10.0, 1.0, 1.5, 1e-3, 10.0)
    site += jp.Receptors(places.real, places.imag, 1.5), met
    exact = np.asarray(jp.concentration(*site, "exact"))
    counted = exact > 0.01 * exact.max(axis=0)
    np.testing.assert_allclose(by_the_table(*site)[counted], exact[counted], rtol=0.03)


def test_the_plume_sets_in_as_the_end_of_a_wide_road_comes_upwind():
    """The home stands 3 m from the kerb and as far beyond the end. Meander is faint in this strong wind."""
    met = jp.Weather(12.0, np.arange(0, 32, 0.125), 10.0, 0.75, -500.0, 0.015, 1200.0, 1.36)
    site = jp.NearSurface(), jp.Roads(0.0, -55.0, 0.0, 0.0, 1.0, 1.2, 1e-3, 26.0), jp.Receptors(-16.3, 2.7, 1.5), met
    errors = np.abs(by_the_table(*site) / jp.concentration(*site, "exact") - 1)
    assert np.percentile(errors, 95) < 0.005
    assert errors.max() < 0.03


@pytest.mark.parametrize("model", [jp.NearSurface(a=0.3, c=0.8), jp.BriggsRural()], ids=["meander", "none"])
def test_few_nodes_hold_a_link_that_looks_short(model):
    """The nearest ring is as close as a link may be. A third of the winds are square to it."""
    roads, met = jp.Roads(0.0, -15.0, 0.0, 15.0, 1.0, 1.5, 1e-3, 20.0), hard_weather("all", 2, 256)
    places = np.outer([116, 500, 5e3, 25e3], np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
    homes = jp.Receptors(places.real, places.imag, np.resize([1.5, 1.5, 12], 64))
    scene = Plan(roads, (Quadrature(np.arange(1), "fast"),)).scene(homes)
    assert [part.method for part in scene.parts] == ["fast"]
    exact = jp.concentration(model, roads, homes, met, "exact")
    errors = ring_errors(scene.concentration(model, met), exact, straight_downwind(model, roads, homes, 4, met))
    assert np.nanpercentile(errors, 99) < 0.003
    assert np.nanmax(errors) < 0.02


def test_a_job_of_middling_size_takes_few_nodes_and_a_small_one_does_not():
    homes, met = jp.Receptors(np.geomspace(10, 3000, 100), 0.0, 1.5), random_weather(0, 8)

    def plan_of(hours):
        return str(plan_for(ROAD, homes, jp.NearSurface(), "fast", Scope([Variant(jp.NearSurface(), met, {})], hours)))

    assert plan_of(8) == "jaxplume computes 20 links by quadrature."
    assert plan_of(1500) == "jaxplume computes 20 links by quadrature with few nodes for far links."


def test_a_narrow_member_equals_its_own_run(tables):
    met = jp.Weather(2.36, np.array([210.0, 180, 95, 13]), 10.0, 0.1, np.array([9.5, 9.1, 100, -42]), 0.089, 89.0)
    home = jp.Receptors(250 * np.sin(np.radians(45)), 250 * np.cos(np.radians(45)), 1.5)
    samples = {"c": [1.6, 0.8], "a": [0.57, 0.3], "wind_direction_offset": [-3, 0]}
    found = jp.ensemble(ROAD, home, met, samples=samples, average="hour").concentration
    assert found[1, 0, 0] == pytest.approx(11.36, rel=0.01)


def test_the_mean_of_very_many_hours_holds_in_every_direction():
    """Each receptor has its plumes from a few hours of its own, so a table that holds only their sum would not do."""
    met = random_weather(4, 1600).replace(roughness=0.1, mixing_height=np.geomspace(15, 1500, 1600))
    met = met.replace(wind_direction=met.wind_direction.round())
    places = np.resize([12, 500, 60, 4000], 8) * np.exp(2j * np.pi * np.arange(8) / 8)
    site = jp.Roads(0.0, -50.0, 0.0, 50.0, 1.0, 1.5, 1e-3, 10.0), jp.Receptors(places.real, places.imag, 1.5), met
    scene = hand_made_scene(jp.NearSurface(), *site, weights=np.ones((1, 1600)))
    fast = jax.jit(jp.Scene.mean)(scene, jp.NearSurface(), met)
    np.testing.assert_allclose(fast, jp.concentration(jp.NearSurface(), *site, "exact").mean(axis=0), rtol=5e-3)


def test_meander_beside_a_road_holds_in_a_table_that_reaches_far():
    """In convective hours it is a fiftieth of the plume. The narrow plumes of the far road must not set its scale."""
    met = random_weather(5, 256).replace(roughness=0.1)
    met = met.replace(wind_direction=met.wind_direction.round(), mixing_height=np.geomspace(60, 400, 256))
    roads = jp.Roads(np.array([0.0, 2e4]), -150.0, np.array([0.0, 2e4]), 150.0, 1.0, 2.0, 1e-3)
    site = jp.NearSurface(), roads, jp.Receptors(np.array([-65.0, 65, -200, 200]), 0.0, 1.5), met
    found = hand_made_scene(*site).concentration(jp.NearSurface(), met)
    assert relative_errors(found, jp.concentration(*site, "exact")).max() < 0.03


def test_passes_over_some_prototypes_and_modes_add_up_to_the_whole_table(monkeypatch):
    roads = jp.Roads(np.array([0.0, 40, 90]), -50.0, np.array([0.0, 40, 90]), 50.0, np.array([1.0, 4, 9]), 1.5, 1e-3)
    site = jp.BriggsUrban(), roads, jp.Receptors(np.array([-30.0, 120]), 10.0, 1.5), random_weather(3, 8)
    monkeypatch.setattr(layout, "_MOST_GAINS", 2**12)
    scene = hand_made_scene(*site)
    assert all(len(np.unique(taken, axis=0)) > 1 for taken in scene.parts[0].layout.passes)
    assert scene.covers(site[0], site[3]).all()
    assert relative_errors(scene.concentration(site[0], site[3]), jp.concentration(*site, "exact")).max() < 0.03


def test_each_of_several_means_is_checked_for_itself():
    """The second mean is of one hour that the table was not made for, whose weight is nothing beside the first's."""
    model, met = jp.NearSurface(), random_weather(3, 8).replace(roughness=0.1)
    site = jp.Roads(0.0, -20.0, 0.0, 20.0, 1.0, 1.5, 1e-3), jp.Receptors(np.array([30.0, -60]), 10.0, 1.5)
    scene = hand_made_scene(model, *site, met[:7])
    met = jax.tree.map(lambda leaf: np.broadcast_to(leaf, 8)[np.r_[:7, 0]], met)
    met = met.replace(mixing_height=np.r_[met.mixing_height[:7], 8.0])
    factors = np.array([np.r_[np.full(7, 1e6), 0], np.r_[np.zeros(7), 1]])
    expected = jp.prepare(*site, method="exact").mean(model, met, factors)
    np.testing.assert_allclose(scene.mean(model, met, factors), expected, rtol=5e-3)


def test_many_hours_that_are_not_covered_get_a_table_of_their_own(monkeypatch, tables):
    model, met = jp.NearSurface(), random_weather(3, 8).replace(roughness=0.1)
    site = jp.Roads(0.0, -20.0, 0.0, 20.0, 1.0, 1.5, 1e-3), jp.Receptors(np.array([30.0, -60]), 10.0, 1.5)
    scene = hand_made_scene(model, *site, met[:2]).with_emissions(2e-3)
    exact = jp.prepare(*site, method="exact").with_emissions(2e-3)
    assert not scene.covers(model, met)[2:].any()

    plans, build = [], Plan.scene
    monkeypatch.setattr(Plan, "scene", lambda plan, places: plans.append(plan) or build(plan, places))
    monkeypatch.setattr(fallback, "_PATIENCE", 0.0)
    assert relative_errors(scene.concentration(model, met), exact.concentration(model, met)).max() < 0.01
    found, expected = (
        jax.value_and_grad(lambda emission, own=own: own.with_emissions(emission).mean(model, met).sum())(2e-3)
        for own in (scene, exact)
    )
    np.testing.assert_allclose(found, expected, rtol=5e-3)
    assert sum(plan.is_last_resort for plan in plans) == 2
