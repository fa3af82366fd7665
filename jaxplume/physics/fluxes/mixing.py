"""Mixing heights, which remember the hours before. Periods are in the order of their `times` [hours]."""

import jax
import jax.numpy as jnp
from jax import Array

HIGHEST = 4000.0
"""AERMET's limit of a mixing height [m]."""

_GAP = 1.5
"""A period that ends so many hours after the last, or more, follows a gap."""


def mechanical_heights(times: Array, u_star: Array, usable: Array) -> Array:
    r"""The mechanical mixing height $z_{im}$ [m].

    It relaxes towards $z_e = 2400 u_*^{3/2}$ with the weight $\exp(-2 u_* \Delta t / z_{im})$, and after a gap it
    starts at $z_e$.
    """
    steps = jnp.diff(times, prepend=-jnp.inf)
    follows = (steps < _GAP) & jnp.roll(usable, 1)

    def relax(before: Array, period: tuple[Array, ...]) -> tuple[Array, Array]:
        u_star, step, follows = period
        weight = jnp.where(follows, jnp.exp(-7200 * step * u_star / before), 0.0)
        height = jnp.clip(weight * before + (1 - weight) * 2400 * u_star**1.5, 1.0, HIGHEST)
        return height, height

    _, heights = jax.lax.scan(relax, jnp.ones_like(u_star[0]), (u_star, jnp.minimum(steps, _GAP), follows))
    return heights


def convective_heights(days: Array, heat: Array, lapse_rate: Array) -> Array:
    r"""The convective mixing height [m], from $z_{ic}^2 = (2.8 / \gamma) \int F dt$ over each of the sun's `days`.

    `heat` is each period's part of the integral [K m], and the `lapse_rate` is $\gamma$ [K/m].
    """

    def gather(before: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        same_day, gained = period
        total = jnp.where(same_day, before, 0.0) + gained
        return total, total

    _, total = jax.lax.scan(gather, jnp.zeros_like(heat[0]), (days == jnp.roll(days, 1), heat))
    return jnp.sqrt(jnp.clip(2.8 * total / lapse_rate, 1.0, HIGHEST**2))


def last_known(times: Array, known: Array) -> tuple[Array, Array]:
    """For each period, the last one up to it that is `known`, and the hours since then, which are infinite for none."""
    last = jax.lax.cummax(jnp.where(known, jnp.arange(len(known)), -1))
    return jnp.maximum(last, 0), jnp.where(last < 0, jnp.inf, jnp.abs(times - times[last]))
