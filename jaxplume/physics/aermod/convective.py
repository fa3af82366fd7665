"""A stack inside the convective mixed layer: the direct, the indirect and the penetrated source."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod import section
from jaxplume.physics.aermod.column import LOWEST, Air, Column
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.profiles import GRAVITY
from jaxplume.physics.aermod.section import Section
from jaxplume.physics.aermod.source import StackTop, buoyant_spread, penetration, power
from jaxplume.physics.model import Spot
from jaxplume.runtime.loops import summed
from jaxplume.runtime.pytree import AnyArray, Floats, Numbers

ROUNDING = 4.0
"""The step at the `end_of_shallow_air` is rounded off over the distances that are within this factor before it."""


class StackConstants(NamedTuple):
    """The constants of `Aermod` that stacks use."""

    entrainment: Floats
    skewness: Floats
    draft_ratio: Floats


class MixedLayer(NamedTuple):
    """What does not change along the plume.

    Attributes:
        depth: The distance from the release up to the lid [m].
        penetration: The share of the emission that passes the lid.
        penetrated_rise: The rise of that share [m].
        aloft: The air at its height.
        final_distance, final_height: Where the centroid stops following the rise [m].
        mixed_distance: The distance from which the centroid is in the middle of the layer [m].
        rounding: 1 rounds off the step at the `end_of_shallow_air`, for a table. 0 or None keeps it.
    """

    depth: Array
    penetration: Array
    penetrated_rise: Array
    aloft: Air
    final_distance: Array
    final_height: Array
    mixed_distance: Array
    rounding: Numbers | None = None


class Drafts(NamedTuple):
    """The two Gaussians of the vertical velocity [m/s], updraft and downdraft along the first axis."""

    weight: Array
    mean: Array
    sigma: Array


class _Penetrated(NamedTuple):
    """The share p of the plume that has passed the lid: its effective `air`, its spreads [m], and p V / u [s/m2]."""

    air: Air
    sigma_y: Array
    sigma_z: Array
    crosswind_integral: Array


def mixed_layer(hours: ScreenedHours, column: Column, top: StackTop, entrainment: Floats) -> MixedLayer:
    r"""The plume is mixed at $x_m = z_i \bar u / \bar\sigma_w$."""
    lid = hours.mixing_height
    depth = jnp.where(top.height < lid, lid - top.release, lid)
    slowness, theta = column.up_to_lid(hours)
    share, rise = penetration(top, depth, top.air.wind * GRAVITY * hours.lapse_rate / theta)
    mixed_distance = lid * slowness
    final_distance = jnp.minimum(top.final_distance, 0.8 * mixed_distance)
    return MixedLayer(
        depth=depth,
        penetration=share,
        penetrated_rise=rise,
        aloft=column.at(top.release + rise).floored(),
        final_distance=final_distance,
        final_height=jnp.minimum(top.release + top.rise(final_distance, top.air.wind, entrainment), lid),
        mixed_distance=mixed_distance,
    )


def drafts(sigma_w: Array, third_moment: Array, ratio: Floats) -> Drafts:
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
    constants: StackConstants,
    hours: ScreenedHours,
    column: Column,
    top: StackTop,
    layer: MixedLayer,
    spot: Spot,
    distance: Array,
) -> Section:
    """The plume at a `distance` [m], in two passes.

    Trial spreads choose the layer between the plume and the receptor, and its mean air gives the final spreads.
    """
    lid = hours.mixing_height
    rise = top.rise(distance, top.air.wind, constants.entrainment)
    height = top.release + rise
    own_sigma_y, own_sigma_z = top.own_spreads(rise)
    centroid = _centroid(layer, height, lid, distance)
    # This is below 1 while the centroid is in the surface layer, which is the lowest tenth.
    elevated_share = jnp.minimum(10 * centroid / lid, 1.0)
    third_moment = constants.skewness * elevated_share * hours.convective_velocity**3

    def drafts_and_sigma_z(wind: Array, sigma_w: Array) -> tuple[Drafts, Array]:
        both = drafts(sigma_w, third_moment, constants.draft_ratio)
        elevated = (0.6 + 0.4 * elevated_share) * both.sigma * distance / wind
        friction_travel = hours.friction_velocity * distance / wind
        near_ground = 0.5 * (1 - elevated_share) * friction_travel**2 / jnp.abs(hours.obukhov_length)
        return both, jnp.sqrt(elevated**2 + near_ground**2 + own_sigma_z**2)

    at_centroid = column.at(centroid).floored()
    stepped = 0.0 if layer.rounding is None else layer.rounding * _share_of_step(top, layer, lid, distance)

    def after_trial(_: int, trial: Air) -> Air:
        trial_sigma_z = drafts_and_sigma_z(at_centroid.wind, trial.sigma_w)[1].mean(axis=0)
        return _effective_air(column, centroid, trial_sigma_z, section.receptor_height(spot), lid, stepped)

    if top.trials == 1:
        air = after_trial(0, top.air)
    else:
        first = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, centroid.shape), top.air)
        air = jax.lax.fori_loop(0, top.trials, after_trial, first)
    both, sigma_z = drafts_and_sigma_z(air.wind, air.sigma_w)
    centres = height + both.mean * distance / air.wind
    lofting = _lofting(top, layer, hours, distance) if top.rises else 0.0

    def profile(z: AnyArray, lift: Floats) -> Array:
        direct_and_indirect = jnp.stack([centres + lift, lofting - centres + 2 * lid + lift], axis=1)
        by_draft = section.images(direct_and_indirect, sigma_z[:, None], z, lid + lift)
        return jnp.where(z <= lid, summed(both.weight[:, None] * by_draft), 0.0)

    direct, indirect = section.over_terrain(profile, spot) * section.undecayed(spot, distance, air.wind) / air.wind
    damping = jnp.maximum(0.7, 78 * 0.46 / jnp.maximum(top.height, 0.46)) * air.sigma_v / air.wind * distance / lid
    sigma_y = jnp.sqrt(section.lateral_spread(air, distance, damping) ** 2 + own_sigma_y**2)
    meander_weight = section.meander_weight(air, distance)
    if not top.rises:
        return Section.unpenetrated(direct, indirect, height, sigma_y, sigma_z, meander_weight)
    below_lid = 1 - layer.penetration
    penetrated = _penetrated(hours, column, top, layer, spot, distance)
    left_aloft = section.undecayed(spot, distance, jnp.where(below_lid > 0, air.wind, top.air.wind))
    meander_aloft = layer.penetration * section.meander_weight(penetrated.air, distance)
    return Section(
        direct=below_lid * direct,
        indirect=below_lid * indirect,
        penetrated=left_aloft * penetrated.crosswind_integral,
        penetration=layer.penetration + jnp.zeros_like(rise),
        height=height,
        sigma_y=sigma_y,
        sigma_z_updraft=sigma_z[0],
        sigma_z_downdraft=sigma_z[1],
        penetrated_height=top.release + layer.penetrated_rise + jnp.zeros_like(rise),
        penetrated_sigma_y=penetrated.sigma_y,
        penetrated_sigma_z=penetrated.sigma_z,
        meander_weight=below_lid * meander_weight + meander_aloft,
    )


def end_of_shallow_air(top: StackTop, layer: MixedLayer, lid: Array) -> Array:
    """The distance [m] at which the centroid of a plume that does not rise passes `SHALLOW`, or else 1 m."""
    to_go = section.SHALLOW - top.height
    to_middle = lid / 2 - top.height
    passes = (to_go * to_middle > 0) & (jnp.abs(to_go) < jnp.abs(to_middle))
    return jnp.where(passes, layer.mixed_distance * to_go / jnp.where(passes, to_middle, 1.0), 1.0)


def _share_of_step(top: StackTop, layer: MixedLayer, lid: Array, distance: Array) -> Array:
    """It rises smoothly from 0 to 1, as a low plume nears the `end_of_shallow_air`."""
    end = end_of_shallow_air(top, layer, lid)
    place = jnp.clip(1 + jnp.log(distance / end) / math.log(ROUNDING), 0.0, 1.0)
    return jnp.where((end > 1) & (top.height < section.SHALLOW), place**2 * (3 - 2 * place), 0.0)


def _effective_air(column: Column, centroid: Array, sigma_z: Array, z: AnyArray, lid: Array, stepped: Numbers) -> Air:
    """The mean air from the `centroid` towards the receptor's height `z` [m], as far as that is below the `lid`.

    If both are low, the layer is the shallow air instead, or lies a share `stepped` of the way back from it.
    """
    low, high = section.layer_towards(centroid, sigma_z, z)
    shallow = (centroid <= section.SHALLOW) & (z <= section.SHALLOW)
    low = jnp.where(shallow, LOWEST + stepped * (low - LOWEST), low)
    high = jnp.minimum(jnp.where(shallow, section.SHALLOW + stepped * (high - section.SHALLOW), high), lid)
    has_depth = high > low
    return column.mean(jnp.where(has_depth, low, lid), jnp.where(has_depth, high, lid)).floored()


def _centroid(layer: MixedLayer, height: Array, lid: Array, distance: Array) -> Array:
    """Where the weather is sampled [m]: with the rising plume at first, and then moving to the layer's middle."""
    share = jnp.minimum((distance - layer.final_distance) / (layer.mixed_distance - layer.final_distance), 1.0)
    return jnp.where(share < 0, jnp.minimum(height, lid), (1 - share) * layer.final_height + share * lid / 2)


def _lofting(top: StackTop, layer: MixedLayer, hours: ScreenedHours, distance: Array) -> Array:
    r"""The extra rise [m] that delays the indirect source at the lid, $t \sqrt{2 F_b z_i / 1.4 u \rho^2}$."""
    time = distance / top.air.wind
    radius_squared = (0.4 * layer.depth) ** 2 + 0.1 * 2.3**1.5 / 4 * (hours.convective_velocity * time) ** 2
    return time * jnp.sqrt(2 * top.buoyancy * hours.mixing_height / (1.4 * top.air.wind)) * power(radius_squared, -0.5)


def _penetrated(
    hours: ScreenedHours, column: Column, top: StackTop, layer: MixedLayer, spot: Spot, distance: Array
) -> _Penetrated:
    """The penetrated source at a `distance` [m]. Only the spread that places its own lid feels the stratification."""
    height = top.release + layer.penetrated_rise
    buoyant = buoyant_spread(layer.penetration * layer.penetrated_rise)

    def sigma_z_in(air: Air, height: Array, frequency: Floats = 0.0) -> Array:
        return jnp.sqrt(section.elevated_sigma_z(air, distance, height, frequency) ** 2 + buoyant**2)

    low, high = section.layer_towards(height, sigma_z_in(layer.aloft, height), section.receptor_height(spot))
    air = column.mean(low, high).floored()
    stratified = sigma_z_in(layer.aloft, jnp.maximum(top.height, height), jnp.sqrt(layer.aloft.frequency_squared))
    lid = jnp.maximum(hours.mixing_height, height + section.EDGE * stratified)
    sigma_z = sigma_z_in(air, height)
    sigma_y = jnp.sqrt(section.elevated_sigma_y(air, distance, height, hours.mechanical_height) ** 2 + buoyant**2)
    profile = section.trapped(height + 0 * lid, sigma_z, lid, spot)
    return _Penetrated(air, sigma_y, sigma_z, layer.penetration * profile / air.wind)
