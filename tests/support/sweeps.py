"""Seeded scenes and weather that sweep the whole range of each input, and the measure by which `fast` is judged."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxplume as jp
from tests.support.scenes import hand_made_scene, random_weather

WEATHERS = ("usual", "narrow", "low lids", "rough", "all")
SITES = ("near", "far", "bridge", "bare")


def hard_weather(kind, seed, hours, whole_degrees=False):
    """With sigma_v from 0.02 m/s, lids from 3 m or roughness up to 2 m. A third of the winds are square to a road."""
    generator = np.random.default_rng(seed)
    met = random_weather(seed, hours)

    def between(low, high):
        return np.exp(generator.uniform(np.log(low), np.log(high), hours))

    def now_and_then(name, hard, usual):
        return np.where((kind == name) | ((kind == "all") & (generator.random(hours) < 0.4)), hard, usual)

    direction = np.where(generator.random(hours) < 1 / 3, 90 * generator.integers(4, size=hours), met.wind_direction)
    direction = np.round(direction) if whole_degrees else (direction + generator.normal(0, 0.3, hours)) % 360
    return met.replace(
        wind_direction=direction,
        roughness=now_and_then("rough", between(0.3, 2), np.minimum(met.roughness, 0.15)),
        wind_height=20.0,
        mixing_height=now_and_then("low lids", between(3, 100), met.mixing_height),
        sigma_v=now_and_then("narrow", between(0.02, 0.3), np.nan),
    )


def hard_site(kind, seed, bearings=24):
    """Roads that end, and receptors on rings around them. The rings are the first axis of the receptors.

    "far" reaches 25 km. "bridge" has a ramp up to a viaduct, and floors up to 60 m. "bare" has thin links with no
    initial spread.
    """
    generator = np.random.default_rng(seed)
    ends = 1j * np.linspace(-100, 100, 6)
    start, end = ends[:-1], ends[1:]
    height = height2 = np.ones(5)
    if kind == "bridge":
        start, end = np.r_[start, 1j * start + 9j], np.r_[end, 1j * end + 9j]
        deck = np.array([1.0, 6, 12, 12, 12, 12])
        height, height2 = np.r_[height, deck[:-1]], np.r_[height2, deck[1:]]
    width = 0.0 if kind == "bare" else generator.uniform(3, 25)
    emission = generator.uniform(5e-4, 2e-3, len(start))
    roads = jp.Roads(
        start.real, start.imag, end.real, end.imag, height, 1.5 * (kind != "bare"), emission, width, height2
    )
    radii = [2e3, 4e3, 10e3, 25e3] if kind == "far" else [16.0, 50, 106, 130, 250, 600]
    places = np.outer(radii, np.exp(2j * np.pi * np.arange(bearings) / bearings)).ravel()
    z = generator.choice([1.5, 6, 12, 30, 60], len(places)) if kind == "bridge" else 1.5
    return roads, jp.Receptors(places.real, places.imag, z), len(radii)


def ring_errors(values, exact, downwind):
    """Among the values above 1 % of the largest at that hour and distance, which may lie straight `downwind`."""
    values, exact = (np.asarray(each, float).reshape(*downwind.shape, -1) for each in (values, exact))
    counted = exact > 0.01 * np.maximum(downwind, exact.max(axis=2))[..., None]
    return np.where(counted, np.abs(values / np.where(counted, exact, 1) - 1), np.nan)


def straight_downwind(model, roads, receptors, rings, met):
    """At each distance from the roads' middle, with the axes (hour, ring). No receptor need stand in a narrow plume."""
    radii = np.hypot(receptors.x, receptors.y).reshape(rings, -1)[:, 0]

    def of_hour(hour):
        bearing = jnp.radians(hour.wind_direction)
        places = jp.Receptors(-radii * jnp.sin(bearing), -radii * jnp.cos(bearing), np.min(receptors.z))
        return jp.concentration(model, roads, places, hour, "exact")[0, :, 0]

    return np.asarray(jax.lax.map(of_hour, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, len(met)), met)))


def swept(site, weather, seed, hours=128, bearings=24):
    """The table's errors in the hours that it covers, the worst in their mean, and their share of all hours."""
    generator = np.random.default_rng(seed)
    model = jax.tree.map(lambda constant: constant * 2 ** generator.uniform(-1, 1), jp.NearSurface())
    roads, receptors, rings = hard_site(site, seed, bearings)
    met = hard_weather(weather, seed, hours, whole_degrees=seed % 2)
    scene = hand_made_scene(model, roads, receptors, met, exact_hour=1e8 if seed % 2 else 1e9).fixed()
    values = np.asarray(jax.jit(jp.Scene.concentration)(scene, model, met))
    covered = np.isfinite(values).all(axis=(1, 2))
    exact = np.asarray(jp.concentration(model, roads, receptors, met, "exact"))
    downwind = straight_downwind(model, roads, receptors, rings, met)
    errors = ring_errors(values[covered], exact[covered], downwind[covered])
    means = ring_errors(values[covered].mean(axis=0), exact[covered].mean(axis=0), np.zeros((1, rings)))
    return errors[~np.isnan(errors)], np.nanmax(means), covered.mean()
