"""What a mast has measured at several heights, and how AERMOD fits its profiles to that."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.weather import Level
from jaxplume.runtime.pytree import Mask

DRY_LAPSE_RATE = 0.00977
"""How fast rising dry air cools [K/m]."""

LEAST_LAPSE_RATE = 0.002
"""The least gradient of potential temperature in stable air [K/m]."""

NEAR = 0.1
"""A height of the grid that is within this distance of a measurement takes its value [m]."""


class Measured(NamedTuple):
    """One quantity's rising `heights` [m] and its `values`, with the axes (hour, level).

    A level with a gap repeats a neighbour. Hours in which no value is `known` have stand-ins. The methods take
    heights whose last axis is the hour.
    """

    heights: Array
    values: Array
    known: Array

    @classmethod
    def of(cls, heights: Array, values: Array, valid: Array) -> "Measured":
        """The levels that are `valid`."""
        known = valid.any(axis=1)
        latest = jax.lax.cummax(jnp.where(valid, jnp.arange(valid.shape[1]), 0), axis=1)
        level = jnp.maximum(latest, valid.argmax(axis=1)[:, None])

        def filled(given: Array) -> Array:
            return jnp.where(known[:, None], jnp.take_along_axis(given, level, axis=1), 1.0)

        return cls(filled(heights), filled(values), known)

    def linear(self, z: Array) -> Array:
        """The value at `z` [m], which is linear between the levels and constant outside them."""
        depth = steps(self.heights).T
        share = jnp.clip(1 + (z[..., None, :] - self.heights.T) / jnp.where(depth > 0, depth, 1.0), 0.0, 1.0)
        return self.values[:, 0] + jnp.sum(share * steps(self.values).T, axis=-2)

    def scaled(self, z: Array, formula: Callable[[Array], Array]) -> Array:
        r"""A `formula` P of the height, through the values: $P(z)\,\mathrm{lin}[f_k](z) / \mathrm{lin}[P(z_k)](z)$."""
        expected = self._replace(values=formula(self.heights.T).T)
        return formula(z) * self.linear(z) / expected.linear(z)

    def snapped(self, z: Array, profile: Array) -> Array:
        """The `profile` at `z` [m], with a level's own value wherever that level is `NEAR`."""
        is_near = jnp.abs(z[..., None, :] - self.heights.T) <= NEAR
        own = jnp.max(jnp.where(is_near, self.values.T, -jnp.inf), axis=-2)
        return jnp.where(is_near.any(axis=-2), own, profile)

    def fitted(self, z: Array, formula: Callable[[Array], Array]) -> Array:
        """The `formula` at heights `z` [m] of the grid, fitted to the values in the hours that have any."""
        return jnp.where(self.known, self.snapped(z, self.scaled(z, formula)), formula(z))


class Mast(NamedTuple):
    """All that is measured. The `veer` is clockwise from the surface wind [radians], and has no jump at north."""

    wind: Measured
    veer: Measured
    sigma_v: Measured
    sigma_w: Measured
    lapse_rate: Measured


def mast_of(levels: Sequence[Level], wind_speed: Array, usable: Mask) -> Mast:
    r"""The `levels` in hours with this surface `wind_speed` [m/s]. With $\sigma_\theta$ in radians,

    $$\sigma_v = \max(0.2, \sigma_\theta u \sqrt{1 - \epsilon^2}), \quad
    \epsilon = (1 - 0.073864 \sigma_\theta) \sin\sigma_\theta.$$
    """
    given = jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *levels)
    counts = jnp.asarray(usable)[:, None] & (given.height > 0)
    valid = jax.tree.map(lambda leaf: counts & jnp.isfinite(leaf), given)
    given = jax.tree.map(lambda leaf, is_valid: jnp.where(is_valid, leaf, 1.0), given, valid)
    speed = given.speed_ratio * wind_speed[:, None]
    sigma_theta = jnp.deg2rad(given.sigma_theta)
    epsilon = (1 - 0.073864 * sigma_theta) * jnp.sin(sigma_theta)
    sigma_v = jnp.maximum(sigma_theta * speed * jnp.sqrt(1 - epsilon**2), 0.2)
    veer = Measured.of(given.height, jnp.deg2rad(given.veer), valid.veer)
    unwrapped = veer.values[:, :1] + jnp.cumsum(shorter_arc(steps(veer.values)), axis=1)
    return Mast(
        wind=Measured.of(given.height, speed, valid.speed_ratio),
        veer=veer._replace(values=jnp.where(veer.known[:, None], unwrapped, 0.0)),
        sigma_v=Measured.of(given.height, sigma_v, valid.sigma_theta & valid.speed_ratio & (speed > 0)),
        sigma_w=Measured.of(given.height, jnp.maximum(given.sigma_w, 0.02), valid.sigma_w),
        lapse_rate=_lapse_rates(Measured.of(given.height, given.temperature, valid.temperature)),
    )


def _lapse_rates(temperature: Measured) -> Measured:
    r"""Each two levels give $\gamma = \Delta T / \Delta z + \Gamma_d$ [K/m] at the height between them."""
    depth = steps(temperature.heights)
    gradient = steps(temperature.values) / jnp.where(depth > 0, depth, 1.0) + DRY_LAPSE_RATE
    return Measured.of(temperature.heights - depth / 2, jnp.maximum(gradient, LEAST_LAPSE_RATE), depth > 0)


def steps(values: Array) -> Array:
    """How much each level's value is above that of the level below. It is 0 for the first, and for a repeat."""
    return jnp.diff(values, axis=1, prepend=values[:, :1])


def shorter_arc(turn: Array) -> Array:
    """The same `turn` [radians], within half a circle."""
    return turn - 2 * math.pi * jnp.round(turn / (2 * math.pi))
