"""The dividing streamline, below which stable air goes around a hill and not over it."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from jaxplume.physics.aermod.column import LAPSE_RATE, THETA, WIND, Column, GridInterval
from jaxplume.physics.aermod.profiles import GRAVITY, HEIGHTS, place_in_grid
from jaxplume.runtime.pytree import Floats

_WIDE = 0.47
"""A plume whose spread is above this share of its lid is summed as a Fourier series, and else as images."""

_BISECTIONS = 7
"""So many find one among the 86 intervals of the grid."""


def dividing_height(column: Column, summit: Array) -> Array:
    r"""$H_c$ [m], the root of $u(H_c)^2 / 2 = \int_{H_c}^A N^2 (A - \zeta) d\zeta$ for the `summit` A, or else 0.

    The `column` must have a table for terrain. Bisection finds the interval that holds the root. Within it the wind
    is linear and $N^2$ is constant, so the equation is a quadratic.
    """
    summit = jnp.clip(summit + 0 * column.hour, 1e-3, HEIGHTS[-1])
    summit_level, _ = place_in_grid(summit)
    uppermost = column.interval(summit_level)
    top = column.at(summit)
    # The table's N^2 is that of a site at sea level, where theta is lower.
    site_factor = (top.theta - column.warming) / top.theta
    thetas = uppermost.at_bottom(THETA) + column.warming + top.theta
    uppermost_stability = GRAVITY * (uppermost.at_bottom(LAPSE_RATE) + top.lapse_rate) / thetas
    work_in_uppermost = uppermost_stability * (summit - uppermost.bottom) ** 2 / 2

    def surplus(interval: GridInterval) -> Array:
        """The kinetic energy at an interval's bottom, less the work of lifting air from there to the summit [m2/s2]."""
        stratification = uppermost.stratification_below - interval.stratification_below
        work_below = summit * stratification - (uppermost.moment_below - interval.moment_below)
        return interval.at_bottom(WIND) ** 2 / 2 - work_in_uppermost - site_factor * work_below

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.maximum((low + high) // 2, 0)
        passes = surplus(column.interval(middle)) >= 0
        return jnp.where(passes, low, middle), jnp.where(passes, middle, high)

    level, _ = jax.lax.fori_loop(0, _BISECTIONS, halve, (0 * summit_level - 1, summit_level + 1))
    interval = column.interval(jnp.maximum(level, 0))
    lapse_rates = 2 * interval.at_bottom(LAPSE_RATE) + interval.rise(LAPSE_RATE)
    thetas = 2 * interval.at_bottom(THETA) + interval.rise(THETA)
    stability = jnp.where(level == summit_level, uppermost_stability, GRAVITY * site_factor * lapse_rates / thetas)
    shear = interval.rise(WIND) / interval.depth
    a = (shear**2 - stability) / 2
    b = interval.at_bottom(WIND) * shear + stability * (summit - interval.bottom)
    c = surplus(interval)
    above_bottom = -2 * c / (b + jnp.sqrt(jnp.maximum(b**2 - 4 * a * c, 1e-30)))
    return jnp.where(level < 0, 0.0, interval.bottom + above_bottom)


def share_above(dividing: Array, height: Floats, sigma: Array, lid: Array) -> Array:
    r"""The share $1 - \varphi$ of a plume between the ground and a `lid` that lies above the `dividing` height [m]."""
    edge = jnp.minimum(dividing / lid, 1.0)
    centre = jnp.abs((height / lid + 1) % 2 - 1)
    width = jnp.maximum(sigma / lid, 1e-9)
    share = jnp.where(width > _WIDE, _share_by_series(edge, centre, width), _share_by_images(edge, centre, width))
    return jnp.where(dividing > 0, jnp.clip(share, 0.0, 1.0), 1.0)


def _share_by_images(edge: Array, centre: Array, width: Array) -> Array:
    """The share of a narrow plume above the `edge`, from its nearest images. Heights count in units of the lid."""
    starts = ((1, edge), (-1, 2 - edge), (1, 2 + edge))
    tails = [
        sign * erfc((start + side * centre) / (math.sqrt(2) * width)) for sign, start in starts for side in (-1, 1)
    ]
    return sum(tails[1:], tails[0]) / 2


def _share_by_series(edge: Array, centre: Array, width: Array) -> Array:
    r"""The same for a wide plume, from three terms of its Fourier series. With the edge e, centre c and width w:

    $$1 - e - \frac2\pi \sum_n \frac1n \sin(n \pi e) \cos(n \pi c) \exp(-n^2 \pi^2 w^2 / 2)$$
    """
    sin_edge, cos_edge = _half_turn(edge)
    _, cos_centre = _half_turn(centre)
    decay = jnp.exp(-((math.pi * width) ** 2) / 2)
    second = cos_edge * (2 * cos_centre**2 - 1) * decay**3
    third = (4 * cos_edge**2 - 1) * cos_centre * (4 * cos_centre**2 - 3) * decay**8 / 3
    return 1 - edge - 2 / math.pi * sin_edge * decay * (cos_centre + second + third)


def _half_turn(share: Array) -> tuple[Array, Array]:
    """The sine and cosine of a `share` of pi."""
    sine = quarter_sine(math.pi / 2 * share)
    cosine = quarter_sine(math.pi / 2 * (1 - share))
    return 2 * sine * cosine, cosine**2 - sine**2


def quarter_sine(angle: Array) -> Array:
    """The sine of an `angle` from 0 to a right one, by its series. XLA does not vectorise `sin` on a CPU."""
    series = jnp.ones_like(angle)
    for order in range(20 if angle.dtype == jnp.float64 else 12, 0, -2):
        series = 1 - series * angle**2 * (1 / (order * (order + 1)))
    return angle * series
