"""Areas, volumes and measured profiles, as decks, tables and layers give them."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxplume as jp
from jaxplume.integrate.areas.outlines import area_of
from jaxplume.physics.site import area_edges
from tests.support.decks import AREAS, deck_numbers, write_full

SQUARE = "POLYGON ((0 0, 40 0, 40 40, 0 40, 0 0), (10 10, 20 10, 20 20, 10 20, 10 10))"
BOW_TIE = "POLYGON ((0 0, 40 40, 40 0, 0 30, 0 0))"


def deck_with(folder, *changes):
    return jp.read_deck(write_full(folder, *changes, files=AREAS))


def layer(*shapes, **columns):
    return pd.DataFrame({"geometry": shapes, "height": 1.0, "emission": 3.6} | columns)


def test_what_a_deck_of_areas_gives(tmp_path):
    deck = deck_with(tmp_path)
    sources = deck.sources
    np.testing.assert_allclose([*map(area_of, sources.outline[:4])], [2400, 400, 1200, np.pi * 15**2])
    np.testing.assert_allclose(area_edges(sources[1])[:, 0], [(10, 20), (10, -20), (20, -20), (20, 20)], atol=1e-9)
    np.testing.assert_allclose(sources.emission, [1e-4, 2e-4, 2e-4, 1e-5, 0.1, 0.3, 2.5])
    np.testing.assert_array_equal(sources.sigma_y0[4:6], [3, 3.5])
    np.testing.assert_array_equal(sources.decay_rate, [4.81e-5, 0, 0, 0, 0, 0, 4.81e-5])
    np.testing.assert_allclose([deck.receptors.x, deck.receptors.y], [[0, 130], [100, -60]], atol=1e-9)


def test_a_mast_is_relative_to_the_surface_wind_and_goes_with_its_hours(tmp_path):
    lowest, middle, top = deck_with(tmp_path, "NOSWST", "WDROTATE 30").met[1].levels
    np.testing.assert_allclose(np.ravel(jax.tree.leaves(middle)), [60, 2, -170, np.nan, 8, 0.4])
    assert np.isnan(jax.tree.leaves(top)).all()
    assert lowest.temperature == pytest.approx(276.19)


@pytest.mark.parametrize(
    ("word", "keeps"), [("NOTURB", (0, 0)), ("NOSA", (0, 1)), ("NOSWST", (1, 0)), ("NOTURBCO", (1, 1))]
)
def test_keywords_discard_turbulence_in_a_stable_hour(word, keeps, tmp_path):
    met = deck_with(tmp_path, "NOSWST", word).met
    assert met.obukhov_length[0] > 0
    assert (np.isfinite(met.levels[0].sigma_theta[0]), np.isfinite(met.levels[0].sigma_w[0])) == keeps


def test_the_regulatory_default_limits_measured_turbulence(tmp_path):
    regulatory = ["CONC FLAT", "CONC DFAULT", "100 0\n   D", "100 0 0 0\n   D", "50 90\nRE", "50 90 0 0\nRE"]
    with pytest.warns(jp.InputWarning, match="DFAULT overrides NOSWST"):
        assert deck_with(tmp_path, *regulatory).met.levels[0].sigma_w[0] == 0.3
    adjusted = [*regulatory, "VERSION: ", "ADJ_U* VERSION: "]
    with pytest.raises(jp.InputError, match="DFAULT forbids measured turbulence"):
        deck_with(tmp_path, *adjusted, "   NOSWST\n", "")
    assert deck_with(tmp_path, *adjusted, "NOSWST", "NOTURB").met.levels


def test_a_polygon_may_repeat_its_first_corner(tmp_path):
    closed = deck_with(tmp_path, "-10 90 -50 90", "-10 90 -50 90 -50 50")
    assert closed.sources.outline == deck_with(tmp_path).sources.outline


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("1.3 12 1.2", "1.3 0.5 1.2", "line 16: SRCPARAM: a LINE is 1 m wide or more"),
        ("-100 0 100 0", "100 0 100 0", "line 10: LOCATION: this link has both ends in one place"),
        ("40 10 90", "40 0 90", "line 17: SRCPARAM: this outline has no area"),
        ("-10 90 -50 90", "-50 90 -10 90", "line 19: AREAVERT: this outline crosses itself"),
        ("BAY -50 50 -10", "BAY -51 50 -10", "line 19: AREAVERT: the first corner is not that of"),
        ("3.0E-4 1 5", "3.0E-4 1 6", "promises 6 corners, and AREAVERT gives 5"),
        ("-10 90 -50 90", "-10 90 -50", "line 20: AREAVERT: give whole pairs"),
        ("AREAVERT BAY -10", "AREAVERT YARD -10", "line 20: AREAVERT: this is for AREAPOLY"),
        ("0 15 12", "0 0.5 12", "line 21: SRCPARAM: give a radius above 0.5 m"),
        ("0.5 4 3 2", "0.5 4 -3 2", "line 22: SRCPARAM: the sigma_y0 is negative"),
        ("5 3.5 2.5", "5 3.5", "rates.dat, line 4: this row has too many or too few values"),
        ("50.0 0", " 5.0 0", "mast.pfl, line 2: the level at 5 m follows one at 10 m"),
        ("100.0 1", "100.0 0", "mast.pfl, line 4: the surface file has the hour 20022701"),
        ("60.0 1", "60.0 0", "mast.pfl ends before the hour 20022702"),
    ],
)
def test_a_fault_is_named(old, new, said, tmp_path):
    with pytest.raises(jp.InputError, match=said):
        deck_numbers(write_full(tmp_path, old, new, files=AREAS))


@pytest.mark.parametrize(("unit", "emission"), [("kg/h", 1 / 1500), ("g/m2/h", 1e-3), ("g/h/m^2", 1e-3)])
def test_a_polygons_emission_is_of_all_of_it_or_of_a_square_metre(unit, emission):
    areas = jp.read_sources(layer(SQUARE), emission_unit=unit)
    assert (type(areas), *areas.emission) == (jp.Areas, pytest.approx(emission))


def test_areas_in_two_systems_join_roads_and_volumes():
    """Near this latitude, a thousandth of a degree is 111.2 m to the north and 74.6 m to the east."""
    square = "((9 48, 9.001 48, 9.001 48.001, 9 48.001, 9 48))"
    plot = f"MULTIPOLYGON ({square}, ((9.002 48, 9.003 48, 9.003 48.001, 9.002 48)))"
    areas = jp.read_sources(layer(plot), crs="EPSG:4326", emission_unit="g/s")
    assert area_of(areas.outline[0]) == pytest.approx(1.5 * 111.2 * 74.6, rel=1e-3)
    road = layer("LINESTRING (8.9 48, 8.91 48)", sigma_z0=1.0)
    volume = layer("POINT (9 48.01)", sigma_y0=3.0)
    mixed = jp.read_sources([road, layer(plot), volume], crs="EPSG:4326", emission_unit="g/s")
    assert [*map(len, mixed.outline)] == [0, 2, 0]
    assert area_of(mixed.outline[1]) * mixed.emission[1] == pytest.approx(3.6, rel=1e-5)
    np.testing.assert_allclose(mixed.frame.to_map(*area_edges(mixed)[0, 0]), (9, 48))
    np.testing.assert_array_equal([mixed.is_volume, mixed.sigma_y0], [[0, 0, 1], [0, 0, 3]])


@pytest.mark.parametrize(
    ("table", "unit", "said"),
    [
        (layer(SQUARE), None, "the emission may be that of a square metre or of a whole area"),
        (layer(SQUARE), "g/km/h", "is no unit of emission.*g/m2/s"),
        (layer(SQUARE, BOW_TIE), "g/s", "this polygon crosses itself"),
        (layer(SQUARE, "POINT (1 1)"), "g/s", "this is a point among polygons"),
    ],
)
def test_a_fault_in_a_layer_is_named(table, unit, said):
    with pytest.raises(jp.InputError, match=said):
        jp.read_sources(table, emission_unit=unit)


def test_only_aermods_model_takes_areas(tmp_path):
    deck = deck_with(tmp_path)
    areas = jp.Areas(0.0, 0.0, 1.0, 1e-4, outline=[[(0, 0), (9, 0), (0, 9)]])
    with pytest.raises(jp.InputError, match=r"these are areas\. Choose the model aermod"):
        jp.run(areas, deck.receptors, deck.met)
    with pytest.raises(ValueError, match="Only the model Aermod takes areas"):
        jp.prepare(areas, deck.receptors)
    with pytest.raises(jp.InputError, match="1 rows, but 2 outlines"):
        jp.run(areas.replace(outline=2 * areas.outline), deck.receptors, deck.met, model=jp.Aermod())
    both = jp.Points(0.0, 0.0, 9.0, 1.0, exit_temperature=400, exit_velocity=9, diameter=1, sigma_y0=2)
    with pytest.raises(jp.InputError, match="both an exit and sigma_y0"):
        jp.run(both, deck.receptors, deck.met, model=jp.Aermod())


def test_a_check_and_a_grid_take_the_whole_of_an_area(tmp_path, command):
    path = write_full(tmp_path, "   HOUREMIS", "** ", "   EMISFACT", "** ", files=AREAS)
    assert f"emit {0.24 + 0.08 + 0.36 + 0.00707 + 3:.3g} g/s" in command("check", path).out
    grid = jp.receptor_grid(jp.read_deck(path).sources[0], 10.0, margin=0.0)
    assert (grid.x.min(), grid.x.max(), grid.y.max()) == (-100, 100, 10)
