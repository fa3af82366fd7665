"""Both road methods in float32, against SciPy and against each other."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxplume as jp
from tests.support.scenes import (
    by_scipy,
    by_the_table,
    errors_across_the_wind,
    hand_made_scene,
    random_network,
    random_weather,
    relative_errors,
    ring_road,
    table_scene,
    tables_of,
    wide_network,
)

MODEL = jp.NearSurface()
KINDS = ["plain", "bare", "wide", "sloping"]


def assert_within(errors, percentile_99, worst):
    assert np.percentile(errors, 99) < percentile_99
    assert errors.max() < worst


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_both_methods_match_adaptive_quadrature(seed, kind):
    (roads, receptors), met = random_network(seed, 4, 24, kind), random_weather(seed, 8)
    expected, exact = by_scipy(roads, receptors, met[:3]), jp.concentration(MODEL, roads, receptors, met, "exact")
    assert_within(relative_errors(exact[:3], expected), 1e-3, 5e-3)
    fast = by_the_table(MODEL, roads, receptors, met)
    assert_within(np.r_[relative_errors(fast[:3], expected), relative_errors(fast[3:], exact[3:])], 1e-2, 3e-2)


@pytest.fixture(scope="module")
def wide():
    """A site, and a scene that was told nothing about model or weather."""
    site = wide_network(0, 12, 16)
    return site, table_scene(*site)


ANY, ROUGH = random_weather(1, 16), np.linspace(0.3, 1.5, 16)
HARD_CASES = {
    "usual": (MODEL, ANY),
    "rough": (MODEL, ANY.replace(roughness=ROUGH)),
    "low lids": (MODEL, ANY.replace(mixing_height=np.geomspace(8, 60, 16))),
    "narrow": (MODEL.replace(a=0.3, c=0.8), ANY),
    "broad": (MODEL.replace(a=0.85, c=2.4, b_u=2.2), ANY),
    "earlier": (jp.load_model(model="earlier"), ANY),
}


@pytest.mark.computes
@pytest.mark.xdist_group("wide")
@pytest.mark.parametrize("name", HARD_CASES)
def test_one_scene_of_wide_roads_serves_any_weather_and_constants(name, wide):
    model, met = HARD_CASES[name]
    site, scene = wide
    exact = jp.concentration(model, *site, met, "exact")
    assert_within(relative_errors(scene.concentration(model, met), exact), 1e-2, 3e-2)
    np.testing.assert_allclose(scene.mean(model, met), exact.mean(axis=0), rtol=1e-2)


def test_a_ring_road_of_short_links_in_all_those_kinds_of_weather():
    kinds = [met for model, met in HARD_CASES.values() if model is MODEL]
    met = jax.tree.map(lambda *leaves: np.concatenate([np.broadcast_to(each, 16) for each in leaves]), *kinds)
    site = MODEL, *ring_road(6), met.replace(wind_direction=met.wind_direction.round())
    assert_within(relative_errors(by_the_table(*site), jp.concentration(*site, "exact")), 1e-2, 3e-2)


@pytest.mark.parametrize("model", [jp.BriggsRural(), jp.NearSurface(part="plume")], ids=["briggs", "plume"])
def test_wide_roads_with_no_meander(model):
    site = wide_network(1, 12, 96)
    exact = jp.concentration(model, *site, ANY, "exact")
    assert_within(relative_errors(by_the_table(model, *site, ANY), exact), 1e-2, 3e-2)


def test_a_run_holds_its_own_narrowest_plumes(tables):
    """A lid of a few metres stops the plume at a few metres' width."""
    roads, receptors = wide_network(0, 12, 96)
    site, met = (roads.replace(width=roads.width / 4), receptors), ANY.replace(mixing_height=np.geomspace(3, 60, 16))
    exact = jp.concentration(MODEL, *site, met, "exact")
    assert_within(relative_errors(jp.run(*site, met).concentration, exact), 1e-2, 3e-2)


def test_quadrature_takes_the_hours_that_the_table_does_not_cover():
    """In every other hour the plume is a hundredth of a radian wide. Receptors stand by the road's end, and on it."""
    roads, met = jp.Roads(0.0, -60.0, 0.0, 0.0, 1.0, 2.0, 1e-3, 12.0), random_weather(2, 40)
    met = met.replace(sigma_v=np.where(np.arange(40) % 2, 0.01 * met.wind_speed, np.nan))
    receptors = jp.Receptors(np.array([0.5, 7, 7, 30, -40, 25]), np.array([-30.0, -30, 2, 0, 10, 40]), 1.5)
    scene = table_scene(roads, receptors)
    assert not scene.covers(MODEL, met).all()
    for model in (MODEL, jp.BriggsUrban()):
        exact = jp.concentration(model, roads, receptors, met, "exact")
        assert_within(relative_errors(scene.concentration(model, met), exact), 1e-2, 3e-2)
        np.testing.assert_allclose(scene.mean(model, met), exact.mean(axis=0), rtol=5e-3)


def test_only_a_receptor_on_a_links_axis_needs_quadrature():
    roads = jp.Roads(np.array([0.0, 300]), -90.0, np.array([0.0, 300]), 90.0, 1.0, 2.0, 1e-3, np.array([30.0, 3]))
    site = MODEL, roads, jp.Receptors(np.array([15.0, 301.5, 300]), 0.0, 1.5), ANY[:8]
    _, quadrature = hand_made_scene(*site).parts
    assert set(np.ravel(quadrature.targets.receptor).tolist()) == {2}
    assert_within(relative_errors(by_the_table(*site), jp.concentration(*site, "exact")), 1e-2, 3e-2)


def test_fast_takes_links_and_receptors_that_all_differ():
    (roads, receptors), met, rng = random_network(7, 24, 24), random_weather(7, 8), np.random.default_rng(7)
    roads = roads.replace(height=rng.uniform(1.3, 3.4, 24), sigma_z0=rng.uniform(1.2, 3.2, 24), height2=None, width=0.0)
    receptors = receptors.replace(z=rng.uniform(1.5, 4, 24))
    exact = jp.concentration(MODEL, roads, receptors, met, "exact")
    assert_within(relative_errors(exact[:2, :4], by_scipy(roads, receptors[:4], met[:2])), 1e-3, 5e-3)
    assert_within(relative_errors(by_the_table(MODEL, roads, receptors, met), exact), 1e-2, 3e-2)


@pytest.mark.parametrize("alike", [True, False])
def test_each_floor_of_receptors_is_a_level(alike):
    (roads, receptors), met, rng = random_network(7, 24, 24, "plain"), random_weather(7, 8), np.random.default_rng(7)
    if not alike:
        roads = roads.replace(height=rng.uniform(1.3, 3.4, 24), sigma_z0=rng.uniform(1.2, 3.2, 24), height2=None)
    roads, receptors = roads.replace(group=("a", "b") * 12), receptors.replace(z=np.tile([4.0, 1.5, 10.0], 8))
    scene = hand_made_scene(MODEL, roads, receptors, met)
    assert sorted(tables_of(scene)[0].projection.heights.levels.tolist()) == [1.5, 4, 10]
    exact = jp.concentration(MODEL, roads, receptors, met, "exact")
    assert_within(relative_errors(scene.concentration(MODEL, met), exact), 1e-2, 3e-2)


def test_receptors_of_any_heights_are_mixed_from_a_few_levels_that_each_hour_checks():
    roads, met = jp.Roads(0.0, -50.0, 0.0, 50.0, 1.0, 2.0, 1e-3), random_weather(7, 8)
    receptors = jp.Receptors(np.resize([-15.0, 8, 60], 48), 10.0, np.geomspace(1.5, 20, 48))
    scene = hand_made_scene(MODEL, roads, receptors, met)
    assert len(tables_of(scene)[0].projection.heights.levels) < 12
    assert scene.covers(MODEL, met).all()
    exact = jp.concentration(MODEL, roads, receptors, met, "exact")
    assert_within(relative_errors(scene.concentration(MODEL, met), exact), 1e-2, 3e-2)
    assert not scene.scaled({"height": 12.0}).covers(MODEL, met).any()


def test_a_short_ramp_far_away_keeps_its_slope():
    """Over this ground the wind doubles from 2 to 3 m, and the ramp points at the receptors."""
    ramp, homes = (
        jp.Roads(0.0, 0.0, 0.0, 40.0, 1.0, 2.0, 1e-3, height2=3.0),
        jp.Receptors(0.0, -np.r_[300, 2300.0], 1.5),
    )
    site = jp.BriggsRural(), ramp, homes, jp.Weather(np.full(8, 2.2), 0, 10, 0.27, -98, 0.29)
    np.testing.assert_allclose(by_the_table(*site), jp.concentration(*site, "exact"), rtol=1e-2)


def split(roads, share):
    middle = {a: getattr(roads, a) + share * (getattr(roads, b) - getattr(roads, a)) for a, b in ENDS.items()}
    first = roads.replace(**{ENDS[name]: value for name, value in middle.items()})
    second = roads.replace(**middle)
    return roads.replace(**{name: np.append(leaf, getattr(second, name)) for name, leaf in first.leaves().items()})


ENDS = {"x1": "x2", "y1": "y2", "height": "height2"}


@pytest.mark.parametrize(
    "compute", [lambda *scene: jp.concentration(*scene, "exact"), by_the_table], ids=["exact", "fast"]
)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), share=st.floats(0.01, 0.99))
def test_order_direction_and_splitting_do_not_matter(compute, seed, share):
    (roads, receptors), met = random_network(seed, 4, 24, "plain"), random_weather(seed, 8)
    rng = np.random.default_rng(seed)
    links, places = rng.permutation(4), rng.permutation(24)
    whole = np.asarray(compute(MODEL, roads, receptors, met))
    reordered = compute(MODEL, roads[links], receptors[places], met)
    assert relative_errors(reordered, whole[:, places]).max() < 1e-4
    backwards = roads.replace(x1=roads.x2, y1=roads.y2, x2=roads.x1, y2=roads.y1)
    assert relative_errors(compute(MODEL, backwards, receptors, met), whole).max() < 1e-3
    assert relative_errors(compute(MODEL, split(roads, share), receptors, met), whole).max() < 1e-3


def test_groups_come_in_order_of_first_appearance():
    (roads, receptors), met = random_network(0, 4, 24, "plain"), random_weather(0, 8)
    grouped = by_the_table(MODEL, roads.replace(group=("z", "a", "z", "a")), receptors, met)
    for column, mask in enumerate(([1, 0, 1, 0], [0, 1, 0, 1])):
        alone = jp.concentration(MODEL, roads.replace(emission=roads.emission * mask), receptors, met, "exact")
        assert relative_errors(grouped[..., column], alone).max() < 1e-2


def test_a_scene_with_no_link_near_any_receptor():
    roads, met = jp.Roads(0.0, 0.0, 0.0, 500.0, 1.0, 2.0, 1e-3), random_weather(3, 8)
    receptors = jp.Receptors(np.linspace(900, 2000, 24), 100.0, 1.5)
    exact = jp.concentration(MODEL, roads, receptors, met, "exact")
    assert relative_errors(by_the_table(MODEL, roads, receptors, met), exact).max() < 1e-2


@pytest.mark.parametrize(("length", "distance", "others"), [(200, 8000, False), (200, 8000, True)])
def test_fast_resolves_the_meander_across_the_wind_far_from_a_short_road(length, distance, others):
    assert errors_across_the_wind(length, distance, others).max() < 3e-2


def test_fast_resolves_the_meander_across_the_wind_among_a_few_links():
    """In this strong wind, two links lie 550 m and 210 m to the side of a receptor that no plume reaches."""
    roads = jp.Roads(
        np.array([554.0, 213]), np.array([-13.0, -41]), np.array([1064.0, 339]), np.array([-47.0, -409]), 1.0, 1.2, 1e-3
    )
    met = jp.Weather(np.full(8, 5.2), np.linspace(-8, 1, 8) % 360, 6.1, 0.57, -8888, 0.15, 1010)
    site = MODEL, roads, jp.Receptors(0.0, 0.0, 1.5), met
    np.testing.assert_allclose(by_the_table(*site), jp.concentration(*site, "exact"), rtol=3e-2)


def test_prototypes_mimic_the_meander_across_the_wind():
    """Its peak comes from the plume's first metres, so it depends on the release even kilometres away."""
    height, sigma_z0 = (grid.ravel() for grid in np.meshgrid(np.linspace(1.3, 3.4, 5), np.linspace(1.2, 3.2, 5)))
    roads = jp.Roads(0.0, -100.0, 0.0, 100.0, height, sigma_z0, 1e-3 * (np.arange(25) == 12))
    receptors = jp.Receptors(np.geomspace(3e3, 8.5e3, 24), 0.0, 4.0)
    met = jp.Weather(np.full(8, 1.76), np.linspace(0, 3, 8), 6.1, 0.184, 37.2, 0.15, 189)
    exact = jp.concentration(MODEL, roads, receptors, met, "exact")
    assert relative_errors(by_the_table(MODEL, roads, receptors, met), exact).max() < 3e-2


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="choose from fast, exact"):
        jp.concentration(MODEL, *random_network(0, 2, 2), random_weather(0, 1), "quick")
