"""Wind, turbulence and potential temperature at AERMOD's 87 heights. Each profile has the axes (height, hour).

The grid is part of the model: with continuous profiles some concentrations change by a quarter.
"""

from itertools import pairwise

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.surface_layer import KARMAN, psi
from jaxplume.runtime.pytree import Floats, Numbers

GRAVITY = 9.80616
"""The acceleration of gravity [m/s2], as AERMOD has it."""

DRY_LAPSE_RATE = 0.00977
"""How fast rising dry air cools [K/m]."""

LEAST_WIND = 0.2828
"""AERMOD's least wind [m/s], which is the least sigma_v times the root of 2."""

TOP = 5000.0
"""The highest of the heights [m]."""

_SPACINGS = ((0, 0.5), (1, 1), (2, 2), (4, 4), (8, 6), (20, 10), (100, 20), (200, 50), (2000, 100), (TOP, 1))
"""The height at which each spacing of the grid starts, and that spacing [m]."""

_BANDS = [(low, high, step) for (low, step), (high, _) in pairwise(_SPACINGS)]

HEIGHTS = (*(low + step * k for low, high, step in _BANDS for k in range(round((high - low) / step))), TOP)
"""The heights of the grid [m]. An interval lies between each two."""


def profiles(hours: ScreenedHours, wind: Array | None = None) -> Array:
    """The wind, sigma_v, sigma_w, the lapse rate and theta, stacked. A given `wind` replaces AERMOD's own."""
    z = jnp.asarray(HEIGHTS, hours.bearing.dtype)[:, None]
    if wind is None:
        wind = _wind(hours, z)
    lapse_rate = _lapse_rate(hours, z)
    return jnp.stack([wind, _sigma_v(hours, z), _sigma_w(hours, z, wind), lapse_rate, _theta(hours, z, lapse_rate)])


def place_in_grid(z: Numbers) -> tuple[Array, Array]:
    """The number of the interval that holds the height `z` [m], and the share of that interval below it."""
    z = jnp.clip(z, 0.0, TOP)
    first_level = band_bottom = step = jnp.zeros_like(z)
    for start, _, spacing in _BANDS:
        reached = z >= start
        first_level = jnp.where(reached, HEIGHTS.index(start), first_level)
        band_bottom = jnp.where(reached, start, band_bottom)
        step = jnp.where(reached, spacing, step)
    position = (z - band_bottom) / step
    whole_steps = jnp.minimum(jnp.floor(position), len(HEIGHTS) - 2 - first_level)
    return (first_level + whole_steps).astype(jnp.int32), position - whole_steps


def integral_from_ground(z: Array, values: Array) -> Array:
    """The integral of profiles up to each of the heights `z` [m], by the trapezoidal rule."""
    half_depths = jnp.diff(z, axis=0).T / 2
    is_below = jnp.tri(len(z), len(z) - 1, -1, dtype=z.dtype)
    on_bottoms = jnp.pad(is_below * half_depths, ((0, 0), (0, 1)))
    on_tops = jnp.pad(is_below * half_depths, ((0, 0), (1, 0)))
    return jnp.einsum("zk,...kh->...zh", on_bottoms + on_tops, values, precision="highest")


def gridded_sigma_v(hours: ScreenedHours, urban_w_star: Array, urban_depth: Array) -> Array:
    """sigma_v [m/s] at the wind's height. A city adds a mixed layer with this velocity scale [m/s] and depth [m]."""
    level, share = place_in_grid(hours.wind_height)
    z = jnp.asarray(HEIGHTS, share.dtype)[jnp.stack([level, level + 1])]
    low, high = _sigma_v(hours, z, _convective_variance(urban_w_star, urban_depth, z))
    return low + share * (high - low)


def _interpolated(profile: Array, z: Array) -> Array:
    """The `profile` at one height `z` [m] in each hour."""
    level, share = place_in_grid(z)
    hour = jnp.arange(len(z))
    return (1 - share) * profile[level, hour] + share * profile[level + 1, hour]


def _wind(hours: ScreenedHours, z: Array) -> Array:
    r"""The similarity wind [m/s] from $7 z_0$ to $z_i$, linear below and constant above, through the measured wind."""
    length = hours.obukhov_length
    z0 = hours.roughness
    lid = hours.mixing_height
    z_ref = hours.wind_height
    # The last row is for the height of the measurement.
    z = jnp.concatenate([jnp.broadcast_to(z, (len(z), len(z_ref))), z_ref[None]])
    low = z <= 7 * z0
    held = jnp.where(low, 7 * z0, jnp.minimum(z, lid))
    similar = hours.friction_velocity / KARMAN * (jnp.log(held / z0) - psi(held / length) + psi(z0 / length))
    near_ground = jnp.where(z_ref <= 7 * z0, hours.wind_speed * z / z_ref, similar * z / (7 * z0))
    measured_above_lid = jnp.where(z > lid, hours.wind_speed, similar)
    shape = jnp.where(z_ref > lid, measured_above_lid, jnp.where(low, near_ground, similar))
    scaled = jnp.maximum(0.01, hours.wind_speed * shape[:-1] / shape[-1])
    return jnp.where(jnp.abs(z[:-1] - z_ref) <= 0.1, hours.wind_speed, scaled)


def _sigma_v(hours: ScreenedHours, z: Array, urban_variance: Floats = 0.0) -> Array:
    r"""$\sigma_v$ [m/s]. The mechanical variance is $3.6 u_*^2$ at the ground, and fades up to $z_{im}$."""
    convective = _convective_variance(hours.convective_velocity, hours.convective_height, z)
    mechanical = _faded(3.6 * hours.friction_velocity**2, z / hours.mechanical_height)
    return jnp.sqrt(jnp.where(hours.stable, 0.0, convective) + urban_variance + mechanical)


def _convective_variance(w_star: Array, depth: Array, z: Array) -> Array:
    r"""The lateral variance [m2/s2] is $0.35 w_*^2$ in a mixed layer, and fades over a further fifth of its `depth`."""
    return _faded(0.35 * w_star**2, 5 * (z / depth - 1))


def _faded(variance: Array, share: Array) -> Array:
    """The `variance` after a `share` of its linear fall to the value aloft, which is at most 0.25 m2/s2."""
    return variance + jnp.clip(share, 0.0, 1.0) * (jnp.minimum(variance, 0.25) - variance)


def _sigma_w(hours: ScreenedHours, z: Array, wind: Array) -> Array:
    r"""$\sigma_w$ [m/s]. Its square is $0.35 w_*^2$ in the mixed layer, $(1.3 u_*)^2 (1 - z/z_i)$ and a residual."""
    top = hours.convective_height
    near_ground = 1.6 * jnp.cbrt(z) ** 2 / top ** (2 / 3)
    higher = 0.35 * jnp.exp(-6 * jnp.maximum(z / top - 1, 0.0))
    shape = jnp.where(z <= 0.1 * top, near_ground, higher)
    convective = jnp.where(hours.stable, 0.0, jnp.maximum(shape * hours.convective_velocity**2, 1e-8))
    share = jnp.minimum(z / hours.mixing_height, 1.0)
    residual = (0.02 * _interpolated(wind, hours.mixing_height) * share) ** 2
    mechanical = (1.3 * hours.friction_velocity) ** 2 * (1 - share) + residual
    return jnp.sqrt(convective + jnp.maximum(mechanical, 1e-8))


def _lapse_rate(hours: ScreenedHours, z: Array) -> Array:
    r"""The gradient of potential temperature [K/m].

    It is 0 in a mixed layer. In stable air it is $\theta_* (1 + 5 z/L) / \kappa z$ from 2 to 100 m, and decays above.
    """
    lid = hours.mixing_height
    length = jnp.abs(hours.obukhov_length)
    held = jnp.clip(z, 2.0, 100.0)
    adjusted = hours.adjusted_friction_velocity > 0.5
    stability = jnp.where(adjusted, 0.74 + 4.7 * held / length, 1 + 5 * held / length)
    decay = jnp.exp(-jnp.maximum(z - 100, 0.0) / (0.44 * jnp.maximum(100.0, lid)))
    stable = _theta_star(hours) * stability / (KARMAN * held) * decay
    convective = jnp.where(z <= lid, 0.0, jnp.where(z <= lid + 500, hours.lapse_rate, 0.005))
    return jnp.where(hours.stable, jnp.maximum(stable, 0.002), convective)


def _theta_star(hours: ScreenedHours) -> Array:
    r"""The scale of temperature in stable air [K]: $u_*^2 T / (\kappa g L)$, or 0.08 with ADJ_U*.

    With the bulk Richardson number too, AERMOD takes a parabola in $u_*$, whose height falls with the cloud in oktas.
    """
    u_star = hours.friction_velocity
    usual = u_star**2 * hours.temperature / (GRAVITY * KARMAN * jnp.abs(hours.obukhov_length))
    roughness_lengths_up = jnp.maximum(hours.wind_height / hours.roughness - 5, 1.001)
    largest_u_star = 0.6 * jnp.cbrt(hours.wind_height / jnp.log(roughness_lengths_up))
    oktas = jnp.round(8 * hours.cloud_cover)
    peak = 1.4 * (0.005 / jnp.tan(0.17 * (2 * oktas + 1)) + 0.05)
    parabola = peak * (1 - (2 * u_star / largest_u_star - 1) ** 2)
    option = hours.adjusted_friction_velocity
    return jnp.select([option > 1.5, option > 0.5], [parabola, 0.08], usual)


def _theta(hours: ScreenedHours, z: Array, lapse_rate: Array) -> Array:
    """The potential temperature [K] at a site at sea level: the lapse rate's integral, through the measurement."""
    rise = integral_from_ground(z, lapse_rate)
    measured = hours.temperature + DRY_LAPSE_RATE * hours.temperature_height
    return measured + rise - _interpolated(rise, hours.temperature_height)
