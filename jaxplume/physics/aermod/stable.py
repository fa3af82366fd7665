"""A stack in stable air, or above the mixed layer."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod import section
from jaxplume.physics.aermod.column import Air, Column
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.profiles import GRAVITY, LEAST_WIND
from jaxplume.physics.aermod.section import Section
from jaxplume.physics.aermod.source import StackTop, power
from jaxplume.physics.aermod.streamline import dividing_height, quarter_sine, share_above
from jaxplume.physics.model import Spot
from jaxplume.runtime.pytree import Floats

_DAMPING = 0.7
"""The plume oscillates at this share of the buoyancy frequency."""


class FinalRise(NamedTuple):
    """The `rise` [m] at which the plume levels off, and the `distance` [m] at which it gets there."""

    rise: Array
    distance: Array


def final_rise(hours: ScreenedHours, column: Column, top: StackTop, entrainment: Floats) -> FinalRise:
    r"""The least of the stable, the neutral, the convective and the calm rise, which is $4 F_b^{1/4} N^{-3/4}$."""

    def estimate(wind: Array, frequency: Array) -> tuple[Array, Array]:
        convective = top.rise(top.final_distance, wind, entrainment)
        unstratified = jnp.minimum(_neutral_rise(hours, top, wind), convective)
        calm = 4 * power(top.buoyancy, 1 / 4) * power(frequency, -3 / 4)
        stratified = jnp.minimum(_stable_rise(top, wind, frequency), calm)
        peak_angle = math.pi - jnp.arctan(_jet_ratio(top, frequency))
        return jnp.minimum(stratified, unstratified), peak_angle * wind / (_DAMPING * frequency)

    return FinalRise(*_iterated(estimate, column, top, least=1, most=5, tolerance=0.01))


def stable_section(
    entrainment: Floats,
    hours: ScreenedHours,
    column: Column,
    top: StackTop,
    final: FinalRise,
    spot: Spot,
    distance: Array,
) -> Section:
    """The plume at a `distance` [m], in two passes as in a convective hour."""
    z = section.receptor_height(spot)
    rise = _gradual_rise(hours, column, top, final, distance, entrainment)
    height = top.release + rise
    buoyant = section.buoyant_spread(rise)
    at_centre = column.at(height).floored()

    def sigma_z_in(air: Air) -> Array:
        air = air._replace(theta=at_centre.theta)
        ambient = vertical_spread(hours, air, distance, height, jnp.maximum(top.height, height))
        return jnp.sqrt(ambient**2 + buoyant**2)

    trial_sigma_z = sigma_z_in(at_centre)
    low, high = section.layer_towards(height, trial_sigma_z, z)
    shallow = (height <= section.SHALLOW) & (z <= section.SHALLOW)
    low = jnp.where(shallow, 0.0, low)
    high = jnp.where(shallow, jnp.minimum(section.SHALLOW, hours.mixing_height), high)
    air = column.mean(low, high).floored()
    sigma_z = sigma_z_in(air)
    sigma_y = jnp.sqrt(section.elevated_sigma_y(air, distance, height, hours.mechanical_height) ** 2 + buoyant**2)
    lid = jnp.maximum(hours.mixing_height, height + section.EDGE * trial_sigma_z)
    zero = jnp.zeros_like(height)
    above_streamline = zero + 1
    if spot.terrain is not None:
        summit = jnp.minimum(spot.terrain if spot.hill is None else spot.hill, spot.terrain + height)
        dividing = jnp.where(hours.stable & (summit > 0), dividing_height(column, summit), 0.0)
        above_streamline = share_above(dividing, height, sigma_z, lid)
    return Section(
        direct=section.trapped(height, sigma_z, lid, spot, above_streamline) / air.wind,
        indirect=zero,
        penetrated=zero,
        penetration=zero,
        height=height,
        sigma_y=sigma_y,
        sigma_z_updraft=sigma_z,
        sigma_z_downdraft=sigma_z,
        penetrated_height=height,
        penetrated_sigma_y=sigma_y,
        penetrated_sigma_z=sigma_z,
        meander_weight=section.meander_weight(air, distance),
    )


def vertical_spread(hours: ScreenedHours, air: Air, distance: Array, height: Floats, highest: Floats) -> Array:
    r"""The spread $\sigma_z$ [m] by the air's own turbulence. It blends a surface and an elevated form by $h / z_i$.

    The plume is at the `height` h [m], and has been as high as `highest` [m].
    """
    ground = math.sqrt(2 / math.pi) * hours.friction_velocity * distance / air.wind
    ground *= hours.stable * power(1 + 0.7 * distance / jnp.abs(hours.obukhov_length), -1 / 3)
    elevated = section.elevated_sigma_z(air, distance, jnp.maximum(highest, 1e-4), jnp.sqrt(air.frequency_squared))
    share = jnp.minimum(height / hours.mixing_height, 1.0)
    return (1 - share) * ground + share * elevated


def _gradual_rise(
    hours: ScreenedHours, column: Column, top: StackTop, final: FinalRise, distance: Array, entrainment: Floats
) -> Array:
    r"""The rise [m] at a `distance` [m]: the stable one times $(N' F_m \sin\omega / F_b + 1 - \cos\omega)^{1/3}$.

    Here $N' = 0.7 N$ and $\omega = N' x / u$.
    """

    def estimate(wind: Array, frequency: Array) -> tuple[Array, Array]:
        jet = _jet_ratio(top, frequency)
        half_angle = jnp.minimum(_DAMPING * frequency * distance / wind, math.pi) / 2
        sine = quarter_sine(half_angle)
        cosine = quarter_sine(math.pi / 2 - half_angle)
        # Past its peak, where tan(omega) = -jet, the bracket keeps its largest value.
        rising = jet * (cosine**2 - sine**2) + 2 * sine * cosine > 0
        bracket = jnp.where(rising, 2 * sine * (jet * cosine + sine), 1 + jnp.sqrt(1 + jet**2))
        limit = jnp.minimum(final.rise, _neutral_rise(hours, top, wind))
        rise = jnp.minimum(_stable_rise(top, wind, frequency) * power(jnp.maximum(bracket, 1e-30), 1 / 3), limit)
        return rise, rise

    gradual, _ = _iterated(estimate, column, top, least=5, most=10, tolerance=0.001)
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
        wind = (top.air.wind + jnp.maximum(middle.wind, LEAST_WIND)) / 2
        frequency_squared = GRAVITY * (top.air.lapse_rate + middle.lapse_rate) / (top.air.theta + middle.theta)
        new_rise, new_other = estimate(wind, jnp.sqrt(jnp.maximum(frequency_squared, 1e-20)))
        settled = (jnp.abs(new_rise - rise) < tolerance * new_rise) & (count >= least)
        new_rise = jnp.where((count == most) & ~settled, (new_rise + rise) / 2, new_rise)
        return (jnp.where(done, rise, new_rise), jnp.where(done, other, new_other), done | settled), None

    zero = jnp.zeros_like(jax.eval_shape(estimate, top.air.wind, top.air.wind)[0])
    (rise, other, _), _ = jax.lax.scan(update, (zero, zero, zero > 0), jnp.arange(most + 1))
    return rise, other


def _stable_rise(top: StackTop, wind: Array, frequency: Array) -> Array:
    """The rise in stable air, $2.66 (F_b / N^2 u)^{1/3}$ [m]. Logarithms keep a tiny N from overflowing float32."""
    return 2.66 * jnp.exp((jnp.log(top.buoyancy / wind) - 2 * jnp.log(frequency)) / 3)


def _neutral_rise(hours: ScreenedHours, top: StackTop, wind: Array) -> Array:
    r"""The rise in neutral air, $1.2 \ell^{0.6} (h_s' + 1.2 \ell)^{0.4}$ [m], with $\ell = F_b / u u_*^2$."""
    length = top.buoyancy / (wind * hours.friction_velocity**2)
    return 1.2 * jnp.exp(0.6 * jnp.log(length) + 0.4 * jnp.log(top.release + 1.2 * length))


def _jet_ratio(top: StackTop, frequency: Array) -> Array:
    """How much the momentum counts beside the buoyancy in a stable rise, N' F_m / F_b."""
    return _DAMPING * frequency * top.momentum / top.buoyancy
