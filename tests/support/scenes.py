"""Seeded networks and weather, and the measure of error that the manual uses."""

from unittest import mock

import jax
import numpy as np

import jaxplume as jp
from jaxplume.integrate.geometry import Network
from jaxplume.integrate.scenes import choice, plan, preparation
from jaxplume.integrate.scenes.ways import ByDirection
from jaxplume.integrate.scope import Scope, Variant, usable_weather
from jaxplume.integrate.table.draft import Draft
from jaxplume.integrate.table.table import DirectionTable
from jaxplume.physics.weather import usable
from tests.support import oracle

EAST, NORTH = 652_000.0, 4_810_000.0


def random_weather(seed, hours):
    """From free convection to very stable nights, with a friction velocity that suits the wind."""
    rng = np.random.default_rng(seed)
    speed = np.exp(rng.uniform(np.log(0.6), np.log(12), hours))
    roughness = np.exp(rng.uniform(np.log(0.005), np.log(0.8), hours))
    length = rng.choice([-1, 1], hours) * (1 + speed**2) * np.exp(rng.uniform(0.5, 3, hours))
    ustar = 0.4 * speed / (np.log(10 / roughness) - oracle.psi(10 / length) + oracle.psi(roughness / length))
    lid = np.where(length > 0, np.maximum(2400 * ustar**1.5, 10), rng.uniform(200, 2000, hours))
    return jp.Weather(
        wind_speed=speed,
        wind_direction=rng.uniform(0, 360, hours),
        wind_height=np.full(hours, 10.0),
        friction_velocity=ustar,
        obukhov_length=length,
        roughness=roughness,
        mixing_height=lid,
        convective_velocity=np.where(length < 0, ustar * np.cbrt(lid / (0.4 * np.abs(length))), -9.0),
    )


def random_network(seed, links, receptors, kind="mixed"):
    """Roads at map coordinates, and receptors from 0.3 m to 4 km from one of them.

    `kind` is "plain", "bare" (no initial spread), "wide", "sloping", or "mixed", which has all of those.
    """
    rng = np.random.default_rng(seed)
    x1, y1 = rng.uniform(-1500, 1500, (2, links))
    length, heading = np.exp(rng.uniform(np.log(10), np.log(2000), links)), rng.uniform(0, 2 * np.pi, links)
    x2, y2 = x1 + length * np.sin(heading), y1 + length * np.cos(heading)

    def some(name):
        return (kind == name) | ((kind == "mixed") & (rng.random(links) < 0.3))

    height = np.full(links, 1.0)
    height2 = np.where(some("sloping"), rng.uniform(0, 6, links), height)
    roads = jp.Roads(
        x1=x1 + EAST,
        y1=y1 + NORTH,
        x2=x2 + EAST,
        y2=y2 + NORTH,
        height=height,
        sigma_z0=np.where(some("bare"), 0.0, 2.0),
        emission=np.exp(rng.uniform(np.log(1e-4), np.log(3e-3), links)),
        width=np.where(some("wide"), rng.choice([7.0, 15.0, 30.0], links), 0.0),
        height2=height2,
    )
    near, along = rng.integers(links, size=receptors), rng.uniform(-0.05, 1.05, receptors)
    aside = rng.choice([-1, 1], receptors) * np.exp(rng.uniform(np.log(0.3), np.log(4000), receptors))
    x = x1[near] + along * (x2 - x1)[near] + aside * np.cos(heading[near])
    y = y1[near] + along * (y2 - y1)[near] - aside * np.sin(heading[near])
    return roads, jp.Receptors(x + EAST, y + NORTH, np.full(receptors, 1.5))


def wide_network(seed, links, receptors):
    """Roads from 3 to 30 m wide with two kinds of release, and receptors from the axis to 400 m beyond the kerb."""
    rng = np.random.default_rng(seed)
    start, width, kind = (
        [1, 1j] @ rng.uniform(-400, 400, (2, links)),
        rng.uniform(3, 30, links),
        rng.integers(2, size=links),
    )
    run = np.exp(rng.uniform(np.log(10), np.log(800), links) + 1j * rng.uniform(0, 2 * np.pi, links))
    ends = [part for end in (start, start + run) for part in (end.real + EAST, end.imag + NORTH)]
    roads = jp.Roads(*ends, 1.0 + 1.5 * kind, 1.2 + kind, np.exp(rng.uniform(-9, -6, links)), width)
    near = rng.integers(links, size=receptors)
    aside = width[near] * rng.choice([0.0, 0.27, 0.5, 0.5], receptors) + np.exp(rng.uniform(-3, 6, receptors))
    along = rng.uniform(-0.15, 1.15, receptors) + 1j * rng.choice([-1, 1], receptors) * aside / np.abs(run[near])
    places = start[near] + along * run[near]
    return roads, jp.Receptors(places.real + EAST, places.imag + NORTH, 1.5)


def ring_road(receptors):
    """Two carriageways of short links that join, with no end, and receptors from the kerb to 300 m beyond it."""
    rng, turn = np.random.default_rng(0), np.exp(2j * np.pi * np.arange(65) / 64)
    start, end = (np.outer([500, 520], part).ravel() for part in (turn[:-1], turn[1:]))
    emission, width = rng.uniform(1e-3, 2e-3, 128), np.repeat([11.0, 18.0], 64)
    roads = jp.Roads(start.real, start.imag, end.real, end.imag, 1.5, 1.4, emission, width)
    beyond, outside = np.exp(rng.uniform(-2, 5.7, receptors)), rng.random(receptors) < 0.5
    places = np.where(outside, 529 + beyond, 494 - beyond) * np.exp(1j * rng.uniform(0, 7, receptors))
    return roads, jp.Receptors(places.real, places.imag, 1.8)


def hour_of(met, index):
    return {name: float(np.broadcast_to(leaf, len(met))[index]) for name, leaf in met.leaves().items()}


def by_scipy(roads, receptors, met, rtol=1e-5):
    """Concentrations [micrograms/m3] with the axes (hour, receptor), from the oracle."""
    ends = roads.height if roads.height2 is None else roads.height2
    links = np.stack(
        np.broadcast_arrays(roads.x1, roads.y1, roads.height, roads.x2, roads.y2, ends, roads.sigma_z0, roads.width),
        axis=-1,
    ).reshape(-1, 8)
    places = np.stack(np.broadcast_arrays(receptors.x, receptors.y, receptors.z), axis=-1).reshape(-1, 3)
    emission = 1e6 * np.broadcast_to(roads.emission, len(links))
    return np.array(
        [
            [oracle.network_integral(hour_of(met, index), links, emission, place, rtol) for place in places]
            for index in range(len(met))
        ]
    )


def relative_errors(values, reference):
    """Over the values above a thousandth of their hour's largest. Hours are the first axis."""
    values, reference = (np.asarray(array, float).reshape(len(array), -1) for array in (values, reference))
    counted = reference > 1e-3 * reference.max(axis=1, keepdims=True)
    return np.abs(values[counted] / reference[counted] - 1)


def hand_made_scene(model, roads, receptors, met, exact_hour=1e10, **options):
    """A table for just these plumes, from a plan that no cost has chosen. `options` are the scope's."""
    rows = np.arange(len(roads))
    scope = Scope([Variant(model, usable_weather(model, met), {})], len(met), **options)
    design = Draft(Network(roads, receptors), scope, exact_hour).design()
    return plan.Plan(roads, (ByDirection(rows, design),)).scene(receptors)


def by_the_table(model, roads, receptors, met):
    """Under `jit`, so that an hour which the table does not cover is NaN."""
    return jax.jit(jp.Scene.concentration)(hand_made_scene(model, roads, receptors, met).fixed(), model, met)


def table_scene(roads, receptors, **options):
    """`fast` as it treats a job so large that the table takes all that it can."""
    with tables_preferred():
        scene = jp.prepare(roads, receptors, **options)
    assert tables_of(scene)
    return scene


def own_constants_only():
    """`prepare` designs a far smaller table, for tests that vary no constant."""
    return mock.patch.object(preparation, "_models_around", lambda model, *_: [model])


def tables_preferred():
    """The plan takes quadrature for slower than any table."""
    return mock.patch.object(choice, "_is_quicker", return_value=False)


def tables_of(scene):
    return [each for each in (getattr(part, "part", part) for part in scene.parts) if isinstance(each, DirectionTable)]


def errors_across_the_wind(length, distance, others=False):
    """Of `fast` on a half circle around one link, in a strong wind over forest. `others` are far away, and silent."""
    angle, y = np.radians(np.arange(0, 180, 0.5)), np.array([0.0, 4 * distance * others])
    roads = jp.Roads(0.0, y - length / 2, 0.0, y + length / 2, 1.0, 2.0, np.array([1e-3, 0.0]))
    receptors = jp.Receptors(distance * np.sin(angle), distance * np.cos(angle), 1.5)
    scene = jp.NearSurface(), roads, receptors, jp.Weather(np.full(8, 7.7), 0, 50, 0.8, 708, 1.5, 1700)
    return relative_errors(by_the_table(*scene), jp.concentration(*scene, "exact"))


def usable_hours(path, count, seed):
    met = jp.read_met(path).replace(stamps=None)
    return met[np.random.default_rng(seed).choice(np.flatnonzero(usable(met)), count, replace=False)]


def rline_rows(path):
    return np.array([line.rstrip(", ").split(",") for line in path.read_text().splitlines()[12:]], float)


def errors_against_rline(ours, theirs):
    """Of two files in R-LINE's layout, whose labels and gaps must be the same."""
    ours, theirs = rline_rows(ours), rline_rows(theirs)
    np.testing.assert_array_equal(ours[:, :6], theirs[:, :6])
    np.testing.assert_array_equal(ours == -99, theirs == -99)
    hours = len(np.unique(theirs[:, :3], axis=0))
    return relative_errors(*(np.maximum(rows[:, 6:], 0).reshape(hours, -1) for rows in (ours, theirs)))
