"""A stack inside the convective mixed layer: the direct, the indirect and the penetrated source."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod import section
from jaxplume.physics.aermod.hours import Hours
from jaxplume.physics.aermod.profiles import GRAVITY, Air, Column
from jaxplume.physics.aermod.section import Section
from jaxplume.physics.aermod.source import StackTop, power
from jaxplume.physics.model import Spot
from jaxplume.runtime.pytree import Numbers


class MixedLayer(NamedTuple):
    """What does not change along the plume.

    Attributes:
        depth: From the release to the lid [m].
        penetration: The share of the emission that passes the lid.
        penetrated_rise: Of that share [m].
        aloft: The air at its height.
        final_distance, final_height: Where the centroid stops following the rise [m].
        mixed_distance: From where it is in the middle of the layer [m].
    """

    depth: Array
    penetration: Array
    penetrated_rise: Array
    aloft: Air
    final_distance: Array
    final_height: Array
    mixed_distance: Array


class Drafts(NamedTuple):
    """The two Gaussians of the vertical velocity [m/s], updraft and downdraft along the first axis."""

    weight: Array
    mean: Array
    sigma: Array


def mixed_layer(hours: Hours, column: Column, top: StackTop, entrainment: Numbers) -> MixedLayer:
    r"""With $P = F_b / u N^2 D^3$, the rise in the air aloft is $\eta D$, $\eta^3 = 2.6^3 P + (2/3)^3$.

    The share $p = 3/2 - 1/\eta$, within 0 to 1, penetrates. The plume is mixed at $x_m = z_i \bar u / \bar\sigma_w$.
    """
    lid = hours.mixing_height
    depth = jnp.where(top.height < lid, lid - top.release, lid)
    stiffness = top.air.wind * GRAVITY * hours.lapse_rate / column.at(lid).theta
    # ln(3 eta / 2), which is small for most stacks. AERMOD rounds (2/3)^3 to 0.296296.
    excess = jnp.log1p(27 / 8 * 17.576 * top.buoyancy / (stiffness * depth**3) - 1e-6) / 3
    eta, penetration = 2 / 3 * jnp.exp(excess), jnp.clip(-1.5 * jnp.expm1(-excess), 0.0, 1.0)
    rise = depth * jnp.where(eta < 2, 0.75 * eta + 0.5, eta)
    mean = column.mean(jnp.zeros_like(lid), lid, from_ground=True)
    mixed = lid * mean.wind / mean.sigma_w
    final = jnp.minimum(top.final_distance, 0.8 * mixed)
    final_height = jnp.minimum(top.release + top.rise(final, top.air.wind, entrainment), lid)
    return MixedLayer(depth, penetration, rise, column.at(top.release + rise).floored(), final, final_height, mixed)


def drafts(sigma_w: Array, third_moment: Array, ratio: Numbers) -> Drafts:
    r"""The mixture of mean 0, spread `sigma_w` and this `third_moment`. Each part's spread is `ratio` R of its mean.

    $$\bar w_{1,2} = \frac{\sigma_w}2 \left(\alpha S \pm \sqrt{\alpha^2 S^2 + 4/\beta}\right), \qquad
    \alpha = \frac{1 + R^2}{1 + 3 R^2}, \qquad \beta = 1 + R^2$$
    """
    beta = 1 + ratio**2
    skew = beta / (1 + 3 * ratio**2) * third_moment / sigma_w**3
    up = sigma_w / 2 * (skew + jnp.sqrt(skew**2 + 4 / beta))
    speeds = jnp.stack([up, sigma_w**2 / (beta * up)])
    sign = jnp.array([1.0, -1.0], up.dtype).reshape(2, *[1] * up.ndim)
    return Drafts(speeds[::-1] / speeds.sum(axis=0), sign * speeds, ratio * speeds)


def convective_section(
    constants: Numbers, hours: Hours, column: Column, top: StackTop, layer: MixedLayer, spot: Spot, distance: Array
) -> Section:
    """Two passes: trial spreads choose the layer between plume and receptor, and its means give the final ones."""
    lid, w_star, z = hours.mixing_height, hours.convective_velocity, section.receptor_height(spot)
    rise = top.rise(distance, top.air.wind, constants.entrainment)
    centroid = _centroid(layer, top.release + rise, lid, distance)
    surface = jnp.minimum(10 * centroid / lid, 1.0)  # Below 1 while the centroid is in the surface layer.

    def spread(wind: Array, sigma_w: Array) -> tuple[Drafts, Array]:
        modes = drafts(sigma_w, constants.skewness * surface * w_star**3, constants.draft_ratio)
        elevated = (0.6 + 0.4 * surface) * modes.sigma * distance / wind
        ground = 0.5 * (1 - surface) * (hours.friction_velocity * distance / wind) ** 2 / jnp.abs(hours.obukhov_length)
        return modes, jnp.sqrt(elevated**2 + ground**2 + section.buoyant_spread(rise) ** 2)

    low, high = section.layer_towards(
        centroid, spread(column.at(centroid).floored().wind, top.air.sigma_w)[1].mean(axis=0), z
    )
    shallow = (centroid <= 5) & (z <= 5)
    low, high = jnp.where(shallow, 0.0, low), jnp.minimum(jnp.where(shallow, 5.0, high), lid)
    air = column.mean(jnp.where(high > low, low, lid), jnp.where(high > low, high, lid)).floored()
    modes, sigma_z = spread(air.wind, air.sigma_w)
    rate = jnp.maximum(0.7, 78 * 0.46 / jnp.maximum(top.height, 0.46)) * air.sigma_v / air.wind * distance / lid
    centres, delay = top.release + rise + modes.mean * distance / air.wind, _lofting(top, layer, hours, distance)

    def profile(z: Numbers, lift: Numbers) -> Array:
        first = jnp.stack([centres + lift, delay - centres + 2 * lid + lift])
        return jnp.where(
            z <= lid, (modes.weight * section.images(first, sigma_z[None], z, lid + lift)).sum(axis=1), 0.0
        )

    direct, indirect = (1 - layer.penetration) * section.over_terrain(profile, spot) / air.wind
    aloft, sigma_yp, sigma_zp, penetrated = _penetrated(hours, column, top, layer, spot, distance)
    weights = (section.meander_weight(part, distance) for part in (air, aloft))
    return Section(
        direct=direct,
        indirect=indirect,
        penetrated=penetrated,
        penetration=layer.penetration + jnp.zeros_like(rise),
        height=top.release + rise,
        sigma_y=jnp.sqrt(section.lateral_spread(air, distance, rate) ** 2 + section.buoyant_spread(rise) ** 2),
        sigma_z_updraft=sigma_z[0],
        sigma_z_downdraft=sigma_z[1],
        penetrated_height=top.release + layer.penetrated_rise + jnp.zeros_like(rise),
        penetrated_sigma_y=sigma_yp,
        penetrated_sigma_z=sigma_zp,
        meander_weight=(1 - layer.penetration) * next(weights) + layer.penetration * next(weights),
    )


def _centroid(layer: MixedLayer, height: Array, lid: Array, distance: Array) -> Array:
    """Where the weather is sampled [m]: with the rising plume at first, and then moving to the layer's middle."""
    share = jnp.minimum((distance - layer.final_distance) / (layer.mixed_distance - layer.final_distance), 1.0)
    return jnp.where(share < 0, jnp.minimum(height, lid), (1 - share) * layer.final_height + share * lid / 2)


def _lofting(top: StackTop, layer: MixedLayer, hours: Hours, distance: Array) -> Array:
    r"""The extra rise [m] that delays the indirect source at the lid, $t \sqrt{2 F_b z_i / 1.4 u \rho^2}$."""
    time = distance / top.air.wind
    radius_squared = (0.4 * layer.depth) ** 2 + 0.1 * 2.3**1.5 / 4 * (hours.convective_velocity * time) ** 2
    return time * jnp.sqrt(2 * top.buoyancy * hours.mixing_height / (1.4 * top.air.wind)) * power(radius_squared, -0.5)


def _penetrated(
    hours: Hours, column: Column, top: StackTop, layer: MixedLayer, spot: Spot, distance: Array
) -> tuple[Air, Array, Array, Array]:
    """Its effective air, sigma_y and sigma_z [m], and p V / u [s/m2]."""
    height, buoyant = (
        top.release + layer.penetrated_rise,
        section.buoyant_spread(layer.penetration * layer.penetrated_rise),
    )

    def sigma_z(air: Air, at: Array, frequency: Numbers = 0.0) -> Array:
        return jnp.sqrt(section.elevated_sigma_z(air, distance, at, frequency) ** 2 + buoyant**2)

    air = column.mean(
        *section.layer_towards(height, sigma_z(layer.aloft, height), section.receptor_height(spot))
    ).floored()
    stratified = sigma_z(layer.aloft, jnp.maximum(top.height, height), jnp.sqrt(layer.aloft.frequency_squared))
    lid, vertical = jnp.maximum(hours.mixing_height, height + section.EDGE * stratified), sigma_z(air, height)
    lateral = jnp.sqrt(section.elevated_sigma_y(air, distance, height, hours.mechanical_height) ** 2 + buoyant**2)
    return air, lateral, vertical, layer.penetration * section.trapped(height + 0 * lid, vertical, lid, spot) / air.wind
