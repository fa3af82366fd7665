"""The plume at one distance, and what the convective and the stable model share in computing it."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from jaxplume.physics.aermod.column import Air
from jaxplume.physics.aermod.source import power
from jaxplume.physics.coupling import gaussian
from jaxplume.physics.model import Spot
from jaxplume.runtime.pytree import AnyArray, Floats, Pytree

EDGE = 2.15
"""A plume reaches this many standard deviations from its centre."""

SHALLOW = 5.0
"""If a plume and its receptor both lie within this height [m], the air is averaged from the ground up to it."""


class Section(Pytree):
    """The plume at one distance, as a receptor at one height sees it.

    In a stable hour, and for a stack above the mixed layer, all of it counts as direct.

    Attributes:
        direct, indirect, penetrated: Each source's share of the emission times V/u [s/m2].
        penetration: The share of the emission that enters the stable air above the mixed layer.
        height: The height of the direct plume's axis, before updrafts and downdrafts [m].
        sigma_y: The lateral spread of the direct and the indirect source [m].
        sigma_z_updraft, sigma_z_downdraft: Their vertical spreads, which are equal in stable air [m].
        penetrated_height, penetrated_sigma_y, penetrated_sigma_z: The penetrated source's height and spreads [m].
        meander_weight: The share of the random plume, when the distance is the radial one.
    """

    direct: Array
    indirect: Array
    penetrated: Array
    penetration: Array
    height: Array
    sigma_y: Array
    sigma_z_updraft: Array
    sigma_z_downdraft: Array
    penetrated_height: Array
    penetrated_sigma_y: Array
    penetrated_sigma_z: Array
    meander_weight: Array

    @classmethod
    def unpenetrated(
        cls, direct: Array, indirect: Array, height: Array, sigma_y: Array, sigma_z: Array, meander_weight: Array
    ) -> "Section":
        """A plume that stays whole. `sigma_z` has the updraft and the downdraft along its first axis."""
        zero = jnp.zeros_like(sigma_y)
        return cls(
            direct=direct,
            indirect=indirect,
            penetrated=zero,
            penetration=zero,
            height=height,
            sigma_y=sigma_y,
            sigma_z_updraft=sigma_z[0],
            sigma_z_downdraft=sigma_z[-1],
            penetrated_height=height,
            penetrated_sigma_y=sigma_y,
            penetrated_sigma_z=sigma_z[0],
            meander_weight=meander_weight,
        )


def receptor_height(spot: Spot) -> AnyArray:
    """The receptor's height above the stack's base [m]."""
    return spot.z if spot.terrain is None else spot.z + spot.terrain


def layer_towards(height: Array, sigma_z: Array, z: AnyArray) -> tuple[Array, Array]:
    """The bottom and top [m] of the layer from a plume's centre towards a receptor, as far as the plume reaches."""
    end = jnp.clip(z, height - EDGE * sigma_z, height + EDGE * sigma_z)
    return jnp.minimum(height, end), jnp.maximum(height, end)


def lateral_spread(air: Air, distance: Array, rate: Array) -> Array:
    r"""$I x / (1 + rate)^{0.3}$ [m], with the intensity $I = \sigma_v / u$, which the floors keep at 0.05 or more."""
    return air.sigma_v / air.wind * distance * power(1 + rate, -0.3)


def elevated_sigma_y(air: Air, distance: Array, height: Array, mechanical_height: Array) -> Array:
    r"""$\Sigma_y$ [m], with the rate $t / 2 T_y$ and $T_y = z_{im} \max(h, 0.46) / (0.46 \times 156 \sigma_v)$."""
    rate = 78 * 0.46 * air.sigma_v * distance / (air.wind * mechanical_height * jnp.maximum(height, 0.46))
    return lateral_spread(air, distance, rate)


def elevated_sigma_z(air: Air, distance: Array, height: Array, frequency: Floats) -> Array:
    r"""$\Sigma_z = \sigma_w t (1 + \sigma_w t / 0.72 h + N t / 0.54)^{-1/2}$ [m]."""
    time = distance / air.wind
    return air.sigma_w * time / jnp.sqrt(1 + air.sigma_w * time / (0.72 * height) + frequency * time / 0.54)


def undecayed(spot: Spot, distance: Array, wind: Array) -> Floats:
    """The share of the emission that is left after a `distance` [m] in this `wind` [m/s]."""
    return 1.0 if spot.decay_rate is None else jnp.exp(-spot.decay_rate * distance / wind)


def meander_weight(air: Air, distance: Array) -> Array:
    r"""The share of the random plume, which is at most 1. With a day as T, it is

    $$F = (2 \sigma_v^2 + (u^2 - 2 \sigma_v^2)(1 - e^{-t/T})) / u^2.$$
    """
    turbulent = 2 * air.sigma_v**2
    slow = jnp.maximum(air.wind**2 - turbulent, 0.01) * -jnp.expm1(-distance / (86400 * air.wind))
    return jnp.minimum((turbulent + slow) / air.wind**2, 1.0)


def images(centre: Array, sigma: Array, z: AnyArray, lid: Array, count: int = 6) -> Array:
    r"""The sum $\sum_{m \ge 0} G(z - c_m; \sigma) + G(z + c_m; \sigma)$ [1/m], where $c_m$ is `centre` + 2 m `lid`.

    Terms from `count` on are replaced by their integral, with its Euler-Maclaurin correction. The spread can be many
    times the lid, and cutting the sum would then lose most of it.
    """
    scale = 1 / (math.sqrt(2) * sigma)
    starts = [(centre + side * z) * scale for side in (1, -1)]
    # On a CPU, XLA vectorises these terms only if they are written out.
    terms = [jnp.exp(-((start + 2 * number * lid * scale) ** 2)) for start in starts for number in range(count)]
    total = sum(terms) * scale / math.sqrt(math.pi)
    tail_start = centre + (2 * count - 1) * lid
    for start in ((tail_start - z) * scale, (tail_start + z) * scale):
        correction = lid * scale**2 * start * jnp.exp(-(start**2)) / (6 * math.sqrt(math.pi))
        total += erfc(start) / (4 * lid) - correction
    return total


def trapped(height: Array, sigma: Array, lid: Array, spot: Spot, above: Floats = 1.0) -> Array:
    """V [1/m] of a plume between the ground and a `lid` [m] above it. Above the lid only the ground reflects."""

    def profile(z: AnyArray, lift: Floats) -> Array:
        centre = height + lift
        top = lid + lift
        below = images(centre, sigma, z, top, count=3) + images(2 * top - centre, sigma, z, top, count=3)
        return jnp.where(z <= top, below, gaussian(z - centre, sigma) + gaussian(z + centre, sigma))

    return over_terrain(profile, spot, above)


def over_terrain(profile: Callable[[AnyArray, Floats], Array], spot: Spot, above: Floats = 1.0) -> Array:
    """Half of the plume `above` the dividing streamline follows the terrain, and all the rest stays horizontal.

    `profile` gives V at a height, with all centres and the lid raised by its second argument.
    """
    if spot.terrain is None:
        return profile(spot.z, 0.0)
    above_base = receptor_height(spot)
    horizontal = profile(above_base, jnp.maximum(-above_base, 0.0))
    following = profile(spot.z, 0.0)
    return ((2 - above) * horizontal + above * following) / 2
