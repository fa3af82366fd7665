"""The dividing streamline, below which stable air goes around a hill and not over it."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from jaxplume.physics.aermod.profiles import GRAVITY, HEIGHTS, Column
from jaxplume.runtime.pytree import Numbers

_WIDE = 0.47
"""A plume whose spread is above this share of its lid is summed as a Fourier series, and else as images."""


def dividing_height(column: Column, summit: Array) -> Array:
    r"""$H_c$ [m], the root of $u(H_c)^2 / 2 = \int_{H_c}^A N^2 (A - \zeta) d\zeta$ for the `summit` A, or else 0.

    The `column` must be layered. Its wind is linear in each layer and $N^2$ constant, so this is a quadratic.
    """
    summit = jnp.clip(summit + 0 * column.hour, 1e-3, HEIGHTS[-1])
    (last, _, row), top = column.find(summit), column.at(summit)
    cooling = (top.theta - column.warming) / top.theta
    uppermost = GRAVITY * (row[..., 3] + top.lapse_rate) / (row[..., 4] + column.warming + top.theta)
    whole = uppermost * (summit - row[..., 15]) ** 2 / 2

    def surplus(own: Array) -> Array:
        """The kinetic energy at the bottom of a layer, less what lifting from there takes."""
        lifting = summit * (row[..., 16] - own[..., 16]) - (row[..., 17] - own[..., 17])
        return own[..., 0] ** 2 / 2 - whole - cooling * lifting

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.maximum((ends[0] + ends[1]) // 2, 0)
        passes = surplus(column.row(middle)) >= 0
        return jnp.where(passes, ends[0], middle), jnp.where(passes, middle, ends[1])

    low = jax.lax.fori_loop(0, 7, halve, (0 * last - 1, last + 1))[0]
    own = column.row(jnp.maximum(low, 0))
    layer = GRAVITY * cooling * (2 * own[..., 3] + own[..., 8]) / (2 * own[..., 4] + own[..., 9])
    squared, shear = jnp.where(low == last, uppermost, layer), own[..., 5] / own[..., 14]
    a, b, c = (shear**2 - squared) / 2, own[..., 0] * shear + squared * (summit - own[..., 15]), surplus(own)
    rise = -2 * c / (b + jnp.sqrt(jnp.maximum(b**2 - 4 * a * c, 1e-30)))
    return jnp.where(low < 0, 0.0, own[..., 15] + rise)


def share_above(dividing: Array, height: Numbers, sigma: Array, lid: Array) -> Array:
    r"""$1 - \varphi$: the part of a plume between the ground and a `lid` that lies above the `dividing` height [m]."""
    edge, centre = jnp.minimum(dividing / lid, 1.0), jnp.abs((height / lid + 1) % 2 - 1)
    width = jnp.maximum(sigma / lid, 1e-9)
    starts = ((1, edge), (-1, 2 - edge), (1, 2 + edge))
    images = sum(
        sign * erfc((start + side * centre) / (math.sqrt(2) * width)) for sign, start in starts for side in (-1, 1)
    )
    (sine, cosine), (_, turned) = (_half_turn(each) for each in (edge, centre))
    decay = jnp.exp(-((math.pi * width) ** 2) / 2)
    series = (
        turned
        + cosine * (2 * turned**2 - 1) * decay**3
        + (4 * cosine**2 - 1) * turned * (4 * turned**2 - 3) * decay**8 / 3
    )
    share = jnp.where(width > _WIDE, 1 - edge - 2 / math.pi * sine * decay * series, images / 2)
    return jnp.where(dividing > 0, jnp.clip(share, 0.0, 1.0), 1.0)


def _half_turn(share: Array) -> tuple[Array, Array]:
    """The sine and cosine of a `share` of pi."""
    sine, cosine = quarter_sine(math.pi / 2 * share), quarter_sine(math.pi / 2 * (1 - share))
    return 2 * sine * cosine, cosine**2 - sine**2


def quarter_sine(angle: Array) -> Array:
    """Of 0 to a right angle, to rounding. XLA does not vectorise `sin` on a CPU."""
    series = jnp.ones_like(angle)
    for order in range(20 if angle.dtype == jnp.float64 else 12, 0, -2):
        series = 1 - series * angle**2 * (1 / (order * (order + 1)))
    return angle * series
