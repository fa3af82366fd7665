"""AERMET's scheme for periods that are in the order of their `times` [hours].

The weather is `given` as a dict of arrays. It has the fields of `Weather`, the measured `heat_flux`,
`friction_velocity`, `obukhov_length` and `mixing_height`, and the `second` and `day_of_year` of each period's end.
"""

from math import nan
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.fluxes.energy import Surface, cloud_from_sunlight, sun_elevation
from jaxplume.physics.fluxes.mixing import convective_heights, last_known, mechanical_heights
from jaxplume.physics.fluxes.scales import GRAVITY, Mast
from jaxplume.runtime.pytree import Floats

UNSEEN_CLOUD = 0.5
"""The cover at night if only sunlight is measured, and no day within 24 hours shows it."""

LEAST_LAPSE_RATE = 0.005
"""The gradient of potential temperature above the mixed layer is held at this or more [K/m]."""

_LARGEST_COOLING = 64.0
"""AERMET's limit of an estimated downward flux of heat [W/m2]."""

_LONGEST_LENGTH = 8888.0
"""AERMET's limit of the size of an estimated Obukhov length [m]."""

_SPECIFIC_HEAT = 1004
"""The specific heat of dry air at constant pressure [J/kg/K]."""

_GAS_CONSTANT = 287.04
"""The gas constant of dry air [J/kg/K]."""


class _SolarClock(NamedTuple):
    """Where the sun stands in each period.

    Attributes:
        times: The ends of the periods [hours in UTC since the first midnight].
        steps: The time since the period before ended [hours], which is infinite for the first.
        durations: The lengths of the periods, which are at most 1 [hours].
        hour_of_day: The ends of the periods [hours in UTC since midnight of their `day_of_year`].
    """

    times: Array
    steps: Array
    durations: Array
    hour_of_day: Array
    day_of_year: Array
    longitude: Array
    latitude: Array

    @classmethod
    def of(cls, given: dict[str, Array], times: Array, offset: float) -> "_SolarClock":
        """The weather's clock is `offset` hours ahead of UTC. The first period is as long as the step after it."""
        steps = jnp.diff(times, prepend=-jnp.inf, append=jnp.inf)
        durations = jnp.minimum(jnp.where(jnp.isinf(steps[:-1]), steps[1:], steps[:-1]), 1.0)
        return cls(
            times=times,
            steps=steps[:-1],
            durations=jnp.where(durations > 0, durations, 1.0),
            hour_of_day=given["second"] / 3600 - offset,
            day_of_year=given["day_of_year"],
            longitude=given["longitude"],
            latitude=given["latitude"],
        )

    def elevation(self, hours_earlier: Floats = 0.0) -> Array:
        """The mean of the sun's elevations at each period's start and end [degrees]."""
        end = self.hour_of_day - hours_earlier
        at_start = sun_elevation(end - self.durations, self.day_of_year, self.longitude, self.latitude)
        at_end = sun_elevation(end, self.day_of_year, self.longitude, self.latitude)
        return (at_start + at_end) / 2

    def day(self, hours_earlier: Floats = 0.0) -> Array:
        """The number of the day, from one solar midnight to the next, in which each period's middle lies."""
        return jnp.floor((self.times - self.durations / 2 - hours_earlier + self.longitude / 15) / 24)


def measured_scales(given: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Whether each period has a measured u*, a measured L and a measured mixing height."""
    u_star = given["friction_velocity"]
    return (u_star > 0) & (u_star < 9), jnp.abs(given["obukhov_length"]) > 0, given["mixing_height"] > 0


def fluxes_and_heights(given: dict[str, Array], times: Array, offset: float) -> dict[str, Array]:
    """u*, L, w* and the three mixing heights by their names in `Weather`. They are NaN in unusable periods."""
    clock = _SolarClock.of(given, times, offset)
    elevation = clock.elevation()
    cloud = _cloud_cover(times, elevation, given["cloud_cover"], given["solar_radiation"])
    has_cloud = ~jnp.isnan(cloud)
    has_flux = ~jnp.isnan(given["heat_flux"])
    has_temperature = (given["temperature"] > 150) & (given["temperature"] < 350)
    heat_is_known = has_temperature & (has_cloud | has_flux | ~jnp.isnan(given["obukhov_length"]))

    temperature = jnp.where(has_temperature, given["temperature"], 288.0)
    surface = Surface(temperature, jnp.where(has_cloud, cloud, UNSEEN_CLOUD), given["albedo"], given["bowen_ratio"])
    heat_capacity = _SPECIFIC_HEAT * given["pressure"] / (_GAS_CONSTANT * temperature)
    flux = jnp.where(has_flux, given["heat_flux"], surface.heat_flux(elevation, given["solar_radiation"]))

    adjusted = given["adjusted_friction_velocity"] > 0.5
    mast, usable = _mast(given, temperature, adjusted, heat_is_known)
    theta_0 = _night_temperature_scale(surface, elevation, adjusted)
    u_star, length, flux = _scales(
        mast, given, adjusted, flux / heat_capacity, theta_0, _LARGEST_COOLING / heat_capacity
    )

    flux_in_gaps = _heat_in_gaps(clock, surface, heat_is_known) / heat_capacity
    heat = jnp.where(heat_is_known, 3600 * (clock.durations * jnp.maximum(flux, 0) + flux_in_gaps), 0.0)
    lapse_rate = jnp.maximum(given["lapse_rate"], LEAST_LAPSE_RATE)
    lid = given["mixing_height"]
    convective = jnp.where(lid > 0, lid, convective_heights(clock.day(), heat, lapse_rate))
    mechanical = jnp.where(lid > 0, lid, mechanical_heights(times, u_star, usable))
    unstable = length < 0
    w_star = jnp.cbrt(GRAVITY * jnp.where(unstable, flux, 1.0) * jnp.minimum(convective, 9e4) / temperature)
    found = {
        "friction_velocity": u_star,
        "obukhov_length": length,
        "convective_velocity": jnp.where(unstable, w_star, 0.0),
        "convective_height": jnp.where(unstable, convective, 0.0),
        "mechanical_height": mechanical,
        "mixing_height": jnp.where(unstable, jnp.maximum(convective, mechanical), mechanical),
    }
    return {name: jnp.where(usable, values, nan) for name, values in found.items()}


def _cloud_cover(times: Array, elevation: Array, observed: Array, sunlight: Array) -> Array:
    """The cloud cover follows from the `sunlight` by day, and is otherwise as `observed`.

    With sunlight alone, a night's cover runs linearly from that at dusk to that at dawn.
    """
    by_day = cloud_from_sunlight(elevation, sunlight)
    seen = ~jnp.isnan(by_day)
    by_day = jnp.where(seen, by_day, 0.0)
    weights = jnp.full_like(times, 1e-6)
    total = jnp.full_like(times, 1e-6 * UNSEEN_CLOUD)
    for direction in (slice(None), slice(None, None, -1)):
        nearest, hours_away = last_known(times[direction], seen[direction])
        weight = jnp.where(hours_away <= 24, 1 / jnp.maximum(hours_away, 1e-3), 0.0)
        weights += weight[direction]
        total += (weight * by_day[direction][nearest])[direction]
    bridged = jnp.where(jnp.isnan(sunlight), nan, total / weights)
    return jnp.where(seen, by_day, jnp.where((observed >= 0) & (observed <= 1), observed, bridged))


def _mast(given: dict[str, Array], temperature: Array, adjusted: Array, heat_is_known: Array) -> tuple[Mast, Array]:
    """The mast, with stand-ins where a period is not usable, and whether each period is usable."""
    wind = given["wind_speed"]
    height = given["wind_height"]
    roughness = given["roughness"]
    high_enough = height > jnp.where(adjusted, 7, 2) * roughness
    usable = heat_is_known & (wind > 0) & (wind < 90) & (roughness > 0) & high_enough
    mast = Mast(
        wind=jnp.where(usable, wind, 3.0),
        height=jnp.where(usable, height, 10.0),
        roughness=jnp.where(usable, roughness, 0.1),
        temperature=temperature,
    )
    return mast, usable


def _night_temperature_scale(surface: Surface, elevation: Array, adjusted: Array) -> Array:
    r"""$\theta_0 = 0.09 (1 - n^2/2)$ [K], or 0.08 with ADJ_U*. It fades as the sun nears its critical elevation."""
    in_the_dark = jnp.where(adjusted, 0.08, 0.09 * (1 - surface.cloud**2 / 2))
    return in_the_dark * jnp.maximum(1 - (jnp.maximum(elevation, 0) / surface.critical_elevation()) ** 2, 1e-4)


def _heat_in_gaps(clock: _SolarClock, surface: Surface, known: Array) -> Array:
    """The heat [W h/m2] of the day's hours that the record lacks just before each period, under that period's sky."""
    hours_earlier = jnp.arange(1.0, 24.0)[:, None]
    _, since_known = last_known(clock.times, known)
    gap = jnp.roll(since_known, 1).at[0].set(jnp.inf) + clock.steps - clock.durations
    lacking = (hours_earlier < gap + 0.5) & (clock.day(hours_earlier) == clock.day())
    return jnp.where(lacking, surface.heat_flux(clock.elevation(hours_earlier)), 0.0).sum(axis=0)


def _scales(
    mast: Mast, given: dict[str, Array], adjusted: Array, flux: Array, theta_0: Array, largest_cooling: Array
) -> tuple[Array, Array, Array]:
    """u* [m/s], L [m] and the flux [K m/s] that goes with them. Whatever is measured is taken as it is."""
    has_flux = ~jnp.isnan(given["heat_flux"])
    has_u_star, has_length, _ = measured_scales(given)

    # In stable air the flux is -u* theta*, unless it is measured or would pass its limit.
    u_star, theta_star = mast.stable_scales(theta_0, adjusted)
    u_star = jnp.where(has_u_star, given["friction_velocity"], u_star)
    fixed_flux = jnp.where(has_flux, jnp.minimum(flux, -1e-9), -largest_cooling)
    carrying, can_carry = mast.u_star_carrying(fixed_flux, adjusted)
    is_fixed = has_flux | ((u_star * theta_star > largest_cooling) & (can_carry | has_u_star))
    downward = jnp.where(is_fixed, fixed_flux, -u_star * theta_star)
    upward = jnp.maximum(flux, 1e-9)
    u_star_from_flux = jnp.where(flux > 0, mast.convective_u_star(upward), jnp.where(is_fixed, carrying, u_star))

    given_length = jnp.clip(jnp.where(has_length, given["obukhov_length"], 1.0), -1e9, 1e9)
    estimated_u_star = jnp.where(has_length, mast.u_star_from_length(given_length), u_star_from_flux)
    u_star = jnp.where(has_u_star, u_star, estimated_u_star)
    flux = jnp.where(has_length, mast.flux(u_star, given_length), jnp.where(flux > 0, upward, downward))
    length = mast.obukhov_length(u_star, flux)
    shortest = jnp.where(adjusted & (length > 0) & ~has_flux, jnp.maximum(1100 * u_star**2, 1.0), 1.0)
    length = jnp.sign(length) * jnp.clip(jnp.abs(length), shortest, _LONGEST_LENGTH)
    return u_star, jnp.where(has_length, given_length, length), flux
