"""A stack in stable air, or above the mixed layer."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod import section
from jaxplume.physics.aermod.hours import Hours
from jaxplume.physics.aermod.profiles import GRAVITY, LEAST_WIND, Air, Column
from jaxplume.physics.aermod.section import Section
from jaxplume.physics.aermod.source import StackTop, power
from jaxplume.physics.aermod.streamline import dividing_height, quarter_sine, share_above
from jaxplume.physics.model import Spot
from jaxplume.runtime.pytree import Numbers

_DAMPING = 0.7
"""The plume oscillates at this share of the buoyancy frequency."""


class FinalRise(NamedTuple):
    """The `rise` [m] at which the plume levels off, and the `distance` [m] at which it gets there."""

    rise: Array
    distance: Array


def final_rise(hours: Hours, column: Column, top: StackTop, entrainment: Numbers) -> FinalRise:
    r"""The least of the stable, the neutral, the convective and the calm rise, $4 F_b^{1/4} N^{-3/4}$."""

    def estimate(wind: Array, frequency: Array) -> tuple[Array, Array]:
        limits = jnp.minimum(_neutral(hours, top, wind), top.rise(top.final_distance, wind, entrainment))
        calm = 4 * power(top.buoyancy, 1 / 4) * power(frequency, -3 / 4)
        return jnp.minimum(jnp.minimum(_stable(top, wind, frequency), calm), limits), _peak_angle(
            top, frequency
        ) * wind / (_DAMPING * frequency)

    return FinalRise(*_iterated(estimate, column, top, least=1, most=5, tolerance=0.01))


def stable_section(
    constants: Numbers, hours: Hours, column: Column, top: StackTop, final: FinalRise, spot: Spot, distance: Array
) -> Section:
    r"""$\sigma_z$ blends a surface and an elevated form by $h / z_i$, in two passes as in a convective hour."""
    lid, z = hours.mixing_height, section.receptor_height(spot)
    rise = _rise(hours, column, top, final, distance, constants.entrainment)
    height, buoyant = top.release + rise, section.buoyant_spread(rise)
    local = column.at(height).floored()

    def sigma_z(air: Air) -> Array:
        own = vertical_spread(hours, air._replace(theta=local.theta), distance, height, jnp.maximum(top.height, height))
        return jnp.sqrt(own**2 + buoyant**2)

    trial, shallow = sigma_z(local), (height <= 5) & (z <= 5)
    low, high = section.layer_towards(height, trial, z)
    air = column.mean(jnp.where(shallow, 0.0, low), jnp.where(shallow, jnp.minimum(5.0, lid), high)).floored()
    vertical, zero = sigma_z(air), jnp.zeros_like(height)
    lateral = jnp.sqrt(section.elevated_sigma_y(air, distance, height, hours.mechanical_height) ** 2 + buoyant**2)
    lid, above = jnp.maximum(lid, height + section.EDGE * trial), zero + 1
    if spot.terrain is not None:
        summit = jnp.minimum(spot.terrain if spot.hill is None else spot.hill, spot.terrain + height)
        dividing = jnp.where(hours.stable & (summit > 0), dividing_height(column, summit), 0.0)
        above = share_above(dividing, height, vertical, lid)
    direct = section.trapped(height, vertical, lid, spot, above) / air.wind
    weight = section.meander_weight(air, distance)
    return Section(direct, zero, zero, zero, height, lateral, vertical, vertical, height, lateral, vertical, weight)


def vertical_spread(hours: Hours, air: Air, distance: Array, height: Numbers, highest: Numbers) -> Array:
    """Without that of buoyancy [m], for a plume at `height` that has been as high as `highest` [m]."""
    ground = math.sqrt(2 / math.pi) * hours.friction_velocity * distance / air.wind
    ground *= hours.stable * power(1 + 0.7 * distance / jnp.abs(hours.obukhov_length), -1 / 3)
    elevated = section.elevated_sigma_z(air, distance, jnp.maximum(highest, 1e-4), jnp.sqrt(air.frequency_squared))
    share = jnp.minimum(height / hours.mixing_height, 1.0)
    return (1 - share) * ground + share * elevated


def _rise(
    hours: Hours, column: Column, top: StackTop, final: FinalRise, distance: Array, entrainment: Numbers
) -> Array:
    r"""The stable rise times $(N' F_m \sin\omega / F_b + 1 - \cos\omega)^{1/3}$, with $\omega = N' x / u$."""

    def estimate(wind: Array, frequency: Array) -> tuple[Array, Array]:
        jet, half = (
            _DAMPING * frequency * top.momentum / top.buoyancy,
            jnp.minimum(_DAMPING * frequency * distance / wind, math.pi) / 2,
        )
        sine, cosine = quarter_sine(half), quarter_sine(math.pi / 2 - half)
        # Past its peak, where tan(omega) = -jet, the bracket keeps its largest value.
        rising = jet * (cosine**2 - sine**2) + 2 * sine * cosine > 0
        bracket = jnp.where(rising, 2 * sine * (jet * cosine + sine), 1 + jnp.sqrt(1 + jet**2))
        limit = jnp.minimum(final.rise, _neutral(hours, top, wind))
        rise = jnp.minimum(_stable(top, wind, frequency) * power(jnp.maximum(bracket, 1e-30), 1 / 3), limit)
        return rise, rise

    gradual = _iterated(estimate, column, top, least=5, most=10, tolerance=0.001)[0]
    gradual = jnp.minimum(jnp.minimum(gradual, top.rise(distance, top.air.wind, entrainment)), final.rise)
    return jnp.where(distance >= final.distance, final.rise, gradual)


def _iterated(
    estimate: Callable[[Array, Array], tuple[Array, Array]],
    column: Column,
    top: StackTop,
    least: int,
    most: int,
    tolerance: float,
) -> tuple[Array, Array]:
    """A rise, and what else `estimate` gives, from the wind and N halfway up that rise.

    After at `least` so many updates, a relative change below `tolerance` ends it. If the `most` do not, the result
    is the mean of the last two.
    """

    def update(state: tuple[Array, Array, Array], count: Array) -> tuple[tuple[Array, Array, Array], None]:
        rise, other, done = state
        middle = column.at(top.release + rise / 2)
        # The first pass has no rise yet, and takes the air at the stack's top.
        middle = jax.tree.map(lambda start, later: jnp.where(count == 0, start, later), top.air, middle)
        squared = GRAVITY * (top.air.lapse_rate + middle.lapse_rate) / (top.air.theta + middle.theta)
        new, new_other = estimate(
            (top.air.wind + jnp.maximum(middle.wind, LEAST_WIND)) / 2, jnp.sqrt(jnp.maximum(squared, 1e-20))
        )
        settled = (jnp.abs(new - rise) < tolerance * new) & (count >= least)
        new = jnp.where((count == most) & ~settled, (new + rise) / 2, new)
        return (jnp.where(done, rise, new), jnp.where(done, other, new_other), done | settled), None

    zero = jnp.zeros_like(jax.eval_shape(estimate, top.air.wind, top.air.wind)[0])
    return jax.lax.scan(update, (zero, zero, zero > 0), jnp.arange(most + 1))[0][:2]


def _stable(top: StackTop, wind: Array, frequency: Array) -> Array:
    r"""$2.66 (F_b / N^2 u)^{1/3}$ [m]. The logarithms keep a tiny N from overflowing float32."""
    return 2.66 * jnp.exp((jnp.log(top.buoyancy / wind) - 2 * jnp.log(frequency)) / 3)


def _neutral(hours: Hours, top: StackTop, wind: Array) -> Array:
    r"""$1.2 \ell^{0.6} (h_s' + 1.2 \ell)^{0.4}$ [m], with $\ell = F_b / u u_*^2$."""
    length = top.buoyancy / (wind * hours.friction_velocity**2)
    return 1.2 * jnp.exp(0.6 * jnp.log(length) + 0.4 * jnp.log(top.release + 1.2 * length))


def _peak_angle(top: StackTop, frequency: Array) -> Array:
    return math.pi - jnp.arctan(_DAMPING * frequency * top.momentum / top.buoyancy)
