"""AERMOD's roads against that program's own output, SciPy and finite differences."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import trapezoid

import calibrate
import jaxplume as jp
from jaxplume.integrate.obstacles import part as obstacles
from tests.support.decks import CASES, REFERENCE, errors_in

MODEL = jp.Aermod()


def deck_of(case):
    return jp.read_deck(REFERENCE / "aermod-roads" / case / "aermod.inp")


def result_of(deck, **options):
    return jp.run(deck.sources, deck.receptors, deck.met, **deck.options, **options)


@pytest.mark.parametrize("case", CASES)
def test_the_reference_cases(case, command):
    exact = result_of(deck_of(case), method="exact")
    assert np.all(np.percentile(errors_in(case, "converged", exact)[0], [50, 99, 100]) < [2e-4, 2e-3, 1e-2])
    errors, summed = errors_in(case, "expected", exact)
    limits = [2.5e-3, 5e-2, np.inf, 1.5e-2] if "barrier" in case else [1.5e-3, 1.5e-2, 6e-2, 4e-3]
    assert np.all(np.append(np.percentile(errors, [50, 95, 99]), summed) < limits)
    done = command("run", REFERENCE / "aermod-roads" / case / "aermod.inp", "--out", "c.nc")
    assert "no regulatory AERMOD" in done.err
    assert np.all(np.percentile(errors_in(case, "converged", xr.load_dataset("c.nc"))[0], [99, 100]) < [0.01, 0.03])


@pytest.mark.computes
@pytest.mark.parametrize("case", ["flat", "urban"])
def test_the_table_keeps_its_bounds(case, tables):
    errors = errors_in(case, "converged", result_of(deck_of(case)))[0]
    assert np.all(np.percentile(errors, [99, 100]) < [0.01, 0.03])


@pytest.mark.parametrize("case", ["terrain", "two-barriers"])
def test_few_nodes_do_for_a_link_that_looks_short(case):
    deck = deck_of(case)
    with mock.patch.object(obstacles, "_BRIEF", 0.0):
        errors = errors_in(case, "converged", fast := result_of(deck))[0]
    assert (fast.concentration != result_of(deck, method="exact").concentration).any()
    assert np.all(np.percentile(errors, [99, 100]) < [0.002, 0.01])


def test_both_rules_resolve_the_start_of_a_wake():
    """The plume starts anew at the barrier, 8 m east of the link. The link in 250 parts is the converged value."""
    ends = np.linspace(-100, 100, 251)
    group = ("whole", *["parts"] * 250)
    barrier = {"barrier_height": 5.0, "barrier_offset": 8.0}
    roads = jp.Roads(0.0, np.r_[-100, ends[:-1]], 0.0, np.r_[100, ends[1:]], 1.0, 1.0, 1.0, 2.0, group=group, **barrier)
    receptors = jp.Receptors(np.array([8.1, 8.4, 9.5, 8.5, 20.0]), np.array([3.0, 0.0, -20.0, 400.0, 900.0]), 1.5)
    met = deck_of("two-barriers").met[np.arange(16) % 4]
    met = met.replace(wind_direction=np.repeat([269.5, 250.0, 181.2, 180.5], 4))
    whole, parts = jp.concentration(MODEL, roads, receptors, met, "exact").T
    np.testing.assert_allclose(whole, parts, rtol=3e-3)
    with mock.patch.object(obstacles, "_BRIEF", 0.0):
        np.testing.assert_allclose(jp.concentration(MODEL, roads[0], receptors, met).T[0], parts, rtol=0.02)


def test_a_receptor_above_the_lid_sees_the_plume_from_where_that_rises(float64):
    """The points' formula is summed with no knowledge of that jump."""
    met = deck_of("terrain").met[:1].replace(wind_direction=182.0)
    y, z = np.linspace(-1500, -5, 20001), np.array([12.0, 14.0, 20.0])
    spots = jp.Receptors(0.0, -np.tile(y, 3), np.repeat(z, len(y)))
    points = jp.concentration(MODEL.for_roads(), jp.Points(0.0, 0.0, 1.0, 1.0, 1.0), spots, met).reshape(3, -1)
    road = jp.concentration(
        MODEL, jp.Roads(0.0, -1500.0, 0.0, -5.0, 1.0, 1.0, 1.0), jp.Receptors(0, 0, z), met, "exact"
    )
    assert met.mechanical_height < z.min()
    np.testing.assert_allclose(road.ravel(), trapezoid(points, y), rtol=1e-3)


def test_gradients_by_barriers_cuttings_and_constants(float64):
    deck = deck_of("flat")
    road = jp.Roads(
        0.0, -150.0, 0.0, 150.0, 1.3, 1.5, 1e-3, 12.0, barrier_offset=15.0, cutting_top=50, cutting_bottom=30
    )

    @jax.jit
    def mean(values):
        own = road.replace(barrier_height=values[0], cutting_depth=values[1])
        return jp.concentration(MODEL.replace(a=values[2]), own, deck.receptors[:3], deck.met[:8], "exact").mean((0, 2))

    at = np.array([5.0, 3.0, 0.7])
    changes = [(mean(at + 1e-5 * step) - mean(at - 1e-5 * step)) / 2e-5 for step in np.eye(3)]
    assert np.abs(changes).min() > 0
    np.testing.assert_allclose(jax.grad(lambda values: jnp.sum(mean(values)))(at), np.sum(changes, axis=1), rtol=1e-4)


def test_the_columns_of_a_table_give_what_a_deck_does(tmp_path):
    """Offsets count to the right of each link. The spec's check has this link, with a barrier to its east."""
    pd.DataFrame(
        {"group": ["north", "south", "open"], "x1": 0, "y1": [-100, 100, -100], "x2": 0, "y2": [100, -100, 100]}
        | {"height": 1, "width": 10, "sigma_z0": 2, "emission": 1}
        | {"barrier_height (ft)": [6 / 0.3048, 6 / 0.3048, None], "barrier_offset": [15, -15, None]}
    ).to_csv(tmp_path / "roads.csv", index=False)
    with pytest.warns(jp.InputWarning, match="lies on that of"):
        roads = jp.read_sources(tmp_path / "roads.csv")
    lids = dict.fromkeys(("convective_height", "mechanical_height"), 47.0)
    met = jp.Weather(1.5, 250.0, 10.0, 0.073, 12.0, 0.1, temperature=281, temperature_height=2, lapse_rate=0.01, **lids)
    found = jp.run(roads, jp.Receptors(50.0, 0.0, 1.5), met, model=MODEL).concentration
    np.testing.assert_allclose(found.values.ravel(), [0.20646e6, 0.20646e6, 0.27330e6], rtol=1e-3)
    with pytest.raises(jp.InputError, match="link number 1 has a barrier or a cutting, which need flat ground"):
        jp.run(roads.replace(elevation=5.0), jp.Receptors(50.0, 0.0, 1.5, elevation=9.0), met, model=MODEL)


def test_calibration_fits_the_six_constants(tmp_path):
    fit = calibrate.fit(model=MODEL)
    fit.save(tmp_path)
    assert list(fit.constants) == ["a", "b_s", "b_u", "c", "d_s", "d_u"]
    deck = deck_of("flat")
    refitted = jp.run(deck.sources, deck.receptors, deck.met, model=jp.load_model(tmp_path / "fit.json"))
    assert refitted.constant_a == pytest.approx(fit.constants["a"])
    assert not np.allclose(refitted.concentration, result_of(deck).concentration, rtol=0.01)
