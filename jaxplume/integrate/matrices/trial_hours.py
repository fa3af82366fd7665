"""The hours in which prototypes are tried."""

import math

import jax
import numpy as np

from jaxplume.physics.model import Model
from jaxplume.physics.weather import Weather

SAMPLE = 64
"""Hours in one sample."""


def usable_hours(model: Model, met: Weather) -> list[Weather]:
    """Those of `met`, with an array in each field. The list is empty if there are none."""
    met = jax.tree.map(lambda leaf: np.broadcast_to(np.asarray(leaf, float), len(met)), met.replace(stamps=None))
    good = np.flatnonzero(model.usable(met))
    return [met[good]] if len(good) else []


def samples_of(met: Weather, least_roughness: float) -> list[Weather]:
    """`met` has a usable array in each field.

    Over ground of the `least_roughness` [m] or more, some plume starts below the wind's floor. That puts a kink among
    the candidates, in another place for each roughness, so those hours get a second sample.
    """
    rough = np.flatnonzero(met.roughness >= least_roughness)
    return [_unlike(met, 1.0), *([_unlike(met[rough], 30.0)] if len(rough) else [])]


def _unlike(met: Weather, roughness_weight: float) -> Weather:
    """Hours that differ as much as they can in what shapes a thin plume."""
    length = np.arcsinh(10 / met.obukhov_length)
    shape = np.log([met.roughness, met.friction_velocity, met.wind_speed, np.minimum(met.mixing_height, 100.0)])
    shape[0] *= roughness_weight
    places = np.vstack([shape, np.where(length > 0, length, length / 2)]).T
    chosen, gaps = [int(length.argmax())], np.full(len(places), np.inf)
    while len(chosen) < SAMPLE:
        gaps = np.minimum(gaps, np.square(places - places[chosen[-1]]).sum(axis=1))
        chosen.append(int(gaps.argmax()))
    return met[np.array(chosen)]


def any_weather() -> Weather:
    """For weather that is not known yet: from snow to forest, and from free convection to still nights."""
    rng = np.random.default_rng(0)
    ranges = (0.5, 10), (0.001, 1.5), (1, 20), (0.3, 1)
    speed, roughness, length, lid = (np.exp(rng.uniform(math.log(low), math.log(high), 2000)) for low, high in ranges)
    length *= rng.choice([-1, 1], len(speed)) * (1 + speed**2)
    ustar = 0.4 * speed / (np.log(10 / roughness) + np.clip(50 / length, -1, 15))
    lid *= np.where(length > 0, 2400 * ustar**1.5, 2000)
    rising = np.where((length < 0) & (rng.random(len(speed)) < 0.5), ustar * np.cbrt(lid / (0.4 * np.abs(length))), 0)
    return Weather(speed, 0 * speed, 0 * speed + 10, ustar, length, roughness, lid, rising)
