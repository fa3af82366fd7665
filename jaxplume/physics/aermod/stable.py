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
from jaxplume.physics.aermod.source import StackTop, penetration, power
from jaxplume.physics.aermod.streamline import dividing_height, quarter_sine, share_above
from jaxplume.physics.model import Spot
from jaxplume.runtime.pytree import Floats

_LID_ROUNDS = 16
"""Each round leaves a third or less of the error in the logarithm of the distance at which a lid passes a height."""

_DAMPING = 0.7
"""The plume oscillates at this share of the buoyancy frequency."""


class FinalRise(NamedTuple):
    """The `rise` [m] at which the plume levels off, and the `distance` [m] at which it gets there."""

    rise: Array
    distance: Array


def final_rise(hours: ScreenedHours, column: Column, top: StackTop, entrainment: Floats) -> FinalRise:
    r"""The least of the stable, the neutral, the convective and the calm rise, which is $4 F_b^{1/4} N^{-3/4}$."""
    if not top.rises:
        return FinalRise(jnp.zeros_like(top.height), jnp.zeros_like(top.height))

    def estimate(wind: Array, frequency: Array) -> tuple[Array, Array]:
        convective = top.rise(top.final_distance, wind, entrainment)
        unstratified = jnp.minimum(_neutral_rise(hours, top, wind), convective)
        calm = 4 * power(top.buoyancy, 1 / 4) * power(frequency, -3 / 4)
        stratified = jnp.minimum(_stable_rise(top, wind, frequency), calm)
        peak_angle = math.pi - jnp.arctan(_jet_ratio(top, frequency))
        rise = _under_urban_lid(hours, column, top, wind, jnp.minimum(stratified, unstratified))
        return rise, peak_angle * wind / (_DAMPING * frequency)

    return FinalRise(*_iterated(estimate, column, top, least=1, most=5, tolerance=0.01))


def _under_urban_lid(hours: ScreenedHours, column: Column, top: StackTop, wind: Array, rise: Array) -> Array:
    """A final `rise` [m] that reaches a city's lid becomes that of a penetrated source. The plume stays whole."""
    if hours.city is None:
        return rise
    depth = hours.city.lid - top.release
    reaches = hours.city.urban & (depth > 0) & (depth <= rise)
    stiffness = wind * GRAVITY * 0.005 / column.up_to_lid(hours)[1]
    share, penetrated_rise = penetration(top, jnp.where(reaches, depth, 1.0), stiffness)
    return jnp.where(reaches & (share > 0), penetrated_rise, rise)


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
    rise = _gradual_rise(hours, column, top, final, distance, entrainment) if top.rises else final.rise
    height = top.release + rise
    own_sigma_y, own_sigma_z = top.own_spreads(rise)
    at_centre = column.at(height).floored()

    def sigma_z_in(air: Air, for_lid: bool = False) -> Array:
        """In an urban hour, only the spread that places the lid feels the stratification."""
        air = air._replace(theta=at_centre.theta)
        if hours.city is not None and not for_lid:
            air = air._replace(lapse_rate=jnp.where(hours.city.urban, 0.0, air.lapse_rate))
        ambient = vertical_spread(hours, air, distance, height, jnp.maximum(top.height, height))
        return jnp.sqrt(ambient**2 + own_sigma_z**2)

    trial_sigma_z = sigma_z_in(at_centre)
    low, high = section.layer_towards(height, trial_sigma_z, z)
    shallow = (height <= section.SHALLOW) & (z <= section.SHALLOW)
    low = jnp.where(shallow, 0.0, low)
    high = jnp.where(shallow, jnp.minimum(section.SHALLOW, hours.mixing_height), high)
    air = column.mean(low, high).floored()
    sigma_z = sigma_z_in(air)
    ambient_sigma_y = section.elevated_sigma_y(air, distance, height, hours.mechanical_height)
    lid = jnp.maximum(hours.mixing_height, height + section.EDGE * sigma_z_in(at_centre, for_lid=True))
    zero = jnp.zeros_like(lid)
    above_streamline = zero + 1
    if spot.terrain is not None:
        summit = jnp.minimum(spot.terrain if spot.hill is None else spot.hill, spot.terrain + height)
        dividing = jnp.where(hours.stable & (summit > 0), dividing_height(column, summit), 0.0)
        above_streamline = share_above(dividing, height, sigma_z, lid)
    profile = section.trapped(height + zero, sigma_z, lid, spot, above_streamline)
    return Section.unpenetrated(
        direct=profile * section.undecayed(spot, distance, air.wind) / air.wind,
        indirect=zero,
        height=height + zero,
        sigma_y=jnp.sqrt(ambient_sigma_y**2 + own_sigma_y**2),
        sigma_z=sigma_z[None],
        meander_weight=section.meander_weight(air, distance),
    )


def lid_distance(hours: ScreenedHours, top: StackTop, z: Array) -> Array:
    """The distance [m] at which the lid of a plume that does not rise passes the height `z` [m], or else 1 m.

    The spread that places the lid grows as the distance to a power from 1/2 to 1, so a fixed point finds it.
    """
    reach = (z - top.height) / section.EDGE
    own_sigma_z = top.own_spreads(jnp.zeros_like(reach))[1]
    passes = (z > hours.mixing_height) & (reach > own_sigma_z)
    growth = jnp.sqrt(jnp.where(passes, reach**2 - own_sigma_z**2, 1.0))

    def nearer(_: int, distance: Array) -> Array:
        # The spread is 0 for a release at the ground in a convective hour, where this distance is not used.
        shortfall = growth / jnp.maximum(vertical_spread(hours, top.air, distance, top.height, top.height), 1e-6)
        return jnp.clip(distance * power(shortfall, 4 / 3), 1.0, 1e7)

    return jnp.where(passes, jax.lax.fori_loop(0, _LID_ROUNDS, nearer, jnp.full_like(growth, 100.0)), 1.0)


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
