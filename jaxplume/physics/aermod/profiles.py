"""Wind, turbulence and potential temperature at AERMOD's 87 heights, and linear between them.

The grid is part of the model: with continuous profiles some concentrations change by a quarter.
"""

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.hours import Hours
from jaxplume.physics.surface_layer import KARMAN, psi
from jaxplume.runtime.pytree import Numbers

GRAVITY = 9.80616
DRY_LAPSE_RATE = 0.00977
LEAST_WIND = 0.2828
TOP = 5000.0

# The height at which each spacing starts [m], and that spacing.
_SPACINGS = ((0, 0.5), (1, 1), (2, 2), (4, 4), (8, 6), (20, 10), (100, 20), (200, 50), (2000, 100), (TOP, 1))
_BANDS = [(low, high, step) for (low, step), (high, _) in pairwise(_SPACINGS)]
HEIGHTS = (*(low + step * k for low, high, step in _BANDS for k in range(round((high - low) / step))), TOP)


class Air(NamedTuple):
    """At a height, or averaged over a layer. `lapse_rate` is that of the potential temperature `theta`."""

    wind: Array
    sigma_v: Array
    sigma_w: Array
    lapse_rate: Array
    theta: Array

    def floored(self) -> "Air":
        """AERMOD's least values, which apply after any interpolation or averaging."""
        sigma_v = jnp.maximum(self.sigma_v, jnp.maximum(0.2, 0.05 * self.wind))
        return self._replace(
            wind=jnp.maximum(self.wind, LEAST_WIND), sigma_v=sigma_v, sigma_w=jnp.maximum(self.sigma_w, 0.02)
        )

    @property
    def frequency_squared(self) -> Array:
        r"""$N^2 = g \gamma / \theta$ [1/s2]."""
        return jnp.maximum(GRAVITY * self.lapse_rate / self.theta, 1e-20)


class Column(NamedTuple):
    """The profiles in which each element of an array looks up its values.

    Attributes:
        table: From `profile_table`.
        hour: Each element's hour.
        warming: What the site's elevation adds to theta [K].
    """

    table: Array
    hour: Array
    warming: Numbers

    def at(self, z: Numbers) -> Air:
        """The values at the height `z` [m]."""
        _, share, row = self.find(z)
        return self._air([row[..., k] + share * row[..., 5 + k] for k in range(5)])

    def mean(self, low: Numbers, high: Numbers, from_ground: bool = False) -> Air:
        """The means from `low` to `high` [m]. Unless it is `from_ground`, a layer starts at 0.5 m or above.

        The two part intervals are summed apart from the whole ones, so a thin layer is exact in float32.
        """
        if not from_ground:
            low, high = jnp.clip(low, 0.5, TOP), jnp.clip(high, 0.51, TOP)
        (first, start, below), (last, end, above) = self.find(low), self.find(high)
        lower, upper = (1 - start) * below[..., 14], end * above[..., 14]
        within = first >= last
        depth = jnp.where(within, 1.0, lower + upper + (above[..., 15] - below[..., 15] - below[..., 14]))
        means = []
        for k in range(4):
            whole = jnp.where(
                last > first + 1,
                above[..., 10 + k] - below[..., 10 + k] - below[..., 14] * (below[..., k] + below[..., 5 + k] / 2),
                0.0,
            )
            parts = lower * (below[..., k] + (1 + start) / 2 * below[..., 5 + k]) + upper * (
                above[..., k] + end / 2 * above[..., 5 + k]
            )
            means.append(
                jnp.where(within, below[..., k] + (start + end) / 2 * below[..., 5 + k], (whole + parts) / depth)
            )
        return self._air([*means, below[..., 4]])

    def _air(self, values: list[Array]) -> Air:
        return Air(values[0], values[1], values[2], values[3], values[4] + self.warming)

    def find(self, z: Numbers) -> tuple[Array, Array, Array]:
        """The interval that holds `z` [m], how far up in it that is, and its row of the table."""
        level, share = _level(z)
        return level, share, self.row(level)

    def row(self, level: Array) -> Array:
        """Of each element's hour."""
        index = self.hour * (len(HEIGHTS) - 1) + level
        return self.table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _level(z: Numbers) -> tuple[Array, Array]:
    """The interval that holds `z` [m], and how far up in it that is."""
    z = jnp.clip(z, 0.0, TOP)
    first = low = step = jnp.zeros_like(z)
    for start, _, spacing in _BANDS:
        inside = z >= start
        first = jnp.where(inside, HEIGHTS.index(start), first)
        low, step = jnp.where(inside, start, low), jnp.where(inside, spacing, step)
    position = (z - low) / step
    whole = jnp.minimum(jnp.floor(position), len(HEIGHTS) - 2 - first)
    return (first + whole).astype(jnp.int32), position - whole


def profile_table(hours: Hours, layered: bool = False, wind: Array | None = None) -> Array:
    """A row for each hour and interval. Its 16 columns are:

    the five fields of `Air` at the interval's bottom; their rises across it; the integrals of the first four from
    the ground to the bottom; and the interval's depth and bottom. If it is `layered`, two more have the integrals of
    $N^2$ and of $N^2 z$ up to the bottom. A `wind` with the axes (height, hour) replaces AERMOD's own.
    """
    z = jnp.asarray(HEIGHTS, hours.bearing.dtype)[:, None]
    wind, lapse_rate = _wind(hours, z) if wind is None else wind, _lapse_rate(hours, z)
    values = jnp.stack([wind, _sigma_v(hours, z), _sigma_w(hours, z, wind), lapse_rate, _theta(hours, z, lapse_rate)])
    depth, bottom = (jnp.broadcast_to(part, values[:1, 1:].shape) for part in (jnp.diff(z, axis=0), z[:-1]))
    integrals = _integral(z, values[:4])[:, :-1]
    columns = [values[:, :-1], jnp.diff(values, axis=1), integrals, depth, bottom]
    if layered:
        layers = GRAVITY * (values[3, :-1] + values[3, 1:]) / (values[4, :-1] + values[4, 1:]) * depth
        parts, below = (
            jnp.concatenate([layers, layers * (bottom + depth / 2)]),
            jnp.tri(len(z) - 1, k=-1, dtype=z.dtype),
        )
        columns.append(jnp.einsum("zk,ckh->czh", below, parts, precision="highest"))
    return jnp.concatenate(columns).T.reshape(-1, 16 + 2 * layered)


def _integral(z: Array, values: Array) -> Array:
    """From the ground to each height, by the trapezoidal rule along the last axis but one."""
    halves, lower = jnp.diff(z, axis=0).T / 2, jnp.tri(len(z), len(z) - 1, -1, dtype=z.dtype)
    weights = jnp.pad(lower * halves, ((0, 0), (0, 1))) + jnp.pad(lower * halves, ((0, 0), (1, 0)))
    return jnp.einsum("zk,...kh->...zh", weights, values, precision="highest")


def _interpolated(values: Array, z: Array) -> Array:
    """Of a profile with the axes (height, hour), at one height in each hour."""
    level, share = _level(z)
    hour = jnp.arange(len(z))
    return (1 - share) * values[level, hour] + share * values[level + 1, hour]


def _wind(hours: Hours, z: Array) -> Array:
    r"""The similarity wind from $7 z_0$ to $z_i$, linear below and constant above, scaled through the measurement."""
    length, z0, lid, z_ref = hours.obukhov_length, hours.roughness, hours.mixing_height, hours.wind_height
    z = jnp.concatenate([jnp.broadcast_to(z, (len(z), len(z_ref))), z_ref[None]])
    low = z <= 7 * z0
    held = jnp.where(low, 7 * z0, jnp.minimum(z, lid))
    similar = hours.friction_velocity / KARMAN * (jnp.log(held / z0) - psi(held / length) + psi(z0 / length))
    near_ground = jnp.where(z_ref <= 7 * z0, hours.wind_speed * z / z_ref, similar * z / (7 * z0))
    shape = jnp.where(z_ref > lid, jnp.where(z > lid, hours.wind_speed, similar), jnp.where(low, near_ground, similar))
    scaled = jnp.maximum(0.01, hours.wind_speed * shape[:-1] / shape[-1])
    return jnp.where(jnp.abs(z[:-1] - z_ref) <= 0.1, hours.wind_speed, scaled)


def gridded_sigma_v(hours: Hours, rising: Array, depth: Numbers) -> Array:
    """At the wind's height [m/s]. A city adds a mixed layer of this `depth` [m], with the velocity scale `rising`."""
    level, share = _level(hours.wind_height)
    low, high = _sigma_v(hours, jnp.asarray(HEIGHTS, share.dtype)[jnp.stack([level, level + 1])], (rising, depth))
    return low + share * (high - low)


def _sigma_v(hours: Hours, z: Array, city: tuple[Array, Numbers] | None = None) -> Array:
    r"""$0.35 w_*^2$ up to $z_{ic}$ and $3.6 u_*^2$ at the ground, each falling to at most 0.25 m2/s2 aloft."""

    def fading(variance: Array, share: Array) -> Array:
        return variance + jnp.clip(share, 0.0, 1.0) * (jnp.minimum(variance, 0.25) - variance)

    convective = fading(0.35 * hours.convective_velocity**2, 5 * (z / hours.convective_height - 1))
    urban = 0.0 if city is None else fading(0.35 * city[0] ** 2, 5 * (z / city[1] - 1))
    return jnp.sqrt(
        jnp.where(hours.stable, 0.0, convective)
        + urban
        + fading(3.6 * hours.friction_velocity**2, z / hours.mechanical_height)
    )


def _sigma_w(hours: Hours, z: Array, wind: Array) -> Array:
    r"""The variance is $0.35 w_*^2$ in the mixed layer, plus $(1.3 u_*)^2 (1 - z/z_i)$, plus a residual aloft."""
    top, share = hours.convective_height, jnp.minimum(z / hours.mixing_height, 1.0)
    shape = jnp.where(
        z <= 0.1 * top, 1.6 * jnp.cbrt(z) ** 2 / top ** (2 / 3), 0.35 * jnp.exp(-6 * jnp.maximum(z / top - 1, 0.0))
    )
    convective = jnp.where(hours.stable, 0.0, jnp.maximum(shape * hours.convective_velocity**2, 1e-8))
    mechanical = (1.3 * hours.friction_velocity) ** 2 * (1 - share) + (
        0.02 * _interpolated(wind, hours.mixing_height) * share
    ) ** 2
    return jnp.sqrt(convective + jnp.maximum(mechanical, 1e-8))


def _lapse_rate(hours: Hours, z: Array) -> Array:
    r"""0 in a mixed layer. In stable air $\theta_* (1 + 5 z/L) / \kappa z$ from 2 to 100 m, decaying above."""
    lid, length, held = hours.mixing_height, jnp.abs(hours.obukhov_length), jnp.clip(z, 2.0, 100.0)
    adjusted = hours.adjusted_friction_velocity > 0.5
    gradient = _theta_star(hours) * jnp.where(adjusted, 0.74 + 4.7 * held / length, 1 + 5 * held / length)
    stable = gradient / (KARMAN * held) * jnp.exp(-jnp.maximum(z - 100, 0.0) / (0.44 * jnp.maximum(100.0, lid)))
    convective = jnp.where(z <= lid, 0.0, jnp.where(z <= lid + 500, hours.lapse_rate, 0.005))
    return jnp.where(hours.stable, jnp.maximum(stable, 0.002), convective)


def _theta_star(hours: Hours) -> Array:
    r"""The scale of temperature in stable air [K]: $u_*^2 T / (\kappa g L)$, or 0.08 with ADJ_U*.

    With the bulk Richardson number too, AERMOD takes a parabola in $u_*$, whose height falls with the cloud in oktas.
    """
    u_star, option = hours.friction_velocity, hours.adjusted_friction_velocity
    above = jnp.maximum(hours.wind_height / hours.roughness - 5, 1.001)
    largest = 0.6 * jnp.cbrt(hours.wind_height / jnp.log(above))
    peak = 1.4 * (0.005 / jnp.tan(0.17 * (2 * jnp.round(8 * hours.cloud_cover) + 1)) + 0.05)
    usual = u_star**2 * hours.temperature / (GRAVITY * KARMAN * jnp.abs(hours.obukhov_length))
    return jnp.select([option > 1.5, option > 0.5], [peak * (1 - (2 * u_star / largest - 1) ** 2), 0.08], usual)


def _theta(hours: Hours, z: Array, lapse_rate: Array) -> Array:
    """The integral of the lapse rate, through the measured temperature, at a site at sea level."""
    rise = _integral(z, lapse_rate)
    return (
        hours.temperature
        + DRY_LAPSE_RATE * hours.temperature_height
        + rise
        - _interpolated(rise, hours.temperature_height)
    )
