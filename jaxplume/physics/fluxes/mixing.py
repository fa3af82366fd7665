"""Mixing heights, which remember the hours before. Periods are in the order of their `times` [hours]."""

import jax
import jax.numpy as jnp
from jax import Array

HIGHEST = 4000.0
"""[m]."""


def mechanical_heights(times: Array, u_star: Array, good: Array) -> Array:
    r"""$z_{im}$ [m] relaxes towards $z_e = 2400 u_*^{3/2}$ with the weight $\exp(-2 u_* \Delta t / z_{im})$.

    After a gap it starts at $z_e$.
    """
    steps = jnp.diff(times, prepend=-jnp.inf)
    follows = (steps < 1.5) & jnp.roll(good, 1)

    def relax(before: Array, period: tuple[Array, ...]) -> tuple[Array, Array]:
        u_star, step, follows = period
        weight = jnp.where(follows, jnp.exp(-7200 * step * u_star / before), 0.0)
        height = jnp.clip(weight * before + (1 - weight) * 2400 * u_star**1.5, 1.0, HIGHEST)
        return height, height

    return jax.lax.scan(relax, jnp.ones_like(u_star[0]), (u_star, jnp.minimum(steps, 1.5), follows))[1]


def convective_heights(days: Array, heat: Array, lapse_rate: Array) -> Array:
    r"""$z_{ic}^2 = (2.8 / \gamma) \int F dt$ [m] over each of the sun's `days`. `heat` is a period's part [K m]."""

    def gather(before: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(period[0], before, 0.0) + period[1]
        return total, total

    total = jax.lax.scan(gather, jnp.zeros_like(heat[0]), (days == jnp.roll(days, 1), heat))[1]
    return jnp.sqrt(jnp.clip(2.8 * total / lapse_rate, 1.0, HIGHEST**2))


def nearest_known(times: Array, known: Array) -> tuple[Array, Array]:
    """For each period, the last one up to it that is `known`, and the hours since then. They are endless for none."""
    last = jax.lax.cummax(jnp.where(known, jnp.arange(len(known)), -1))
    return jnp.maximum(last, 0), jnp.where(last < 0, jnp.inf, jnp.abs(times - times[last]))
