"""Wind, turbulence and potential temperature at AERMOD's 87 heights. Each profile has the axes (height, hour).

The grid is part of the model: with continuous profiles some concentrations change by a quarter.
"""

from functools import partial
from itertools import pairwise

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.mast import DRY_LAPSE_RATE, LEAST_LAPSE_RATE, NEAR, Measured, shorter_arc, steps
from jaxplume.physics.surface_layer import KARMAN, psi
from jaxplume.runtime.pytree import Numbers

GRAVITY = 9.80616
"""The acceleration of gravity [m/s2], as AERMOD has it."""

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


def urban_profiles(hours: ScreenedHours, rural: Array, w_star: Array, depth: Array) -> Array:
    """The `rural` profiles with a city's mixed layer, which has this velocity scale [m/s] and `depth` [m]."""
    z = jnp.asarray(HEIGHTS, rural.dtype)[:, None]
    wind, sigma_v, sigma_w, lapse_rate, _ = rural
    sigma_v = jnp.sqrt(sigma_v**2 + _convective_variance(w_star, depth, z))
    sigma_w = jnp.sqrt(sigma_w**2 + _vertical_variance(w_star, depth, z))
    lapse_rate = jnp.where(z <= depth, 1e-5, lapse_rate)
    return jnp.stack([wind, sigma_v, sigma_w, lapse_rate, _theta(hours, z, lapse_rate)])


def bearing_at(hours: ScreenedHours, z: Numbers) -> Array:
    """Where the wind at the height `z` [m] blows from [radians]. It turns with height only if a mast says so."""
    if hours.mast is None:
        return hours.bearing
    ends, share = _interval_around(jnp.zeros_like(hours.bearing) + z)
    low, high = hours.mast.veer.snapped(ends, hours.mast.veer.linear(ends))
    return hours.bearing + low + share * shorter_arc(high - low)


def place_in_grid(z: Numbers) -> tuple[Array, Array]:
    """The number of the interval that holds the height `z` [m], and the share of that interval below it."""
    z = jnp.clip(z, 0.0, TOP)
    first_level = band_bottom = step = jnp.zeros_like(z)
    for start, _, spacing in _BANDS:
        reached = z >= start
        first_level = jnp.where(reached, HEIGHTS.index(start), first_level)
        band_bottom = jnp.where(reached, start, band_bottom)
        step = jnp.where(reached, spacing, step)
    # XLA repeats all steps after the last division within a look-up, where it does not vectorise them.
    level = jnp.minimum(jnp.floor((z - band_bottom + first_level * step) / step), len(HEIGHTS) - 2)
    return level.astype(jnp.int32), (z - band_bottom) / step - (level - first_level)


def integral_from_ground(z: Array, values: Array) -> Array:
    """The integral of profiles up to each of the heights `z` [m], by the trapezoidal rule."""
    half_depths = jnp.diff(z, axis=0).T / 2
    is_below = jnp.tri(len(z), len(z) - 1, -1, dtype=z.dtype)
    on_bottoms = jnp.pad(is_below * half_depths, ((0, 0), (0, 1)))
    on_tops = jnp.pad(is_below * half_depths, ((0, 0), (1, 0)))
    return jnp.einsum("zk,...kh->...zh", on_bottoms + on_tops, values, precision="highest")


def gridded_sigma_v(hours: ScreenedHours, urban_w_star: Array, urban_depth: Array) -> Array:
    """sigma_v [m/s] at the wind's height. A city adds a mixed layer with this velocity scale [m/s] and depth [m]."""
    z, share = _interval_around(hours.wind_height)
    low, high = jnp.sqrt(_sigma_v(hours, z) ** 2 + _convective_variance(urban_w_star, urban_depth, z))
    return low + share * (high - low)


def _interval_around(z: Array) -> tuple[Array, Array]:
    """The heights of the grid below and above `z` [m], along a new first axis, and the share of the way between."""
    level, share = place_in_grid(z)
    return jnp.asarray(HEIGHTS, share.dtype)[jnp.stack([level, level + 1])], share


def _interpolated(profile: Array, z: Array) -> Array:
    """The `profile` at one height `z` [m] in each hour."""
    level, share = place_in_grid(z)
    hour = jnp.arange(len(z))
    return (1 - share) * profile[level, hour] + share * profile[level + 1, hour]


def _wind(hours: ScreenedHours, z: Array) -> Array:
    """The wind [m/s], through that of the surface file or else through those of a mast."""
    shape = partial(_wind_shape, hours)
    # The last row is for the height of the measurement.
    shapes = shape(jnp.concatenate([jnp.broadcast_to(z, (len(z), len(hours.bearing))), hours.wind_height[None]]))
    scaled = jnp.maximum(0.01, hours.wind_speed * shapes[:-1] / shapes[-1])
    if hours.mast is None:
        return jnp.where(jnp.abs(z - hours.wind_height) <= NEAR, hours.wind_speed, scaled)
    return jnp.where(hours.mast.wind.known, jnp.maximum(0.01, hours.mast.wind.fitted(z, shape)), scaled)


def _wind_shape(hours: ScreenedHours, z: Array) -> Array:
    r"""The similarity wind [m/s] from $7 z_0$ to $z_i$, which is linear below and constant above."""
    length = hours.obukhov_length
    z0 = hours.roughness
    lid = hours.mixing_height
    z_ref = hours.wind_height
    low = z <= 7 * z0
    held = jnp.where(low, 7 * z0, jnp.minimum(z, lid))
    similar = hours.friction_velocity / KARMAN * (jnp.log(held / z0) - psi(held / length) + psi(z0 / length))
    near_ground = jnp.where(z_ref <= 7 * z0, hours.wind_speed * z / z_ref, similar * z / (7 * z0))
    measured_above_lid = jnp.where((z > lid) & ~low, hours.wind_speed, similar)
    return jnp.where(z_ref > lid, measured_above_lid, jnp.where(low, near_ground, similar))


def _sigma_v(hours: ScreenedHours, z: Array) -> Array:
    r"""$\sigma_v$ [m/s]. The mechanical variance is $3.6 u_*^2$ at the ground, and fades up to $z_{im}$."""

    def formula(z: Array) -> Array:
        convective = _convective_variance(hours.convective_velocity, hours.convective_height, z)
        mechanical = _faded(3.6 * hours.friction_velocity**2, z / hours.mechanical_height)
        return jnp.sqrt(jnp.where(hours.stable, 0.0, convective) + mechanical)

    return formula(z) if hours.mast is None else hours.mast.sigma_v.fitted(z, formula)


def _convective_variance(w_star: Array, depth: Array, z: Array) -> Array:
    r"""The lateral variance [m2/s2] is $0.35 w_*^2$ in a mixed layer, and fades over a further fifth of its `depth`."""
    return _faded(0.35 * w_star**2, 5 * (z / depth - 1))


def _faded(variance: Array, share: Array) -> Array:
    """The `variance` after a `share` of its linear fall to the value aloft, which is at most 0.25 m2/s2."""
    return variance + jnp.clip(share, 0.0, 1.0) * (jnp.minimum(variance, 0.25) - variance)


def _sigma_w(hours: ScreenedHours, z: Array, wind: Array) -> Array:
    r"""$\sigma_w$ [m/s]. Its square is that of convection, $(1.3 u_*)^2 (1 - z/z_i)$ and a residual.

    At the lid the residual is the mean of what is measured from there up, or else 2 % of the wind.
    """
    lid = hours.mixing_height
    residual = 0.02 * _interpolated(wind, lid)
    measured = hours.mast and hours.mast.sigma_w
    if measured:
        aloft = _is_distinct(measured) & (measured.heights >= lid[:, None])
        mean = jnp.sum(aloft * measured.values, axis=1) / jnp.maximum(aloft.sum(axis=1), 1)
        residual = jnp.where(aloft.any(axis=1), mean, residual)

    def formula(z: Array) -> Array:
        convective = _vertical_variance(hours.convective_velocity, hours.convective_height, z)
        share = jnp.minimum(z / lid, 1.0)
        mechanical = (1.3 * hours.friction_velocity) ** 2 * (1 - share) + (residual * share) ** 2
        return jnp.sqrt(jnp.where(hours.stable, 0.0, convective) + jnp.maximum(mechanical, 1e-8))

    return measured.fitted(z, formula) if measured else formula(z)


def _is_distinct(measured: Measured) -> Array:
    """Whether each level is a measurement, and no repeat of the one below."""
    return measured.known[:, None] & (steps(measured.heights) > 0).at[:, 0].set(True)


def _vertical_variance(w_star: Array, depth: Array, z: Array) -> Array:
    r"""The vertical variance [m2/s2] is $0.35 w_*^2$ in a mixed layer, and less in its lowest tenth and above it."""
    near_ground = 1.6 * jnp.cbrt(z) ** 2 / depth ** (2 / 3)
    higher = 0.35 * jnp.exp(-6 * jnp.maximum(z / depth - 1, 0.0))
    return jnp.maximum(jnp.where(z <= 0.1 * depth, near_ground, higher) * w_star**2, 1e-8)


def _lapse_rate(hours: ScreenedHours, z: Array) -> Array:
    """The gradient of potential temperature [K/m]. It is 0 in a mixed layer, whatever a mast has measured."""
    lid = hours.mixing_height
    stable = _stable_lapse_rate(hours, _theta_star(hours), z)
    if hours.mast is not None:
        stable = jnp.where(hours.mast.lapse_rate.known, _measured_lapse_rate(hours, hours.mast.lapse_rate, z), stable)
    convective = jnp.where(z <= lid, 0.0, jnp.where(z <= lid + 500, hours.lapse_rate, 0.005))
    return jnp.where(hours.stable, stable, convective)


def _stable_lapse_rate(hours: ScreenedHours, theta_star: Array, z: Array, top: float = 100.0) -> Array:
    r"""$\gamma = \theta_* (1 + 5 z/L) / \kappa z$ [K/m] from 2 m to a `top` [m], above which it decays."""
    length = jnp.abs(hours.obukhov_length)
    held = jnp.clip(z, 2.0, top)
    adjusted = hours.adjusted_friction_velocity > 0.5
    stability = jnp.where(adjusted, 0.74 + 4.7 * held / length, 1 + 5 * held / length)
    return jnp.maximum(theta_star * stability / (KARMAN * held) * _decay_above(hours, z, top), LEAST_LAPSE_RATE)


def _decay_above(hours: ScreenedHours, z: Array, top: Numbers) -> Array:
    """The share of the lapse rate at a `top` [m] that is left at `z` [m]."""
    return jnp.exp(-jnp.maximum(z - top, 0.0) / (0.44 * jnp.maximum(100.0, hours.mixing_height)))


def _measured_lapse_rate(hours: ScreenedHours, measured: Measured, z: Array) -> Array:
    """The lapse rate [K/m] in stable air, from the `measured` ones. It is not scaled below the lowest."""
    theta_star = _measured_theta_star(hours, measured)
    formula = partial(_stable_lapse_rate, hours, theta_star)
    heights = measured.heights.T
    is_even = jnp.abs(steps(formula(heights).T)).T <= 1e-4
    is_between = (z[:, None] > heights - steps(measured.heights).T) & (z[:, None] < heights)
    rate = jnp.where((is_even & is_between).any(axis=1), measured.linear(z), measured.scaled(z, formula))
    rate = jnp.where(z < heights[0], _stable_lapse_rate(hours, theta_star, z, TOP), rate)
    decayed = measured.values[:, -1] * _decay_above(hours, z, heights[-1])
    rate = jnp.where((z > heights[-1]) & (heights[-1] > 100), decayed, rate)
    return jnp.maximum(measured.snapped(z, rate), LEAST_LAPSE_RATE)


def _measured_theta_star(hours: ScreenedHours, measured: Measured) -> Array:
    r"""$\theta_* = \kappa z \gamma / (1 + 5 z/L)$ [K] at the lowest measured $\gamma$ above $z_0$, up to 100 m."""
    is_above = measured.heights > hours.roughness[:, None]
    lowest = jnp.arange(len(is_above)), is_above.argmax(axis=1)
    z = measured.heights[lowest]
    local = KARMAN * z * measured.values[lowest] / (1 + 5 * z / jnp.abs(hours.obukhov_length))
    return jnp.where(is_above.any(axis=1), jnp.where(z <= 100, local, _usual_theta_star(hours)), _theta_star(hours))


def _usual_theta_star(hours: ScreenedHours) -> Array:
    r"""$\theta_* = u_*^2 T / (\kappa g L)$ [K]."""
    return hours.friction_velocity**2 * hours.temperature / (GRAVITY * KARMAN * jnp.abs(hours.obukhov_length))


def _theta_star(hours: ScreenedHours) -> Array:
    r"""The scale of temperature in stable air [K]: the usual one, or 0.08 with ADJ_U*.

    With the bulk Richardson number too, AERMOD takes a parabola in $u_*$, whose height falls with the cloud in oktas.
    """
    u_star = hours.friction_velocity
    roughness_lengths_up = jnp.maximum(hours.wind_height / hours.roughness - 5, 1.001)
    largest_u_star = 0.6 * jnp.cbrt(hours.wind_height / jnp.log(roughness_lengths_up))
    oktas = jnp.round(8 * hours.cloud_cover)
    peak = 1.4 * (0.005 / jnp.tan(0.17 * (2 * oktas + 1)) + 0.05)
    parabola = peak * (1 - (2 * u_star / largest_u_star - 1) ** 2)
    option = hours.adjusted_friction_velocity
    return jnp.select([option > 1.5, option > 0.5], [parabola, 0.08], _usual_theta_star(hours))


def _theta(hours: ScreenedHours, z: Array, lapse_rate: Array) -> Array:
    """The potential temperature [K] at a site at sea level: the lapse rate's integral, through the measurement."""
    rise = integral_from_ground(z, lapse_rate)
    measured = hours.temperature + DRY_LAPSE_RATE * hours.temperature_height
    return measured + rise - _interpolated(rise, hours.temperature_height)
