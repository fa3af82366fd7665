"""From plain weather to all that the models need."""

from functools import partial
from math import nan

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.fluxes.energy import Surface, cloud_from_sunlight, sun_elevation
from jaxplume.physics.fluxes.mixing import convective_heights, mechanical_heights, nearest_known
from jaxplume.physics.fluxes.scales import GRAVITY, Mast
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import cpu_device
from jaxplume.runtime.pytree import Numbers, as_floats, require_kind
from jaxplume.runtime.tracing import computing_now, is_traced

DEFAULTS = {"bowen_ratio": 1.0, "albedo": 0.2, "pressure": 101325.0, "lapse_rate": 0.005, "temperature_height": 2.0}
UNSEEN_CLOUD = 0.5
"""The cover at night if only sunlight is measured, and no day within 24 hours shows it."""

ESTIMATED_W_STAR = 8
"""Its part of `Weather.estimated`."""

_MEASURABLE = ("friction_velocity", "obukhov_length", "mixing_height")
_LARGEST_COOLING = 64.0


def estimate_fluxes(
    met: Weather,
    *,
    heat_flux: Numbers = nan,
    friction_velocity: Numbers = nan,
    obukhov_length: Numbers = nan,
    mixing_height: Numbers = nan,
) -> Weather:
    """`met` with u*, L, w* and the mixing heights estimated anew, as AERMET does. It works under `jit` and `grad`.

    `read_met` calls it for a table without fluxes. Call it yourself to change or differentiate by the roughness, the
    Bowen ratio or the cloud. A period that is calm, or lacks what is needed, gets NaN.

    Args:
        met: It needs the wind, `temperature`, `roughness`, `cloud_cover` or `solar_radiation`, `latitude`,
            `longitude`, `stamps` and `clock`. Its `bowen_ratio` is 1 by default, its `albedo` 0.2, and its `pressure`
            101325 Pa. An `adjusted_friction_velocity` of 1 chooses AERMET's option ADJ_U*.
        heat_flux: The measured flux of sensible heat [W/m2], positive upwards. NaN means that it is estimated.
        friction_velocity: The measured u* [m/s], likewise.
        obukhov_length: The measured L [m], likewise.
        mixing_height: The measured depth of the mixed layer [m], likewise.

    Raises:
        ValueError: If `met` lacks a field that is needed.
    """
    require_kind("met", met, Weather)
    needed = ("temperature", "latitude", "longitude", "stamps", "clock")
    if lacking := [name for name in needed if getattr(met, name) is None]:
        raise ValueError(f"Fluxes need the weather's {', '.join(lacking)}. Give them to read_met(), or met.replace().")
    measured = {"heat": heat_flux, "u_star": friction_velocity, "length": obukhov_length, "lid": mixing_height}
    absent = dict.fromkeys(("cloud_cover", "solar_radiation"), nan) | {"adjusted_friction_velocity": 0.0} | DEFAULTS
    times = {name: getattr(met.stamps, name) for name in ("ordinal", "second", "day_of_year")}
    fields = absent | met.leaves() | measured | times
    offset = met.clock.offset or 0.0  # type: ignore[union-attr]
    if is_traced(fields):
        return met.replace(**_estimated(as_floats(fields), offset))
    # Each hour follows from the last, which suits a CPU. By way of NumPy, no array is tied to a device.
    with computing_now(), jax.default_device(cpu_device()):
        found = _estimated(as_floats(jax.device_get(fields)), offset)
    return met.replace(**as_floats(jax.device_get(found)))


def estimated_again(met: Weather) -> Weather:
    """After a change to the site. What was measured stays, and so do periods in which nothing was estimated."""
    code = jnp.nan_to_num(met.estimated).astype(int)
    measured = {name: jnp.where(code >> bit & 1, nan, getattr(met, name)) for bit, name in enumerate(_MEASURABLE)}
    found = estimate_fluxes(met, heat_flux=met.heat_flux, **measured)
    fresh = dict.fromkeys((*_MEASURABLE, "convective_height", "mechanical_height"), code > 0)
    fresh["convective_velocity"] = code >= ESTIMATED_W_STAR
    return met.replace(
        **{name: jnp.where(own, getattr(found, name), getattr(met, name)) for name, own in fresh.items()}
    )


@partial(jax.jit, static_argnums=1)
def _estimated(fields: dict[str, Array], offset: float) -> dict[str, Array]:
    """The periods are sorted for the work, and then put back."""
    times = 24 * (fields["ordinal"] - fields["ordinal"][0]) + fields["second"] / 3600 - offset
    order = jnp.argsort(times := jax.lax.stop_gradient(times))
    given = {name: jnp.broadcast_to(values, times.shape)[order] for name, values in fields.items()}
    given |= {name: jnp.where(given[name] >= 0, given[name], value) for name, value in DEFAULTS.items()}
    found = _in_order(given, times[order], offset) | {
        name: given[name] for name in (*DEFAULTS, "adjusted_friction_velocity")
    }
    measured = (given["u_star"] > 0) & (given["u_star"] < 9), jnp.abs(given["length"]) > 0
    code = sum(2**bit * ~own for bit, own in enumerate((*measured, given["lid"] > 0)))
    found |= {"heat_flux": given["heat"], "estimated": jnp.zeros_like(times) + code + ESTIMATED_W_STAR}
    return {name: values[jnp.argsort(order)] for name, values in found.items()}


def _in_order(given: dict[str, Array], times: Array, offset: float) -> dict[str, Array]:
    steps = jnp.diff(times, prepend=-jnp.inf, append=jnp.inf)
    span = jnp.minimum(jnp.where(jnp.isinf(steps[:-1]), steps[1:], steps[:-1]), 1.0)
    span = jnp.where(span > 0, span, 1.0)

    def elevation(earlier: Numbers) -> Array:
        """The mean of those at the period's start and end."""
        end, place = (
            given["second"] / 3600 - offset - earlier,
            [given[n] for n in ("day_of_year", "longitude", "latitude")],
        )
        return (sun_elevation(end - span, *place) + sun_elevation(end, *place)) / 2

    sun, heat, sunlight = elevation(0.0), given["heat"], given["solar_radiation"]
    cloud = _cloud(times, sun, given["cloud_cover"], sunlight)
    warm = (given["temperature"] > 150) & (given["temperature"] < 350)
    known = warm & ((cloud == cloud) | (heat == heat) | (given["length"] == given["length"]))
    temperature = jnp.where(warm, given["temperature"], 288.0)
    surface = Surface(
        temperature, jnp.where(cloud == cloud, cloud, UNSEEN_CLOUD), given["albedo"], given["bowen_ratio"]
    )
    capacity = 1004 * given["pressure"] / (287.04 * temperature)
    flux = jnp.where(heat == heat, heat, surface.heat_flux(sun, sunlight)) / capacity

    adjusted, wind, z, z0 = (given[n] for n in ("adjusted_friction_velocity", "wind_speed", "wind_height", "roughness"))
    good = known & (wind > 0) & (wind < 90) & (z0 > 0) & (z > jnp.where(adjusted > 0.5, 7, 2) * z0)
    mast = Mast(jnp.where(good, wind, 3.0), jnp.where(good, z, 10.0), jnp.where(good, z0, 0.1), temperature)
    theta_0 = jnp.where(adjusted > 0.5, 0.08, 0.09 * (1 - surface.cloud**2 / 2))
    theta_0 *= jnp.maximum(1 - (jnp.maximum(sun, 0) / surface.critical_elevation()) ** 2, 1e-4)
    u_star, length, flux = _scales(mast, given, flux, theta_0, _LARGEST_COOLING / capacity)

    # The heat of hours that the record lacks is what this period's sky would have given.
    days, earlier = jnp.floor((times - span / 2 + given["longitude"] / 15) / 24), jnp.arange(1.0, 24.0)[:, None]
    gap = jnp.roll(nearest_known(times, known)[1], 1).at[0].set(jnp.inf) + steps[:-1] - span
    lacking = (earlier < gap + 0.5) & (jnp.floor((times - span / 2 - earlier + given["longitude"] / 15) / 24) == days)
    missed = jnp.where(lacking, surface.heat_flux(elevation(earlier)), 0.0).sum(axis=0) / capacity
    gained = jnp.where(known, 3600 * (span * jnp.maximum(flux, 0) + missed), 0.0)
    convective = convective_heights(days, gained, jnp.maximum(given["lapse_rate"], DEFAULTS["lapse_rate"]))
    lid, rising = given["lid"], length < 0
    convective, mechanical = (jnp.where(lid > 0, lid, z) for z in (convective, mechanical_heights(times, u_star, good)))
    w_star = jnp.cbrt(GRAVITY * jnp.where(rising, flux, 1.0) * jnp.minimum(convective, 9e4) / temperature)
    found = {
        "friction_velocity": u_star,
        "obukhov_length": length,
        "convective_velocity": jnp.where(rising, w_star, 0.0),
        "convective_height": jnp.where(rising, convective, 0.0),
        "mechanical_height": mechanical,
        "mixing_height": jnp.where(rising, jnp.maximum(convective, mechanical), mechanical),
    }
    return {name: jnp.where(good, values, nan) for name, values in found.items()}


def _cloud(times: Array, sun: Array, cover: Array, sunlight: Array) -> Array:
    """From the sunlight by day, and else as observed. With sunlight alone, a night runs from its dusk to its dawn."""
    by_day = cloud_from_sunlight(sun, sunlight)
    seen, values = by_day == by_day, jnp.where(by_day == by_day, by_day, 0.0)
    weights, total = jnp.full_like(times, 1e-6), jnp.full_like(times, 1e-6 * UNSEEN_CLOUD)
    for way in (slice(None), slice(None, None, -1)):
        rows, hours = nearest_known(times[way], seen[way])
        weight = jnp.where(hours <= 24, 1 / jnp.maximum(hours, 1e-3), 0.0)
        weights, total = weights + weight[way], total + (weight * values[way][rows])[way]
    bridged = jnp.where(sunlight == sunlight, total / weights, nan)
    return jnp.where(seen, values, jnp.where((cover >= 0) & (cover <= 1), cover, bridged))


def _scales(mast: Mast, given: dict[str, Array], flux: Array, theta_0: Array, largest: Array) -> tuple[Array, ...]:
    """u*, L and the flux that goes with them. Whatever is measured is taken as it is."""
    adjusted, has_heat = given["adjusted_friction_velocity"] > 0.5, given["heat"] == given["heat"]
    u_star, theta_star = mast.stable(theta_0, adjusted)
    cooling = jnp.where(has_heat, jnp.minimum(flux, -1e-9), -largest)
    slower, possible = mast.carrying(cooling, adjusted)
    has_u_star = (given["u_star"] > 0) & (given["u_star"] < 9)
    u_star = jnp.where(has_u_star, given["u_star"], u_star)
    held = has_heat | ((u_star * theta_star > largest) & (possible | has_u_star))
    downward = jnp.where(held, cooling, -u_star * theta_star)
    estimated = jnp.where(flux > 0, mast.convective(jnp.maximum(flux, 1e-9)), jnp.where(held, slower, u_star))
    has_length = jnp.abs(given["length"]) > 0
    length = jnp.clip(jnp.where(has_length, given["length"], 1.0), -1e9, 1e9)
    u_star = jnp.where(has_u_star, u_star, jnp.where(has_length, mast.on_profile(length), estimated))
    flux = jnp.where(has_length, mast.length(u_star, length), jnp.where(flux > 0, jnp.maximum(flux, 1e-9), downward))
    own = mast.length(u_star, flux)
    least = jnp.where(adjusted & (own > 0) & ~has_heat, jnp.maximum(1100 * u_star**2, 1.0), 1.0)
    return u_star, jnp.where(has_length, length, jnp.sign(own) * jnp.clip(jnp.abs(own), least, 8888.0)), flux
