"""AERMOD's volumes, areas, urban stacks and measured profiles, against that program and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.integrate.areas.outlines import area_of, patches_of
from jaxplume.physics.aermod.profiles import HEIGHTS, profiles
from jaxplume.physics.model import air_of
from jaxplume.physics.site import Outline
from tests.support.decks import REFERENCE, area_deck, errors_in, passive_shortcuts

MODEL = jp.Aermod()
STRIP = [(-5, -100), (5, -100), (5, 100), (-5, 100)]


def test_measured_profiles_terrain_and_an_urban_stack():
    """This case has every kind of source. It is too small for a shortcut. `benchmarks.areas` takes all six."""
    deck = area_deck("profiles")
    result = jp.run(deck.sources, deck.receptors, deck.met, **deck.options)
    assert errors_in("profiles", "expected", result, "aermod-areas", ["tall", "low", "shed"])[0].max() < 1e-3
    errors = errors_in("profiles", "converged", result, "aermod-areas", ["street"])[0]
    assert np.all(np.percentile(errors, [50, 99, 100]) < [2e-4, 2e-3, 1e-2])
    errors, summed = errors_in("profiles", "expected", result, "aermod-areas", ["street"])
    assert np.all(np.append(np.percentile(errors, [50, 95]), summed) < [2e-3, 6e-2, 1e-2])


def test_the_shortcuts_keep_their_bounds_in_a_city():
    deck = area_deck("urban")
    with passive_shortcuts():
        scene = jp.prepare(deck.sources[2:], deck.receptors, model=MODEL)
    assert [(part.small, part.table_nodes > 0) for part in scene.parts] == [(False, True), (False, True), (True, True)]
    values = np.nan_to_num(scene.concentration(MODEL, deck.met))
    result = xr.Dataset({"concentration": (("time", "receptor", "group"), values)}, {"group": [*scene.groups]})
    errors = errors_in("urban", "converged", result, "aermod-areas", scene.groups)[0]
    assert np.all(np.percentile(errors, [99, 100]) < [0.01, 0.03])


def test_gradients_by_the_emission_and_the_wind(float64):
    """The first wind is square to the strip, whose end the second receptor faces. The second is convective.

    A release at the ground with no spread is where a gradient is most easily lost.
    """
    met = area_deck("line").met
    met = met[[2, int(np.argmax(met.obukhov_length < 0))]].replace(wind_direction=np.array([270.0, 250.0]))
    area = jp.Areas(np.zeros(2), 0.0, np.array([1.0, 0.0]), 1e-4, np.array([2.0, 0.0]), outline=[STRIP, STRIP])
    receptors = jp.Receptors(np.array([30.0, 50.0]), np.array([0.0, 97.0]), 1.5)
    scene = jp.prepare(area, receptors, model=MODEL, method="exact")

    @jax.jit
    @jax.value_and_grad
    def total(values):
        own = met.replace(wind_speed=met.wind_speed * values[1], wind_direction=met.wind_direction + values[2:])
        return jnp.sum(scene.with_emissions(values[0]).concentration(MODEL, own))

    at = np.array([1e-4, 1.0, 0.0, 0.0])
    steps = np.diag([1e-8, 1e-4, 1e-2, 1e-2])
    changes = [(total(at + step)[0] - total(at - step)[0]) / (2 * step.sum()) for step in steps]
    assert np.abs(changes).min() > 0.1
    # The differences move the nodes and the gradient does not, so they part by the error of the integral itself.
    value, gradient = total(at)
    np.testing.assert_allclose(gradient, changes, rtol=1e-4, atol=1e-5 * value)


def test_the_new_sources_lower_for_cuda():
    deck = area_deck("profiles")
    scene = jp.prepare(deck.sources[2:], deck.receptors, model=MODEL)
    lowered = jax.jit(jp.Scene.concentration).trace(scene, MODEL, deck.met).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


def test_a_wind_exactly_along_a_barrier_gives_aermods_values():
    """AERMOD's own solve stops at 1 %, and does not always settle behind a barrier."""
    deck = jp.read_deck(REFERENCE / "aermod-roads/along-barriers/aermod.inp")
    result = jp.run(deck.sources, deck.receptors, deck.met, **deck.options, method="exact")
    for group in result.group.values:
        assert errors_in("along-barriers", "expected", result, groups=[group])[1] < 0.03


def test_patches_fill_an_outline_with_a_hole_and_an_island():
    outer = [(0, 0), (60, 0), (60, 50), (30, 20), (0, 50)]
    outline = Outline([outer, [(5, 5), (15, 5), (15, 15), (5, 15)], [(70, 0), (80, 0), (70, 10)]])
    assert area_of(outline) == pytest.approx(60 * 50 - 60 * 30 / 2 - 100 + 50)
    sides = np.diff(patches_of(outline), axis=1, append=patches_of(outline)[:, :1]) @ [1, 1j]
    assert np.all((sides * np.roll(sides, 1, axis=1).conj()).imag >= 0)


def test_the_wind_below_seven_roughness_lengths_is_constant_even_above_the_lid():
    """That holds if the wind is measured above the lid. It is U(7 z0) = u* (ln 7 + 17 (e^-0.087 - e^-0.609)) / 0.4."""
    lids = dict.fromkeys(("convective_height", "mechanical_height"), 5.0)
    met = jp.Weather(0.3, 0.0, 50.0, 0.017, 5.0, 1.5, temperature=290, temperature_height=10, lapse_rate=0.01, **lids)
    wind = jax.jit(lambda met: profiles(air_of(MODEL, met)[0])[0, :, 0])(met)
    expected = 0.017 / 0.4 * (np.log(7) + 17 * (np.exp(-0.087) - np.exp(-0.609)))
    np.testing.assert_allclose([wind[HEIGHTS.index(z)] for z in (4, 8, 14)], [expected, expected, 0.3], rtol=1e-5)
