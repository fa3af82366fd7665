"""Means by convolution, against quadrature of every hour."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxplume as jp
from jaxplume.integrate.levels import choose_levels
from jaxplume.integrate.maps import atlas
from jaxplume.integrate.maps.bands import Bands, Pieces
from jaxplume.integrate.scenes import choice
from jaxplume.integrate.scope import Scope, Variant, usable_weather
from jaxplume.physics.coupling import Release
from tests.support.scenes import random_weather

pytestmark = [pytest.mark.xdist_group("maps"), pytest.mark.computes]

MODEL = jp.NearSurface()
START, END = np.array([[-300 - 200j, 40 - 350j, 3900 + 100j], [250 + 180j, -20 + 300j, 4100 - 150j]])
ROADS = jp.Roads(
    START.real, START.imag, END.real, END.imag, np.array([1.3, 3.4, 1.3]), 1.5, 1e-3, np.array([7.0, 22, 0]),
    group=("a", "b", "b"),
)  # fmt: skip


def homes(z=1.5):
    """From on the roads to 300 m beside them, and past their ends. The third road lies across the edge of a tile."""
    rng, link = np.random.default_rng(0), np.arange(24) % 3
    along = (END - START)[link]
    places = START[link] + along * rng.uniform(-0.2, 1.2, 24) + 1j * along / abs(along) * np.geomspace(0.2, 300, 24)
    return jp.Receptors(places.real, places.imag, z)


@pytest.fixture
def mapped(monkeypatch):
    """Makes a small job go by convolution, and fails the test unless it did."""
    built, parts = [], atlas.Atlas.parts
    monkeypatch.setattr(choice, "_TABLE_START", 0.0)
    monkeypatch.setattr(atlas, "_pays", lambda *_: True)
    monkeypatch.setattr(atlas.Atlas, "parts", lambda *given: built.append(True) or parts(*given))
    yield built
    assert built


@pytest.fixture(scope="module")
def met():
    """Eight kinds of hour, each from all around."""
    turns = np.random.default_rng(0).uniform(0, 1, 256)
    return random_weather(3, 8)[np.arange(256) % 8].replace(wind_direction=(np.arange(256) // 8 + turns) * 360 / 32)


def test_a_run_with_widths_heights_and_time_factors_is_the_mean_of_its_hours(mapped, met):
    options = {"time_factors": {"b": 1 + np.sin(np.radians(met.wind_direction))}, "average": "period"}
    site = ROADS.replace(height2=np.array([1.3, 3.4, 2.5])), homes(np.resize([1.5, 4], 24)), met
    found, exact = (jp.run(*site, method=method, **options).concentration[0] for method in ("fast", "exact"))
    np.testing.assert_allclose(found.sum("group"), exact.sum("group"), rtol=0.005)
    np.testing.assert_allclose(found, exact, rtol=0.01, atol=1e-3 * exact.max("group").min())


def test_it_is_differentiable_and_lowers_for_cuda(mapped, met):
    roads = ROADS[:1]
    scene = jp.prepare(roads, homes(), met=met, average="period")

    def mean(a, emission, scene):
        return scene.with_emissions(emission).mean(MODEL.replace(a=a), met).sum()

    slopes = jax.jit(jax.grad(mean, (0, 1))).trace(0.57, 1e-3, scene)
    lowered = slopes.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in lowered
    products = [line for line in lowered.splitlines() if "dot_general " in line and "contracting" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    exact = jp.prepare(roads, homes(), method="exact")
    low, middle, high = (mean(a, 1e-3, exact) for a in (0.56, 0.57, 0.58))
    np.testing.assert_allclose(slopes.lower().compile()(0.57, 1e-3, scene), [(high - low) / 0.02, middle / 1e-3], 0.005)
    with pytest.raises(ValueError, match="means alone"):
        scene.concentration(MODEL, met)
    with pytest.raises(ValueError, match='leave out average="period"'):
        scene.matrix(MODEL, met)


def test_narrow_plumes_from_one_direction_are_left_to_the_other_ways(mapped, met):
    jp.prepare(
        ROADS[:1], homes(), met=met.replace(wind_direction=0 * met.wind_direction, sigma_v=0.1), average="period"
    )
    assert not mapped
    jp.prepare(ROADS[:1], homes(), met=met, average="period")


def test_flats_beside_a_viaduct_keep_their_values_among_many_other_heights(mapped):
    """The expected values are from an independent implementation."""
    viaduct = jp.Roads(0.0, -300.0, 0.0, 300.0, 20.0, 1.2, 1e-3, 14.0)
    flats = jp.Receptors(np.r_[20, 20, 20, 30:130.0], 0.0, np.r_[17, 20, 23, np.linspace(16, 24, 100)])
    met = jp.Weather(4.0, np.arange(360.0), 10.0, 0.4, np.resize([200.0, -100.0], 360), 0.1, 800.0, sigma_v=0.76)
    scene = jp.prepare(viaduct, flats, met=met, average="period")
    assert scene.covers(MODEL, met).all()
    found = scene.mean(MODEL, met)
    np.testing.assert_allclose(found[:3, 0], [12.749, 33.913, 12.735], rtol=0.005)
    np.testing.assert_allclose(scene.with_emissions(-2e-3).mean(MODEL, met), -2 * found, rtol=1e-4)


def test_a_narrow_member_is_judged_for_itself(mapped):
    """The expected values are from an independent implementation. The wind comes from every tenth degree."""
    roads = jp.Roads(0.0, -25.0, 0.0, 25.0, 1.3, 1.2, 0.01, 7.0)
    receptors = jp.Receptors(np.array([600.0, 598.0]), np.array([0.0, 52.0]), 1.5)
    met = jp.Weather(4.0, np.arange(10.0, 361, 10), 10.0, 0.4, 200.0, 0.1, 800.0, sigma_v=1.2)
    narrow = MODEL.replace(c=0.3, a=0.25)
    scene = jp.prepare(roads, receptors, met=met, average="period")
    assert scene.covers(MODEL, met).all()
    assert not scene.covers(narrow, met).any()
    np.testing.assert_allclose(scene.mean(narrow, met)[:, 0], [5.350, 0.620], rtol=0.005)

    def planned(*models):
        variants = [Variant(model, usable_weather(model, met), {}) for model in models]
        return atlas.atlas_for(roads, receptors, Scope(variants, len(met), means_only=True), np.inf)

    assert planned(MODEL) is not None
    assert planned(MODEL, narrow) is None


@pytest.mark.parametrize("release", [(1.3, 1.2), (20.0, 1.2), (8.0, 0.5)])
def test_a_few_levels_give_a_plume_of_any_depth_at_any_floor(release):
    rng = np.random.default_rng(0)
    z = np.sort(rng.uniform(0, 60, 5000))
    levels = choose_levels(z, Release(*np.array(release)[:, None]), Scope([Variant(MODEL, None, {})], 1))
    depth = release[1] * np.exp(rng.uniform(0, 6, (50, 1)))

    def plume(z):
        return sum(np.exp(-(((z - image) / depth) ** 2) / 2) for image in (release[0], -release[0]))

    assert len(levels.levels) < 30
    np.testing.assert_allclose(plume(levels.levels) @ levels.shares(z), plume(z), rtol=0.005, atol=5e-5)


@given(seed=st.integers(0, 999), radius=st.floats(0.1, 300))
def test_bands_find_every_receptor_near_a_piece_once(seed, radius):
    rng = np.random.default_rng(seed)
    places, start, end = (np.array([1, 1j]) @ rng.uniform(-500, 500, (2, count)) for count in (400, 5, 5))
    bands, found = Bands(places.real, places.imag, 30.0), np.zeros((5, 400), int)
    for piece, first, count in zip(*bands.near(Pieces(np.arange(5), start, end), radius), strict=True):
        found[piece, bands.order[first : first + count]] += 1
    share = (places - start[:, None]) / (end - start)[:, None]
    distance = np.abs((share - share.real.clip(0, 1)) * (end - start)[:, None])
    assert (found.max(), (found[distance < radius] == 1).all()) == (1, True)
