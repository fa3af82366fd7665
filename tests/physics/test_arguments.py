"""What the pure functions make of neutral air, of arrays for constants, and of arguments in the wrong order."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxplume as jp
from tests.support.decks import REFERENCE
from tests.support.sites import write_site

MODEL = jp.NearSurface()


@pytest.fixture
def site(command):
    return write_site()


@pytest.mark.parametrize("length", [-np.inf, -3e7, -99999.0])
def test_neutral_air_is_the_same_from_either_side(length, site):
    points, receptors, met = site
    neutral = jp.run(points, receptors, met.replace(obukhov_length=np.inf)).concentration
    found = jp.run(points, receptors, met.replace(obukhov_length=length)).concentration
    assert np.isfinite(found).sum() == 47 * 3 * 2
    np.testing.assert_allclose(found, neutral, rtol=0.02 if length > -1e5 else 1e-3, atol=1e-4)


def test_a_very_high_lid_is_none(site):
    found, expected = (jp.run(*site[:2], site[2].replace(mixing_height=lid)).concentration for lid in (2e5, np.inf))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_readers_turn_codes_to_gaps_and_keep_true_values(site):
    table = pd.read_csv("met.csv").assign(mixing_height=800.0)
    table.loc[:6, "obukhov_length"] = [-99999, -999999, -99999.9, -1e30, -2e6, -np.inf, 99999]
    table.loc[:3, "mixing_height"] = [99999, 1e20, 2e5, np.inf]
    table.to_csv("met.csv", index=False)
    met = jp.read_met("met.csv")
    np.testing.assert_equal(1 / met.obukhov_length[:7], [*[np.nan] * 4, 1 / -2e6, 0, 1 / 99999])
    np.testing.assert_equal(met.mixing_height[:4], [np.nan, np.nan, 2e5, np.inf])
    header, first, *rest = (REFERENCE / "aermod-stack/met.sfc").read_text().splitlines()
    fields = first.split()
    fields[11] = "-99999.0"
    Path("gap.sfc").write_text("\n".join([header, " ".join(fields), *rest]))
    assert np.isnan(jp.read_met("gap.sfc").obukhov_length[0])


@pytest.mark.parametrize(
    "call",
    [
        lambda model, site: jp.concentration(model, *site),
        lambda model, site: jp.prepare(*site[:2], model=model),
        lambda model, site: jp.prepare(*site[:2]).mean(model, site[2]),
        lambda model, site: jax.jit(jp.prepare(*site[:2]).concentration)(model, site[2]),
        lambda model, site: jp.plume_state(model, site[2], 50.0),
    ],
)
def test_a_constant_for_each_hour_is_refused(call, site):
    with pytest.raises(ValueError, match=r"constant b_s has the shape \(48,\).*jax\.vmap"):
        call(jp.NearSurface(b_s=np.linspace(2, 4, 48)), site)


def test_the_cure_maps_over_a_constant(site):
    def sigma_z(b_s):
        return jp.plume_state(jp.NearSurface(b_s=b_s), site[2], 50.0).sigma_z

    assert jax.eval_shape(jax.vmap(sigma_z), np.array([2.0, 4.0])).shape == (2, 48, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda points, homes, met: jp.concentration(points, MODEL, homes, met), "`model` takes Model, .* Points"),
        (lambda points, homes, met: jp.concentration(MODEL, points, met, homes), "`receptors` takes Receptors"),
        (lambda points, homes, met: jp.concentration(jp.Shear, points, homes, met), r"Call it, as in Shear\(\)"),
        (lambda points, homes, met: jp.prepare(homes, points), "`sources` takes Roads or Points"),
        (lambda points, homes, met: jp.prepare(points, homes).mean(met, MODEL), "`model` takes Model"),
        (lambda points, homes, met: jp.plume_state(MODEL, 50.0, met), "`met` takes Weather"),
        (lambda points, homes, met: jp.plume_details(jp.Shear(), homes, points, met), "`sources` takes"),
        (lambda points, homes, met: jp.on_one_plane(homes, points), "`sources` takes"),
        (lambda points, homes, met: jp.ensemble(MODEL, homes, met, model=points), "`model` takes Model"),
        (lambda points, homes, met: jp.invert(MODEL, homes, met, "m.csv", model=points), "`model` takes Model"),
    ],
)
def test_an_argument_of_another_kind_is_named(call, message, site):
    with pytest.raises(TypeError, match=message):
        call(*site)


def test_on_one_plane_gives_one_origin():
    stack = jp.read_sources({"x": [431_400.25], "y": [5_302_600.5], "height": 9, "emission": 1})
    homes = jp.read_receptors({"x": [433_700.0], "y": [5_301_100.0], "z": 2})
    assert stack.origin != homes.origin
    stack, homes = jp.on_one_plane(stack, homes)
    assert stack.origin == homes.origin
    np.testing.assert_allclose([homes.x - stack.x, homes.y - stack.y], [[2299.75], [-1500.5]], atol=1e-6)
