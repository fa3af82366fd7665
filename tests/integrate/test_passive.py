"""Volumes and areas through the table by wind direction, against AERMOD, `exact` and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxplume as jp
from jaxplume.integrate.areas.networks import network_of
from jaxplume.integrate.areas.passive import Elements
from jaxplume.integrate.scenes import choice
from jaxplume.integrate.scenes.plan import plan_for
from jaxplume.integrate.scope import Scope, Variant, usable_weather
from jaxplume.physics.weather import Level
from tests.support.decks import area_deck, errors_in
from tests.support.scenes import own_constants_only, relative_errors, table_scene, tables_preferred

MODEL = jp.Aermod()
SQUARE = [(-30, -20), (30, -20), (30, 20), (-30, 20)]


def rays_of(outline, east, north, inner, outer):
    area = jp.Areas(0.0, 0.0, 1.0, 1.0, outline=[outline])
    rows = np.arange(1)
    network = network_of(area, jp.Receptors(east, north, 1.5), rows, Elements.of(area, rows))
    everywhere = np.ones(len(network.roads))
    return network.rays(network.pairs(), inner * everywhere, outer * everywhere, 0.25, 0.1)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(0, 7), st.floats(0, 7), st.floats(0, 4), st.floats(0, 2.5), st.floats(0.01, 2))
def test_rays_have_a_triangles_area_and_centroid_on_both_sides_of_any_radius(turn, bearing, far, long, thin):
    corners = np.array([0, 10**long, 0.3 + 1j * thin * 10**long]) * np.exp(1j * turn)
    receptor = corners.mean() + (np.abs(corners).max() + 1 + 10**far) * np.exp(1j * bearing)
    split = abs(receptor - corners.mean())
    outline = np.column_stack([corners.real, corners.imag])
    area = moment = 0
    for radii in ((0, split), (split, 1e5)):
        rays = rays_of(outline, receptor.real, receptor.imag, *radii)
        area += np.sum(rays.share * rays.length)
        moment += np.sum(rays.share * rays.length * rays.middle * 1j * np.exp(-1j * rays.bearing))
    assert area == pytest.approx(thin * 100**long / 2, rel=1e-3)
    assert abs(moment / area + receptor - corners.mean()) < 1e-3 * np.abs(corners).max()


@pytest.mark.parametrize(("east", "north", "share"), [(3, 4, 1), (30, 0, 1 / 2), (30, 20, 1 / 4)])
def test_a_receptor_in_an_area_gets_nothing_from_its_nearest_metre(east, north, share):
    rays = rays_of(SQUARE, east, north, 0, 1e3)
    assert np.sum(rays.share * rays.length) == pytest.approx(2400 - share * np.pi * 1.01**2, abs=0.1)


def test_a_street_in_a_city_gives_aermods_values(tables):
    """One receptor stands in the street, in a light wind. `benchmarks.areas` takes all cases."""
    deck = area_deck("urban")
    street = deck.sources[deck.sources.group.index("street")].replace(overlays=None)
    result = jp.run(street, deck.receptors, deck.met, model=MODEL)
    errors = errors_in("urban", "converged", result, "aermod-areas", ["street"])[0]
    assert np.all(np.percentile(errors, [99, 100]) < [0.01, 0.03])


@pytest.mark.filterwarnings("ignore:The scene's table does not cover 2 of")
@pytest.mark.parametrize("kind", ["area", "volume"])
def test_the_step_out_of_the_shallow_air_and_the_edge_of_a_wide_volume(kind):
    """Receptors spiral out through the step, in winds between whole degrees. Without its part, some are 40 % off."""
    met = usable_weather(MODEL, area_deck("line").met)
    met = met[np.resize(np.flatnonzero(met.obukhov_length < 0), 32)].replace(wind_direction=11.3 * np.arange(32))
    radius = np.geomspace(3, 400, 96)
    receptors = jp.Receptors(radius * np.sin(np.arange(96)), radius * np.cos(np.arange(96)), 1.5)
    if kind == "area":
        source = jp.Areas(0.0, 0.0, 1.0, 1e-4, 1.0, outline=[np.divide(SQUARE, 6)])
    else:
        source = jp.Points(0.0, 0.0, 1.0, 1.0, 1.0, sigma_y0=6.0)
    with own_constants_only():
        scene = table_scene(source, receptors, model=MODEL, met=met)

    def exact(factor):
        return jp.concentration(MODEL, source, receptors, met.replace(wind_speed=factor * met.wind_speed), "exact")

    errors = relative_errors(scene.concentration(MODEL, met), exact(1.0))
    assert np.all(np.percentile(errors, [99, 100]) < [0.01, 0.03])

    def total(scene, factor):
        return jnp.sum(scene.mean(MODEL, met.replace(wind_speed=factor * met.wind_speed)))

    traced = jax.jit(jax.grad(total, 1)).trace(scene, 1.0)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    if kind == "area":
        change = (exact(1.01) - exact(0.99)).mean(axis=0).sum() / 0.02
        assert float(traced.lower().compile()(scene, 1.0)) == pytest.approx(float(change), rel=0.01)


def plan_of(areas, receptors, met):
    return str(plan_for(areas, receptors, MODEL, "fast", Scope([Variant(MODEL, usable_weather(MODEL, met), {})], 8760)))


def test_the_plan_says_what_breaks_the_table(monkeypatch):
    met = area_deck("line").met
    areas = jp.Areas(np.zeros(2), 0.0, np.array([1.0, 6.0]), 1.0, outline=[SQUARE] * 2, group=("day", "night"))
    homes = jp.Receptors(np.arange(40.0), 50.0, 1.5)
    levels = [
        Level(height, *np.ones((5, len(met)))).replace(veer=height) for height in np.outer([2, 50], met.roughness**0)
    ]
    with tables_preferred():
        assert "since no table holds terrain" in plan_of(areas, homes.replace(elevation=homes.x), met)
        assert "2 areas by quadrature, since their groups lie high" in plan_of(areas.replace(height=30.0), homes, met)
        assert "over 32 heights" in plan_of(areas, homes.replace(z=homes.x), met)
        assert "the wind turns between their heights" in plan_of(areas, homes, met.replace(levels=tuple(levels)))
    monkeypatch.setattr(choice, "_is_brief", lambda *_: False)
    monkeypatch.setattr(choice.Draft, "expected_cost", lambda _: choice.Cost(hour=1e9))
    assert "hourly heights would make 2 tables" in plan_of(areas, homes, met)
