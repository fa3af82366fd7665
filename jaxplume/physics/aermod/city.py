"""A city at night and in the early morning, when its own heat keeps up a mixed layer."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.column import Column, table_of
from jaxplume.physics.aermod.hours import CityHours, ScreenedHours
from jaxplume.physics.aermod.profiles import GRAVITY, profiles, urban_profiles
from jaxplume.physics.surface_layer import KARMAN
from jaxplume.runtime.pytree import Floats

_REFERENCE_POPULATION = 2e6
"""A city of so many people has a mixed layer of 400 m at night."""


class UrbanScales(NamedTuple):
    """The scales of the air over a city. They are the rural ones in the hours that are not `urban`.

    Attributes:
        depth, convective_velocity: The depth of the city's own mixed layer [m], and its w* [m/s].
    """

    urban: Array
    depth: Array
    convective_velocity: Array
    friction_velocity: Array
    obukhov_length: Array
    lid: Array


def urban_scales(hours: ScreenedHours, population: Floats, roughness: Floats) -> UrbanScales:
    r"""A `population` of 0 is open country. The city's `roughness` is in metres.

    A city of n people has a mixed layer $z_{iu} = 400 (n / 2 \cdot 10^6)^{1/4}$, driven by the buoyancy flux
    $B = 0.36 (1 + 0.1 \ln(n / 2 \cdot 10^6)) g u_* / T$. That raises $u_*$ and $|L|$.
    """
    size = jnp.where(population > 0, population, _REFERENCE_POPULATION) / _REFERENCE_POPULATION
    depth = 400 * size**0.25
    heating = 0.36 * jnp.maximum(1 + 0.1 * jnp.log(size), 1e-6)
    buoyancy = heating * GRAVITY * hours.friction_velocity / hours.temperature
    w_star = jnp.cbrt(buoyancy * depth)
    lid = jnp.maximum(depth, hours.mechanical_height)
    urban = (population > 0) & (hours.stable | (hours.convective_height <= depth))

    # This u* gives as much mechanical sigma_w, at 7 roughness lengths, as the city's convection gives there.
    matched_at = 7 * jnp.maximum(roughness, hours.roughness)
    matching_u_star = math.sqrt(1.6) / 1.3 * w_star * jnp.cbrt(matched_at / depth)
    matching_u_star /= jnp.sqrt(jnp.maximum(1 - matched_at / lid, 1e-6))
    u_star = jnp.where(urban, jnp.maximum(hours.friction_velocity, matching_u_star), hours.friction_velocity)
    length = jnp.sign(hours.obukhov_length) * u_star**3 / (KARMAN * buoyancy)
    return UrbanScales(
        urban=urban,
        depth=depth,
        convective_velocity=jnp.where(urban, w_star, 0.0),
        friction_velocity=u_star,
        obukhov_length=jnp.where(urban, jnp.maximum(length, hours.obukhov_length), hours.obukhov_length),
        lid=jnp.where(urban, lid, hours.mixing_height),
    )


def in_city(
    hours: ScreenedHours, population: Floats, roughness: Floats, for_terrain: bool
) -> tuple[ScreenedHours, Array]:
    """The `hours` of a stack, a volume or an area in this city, and its `profile_table`. The wind stays rural."""
    scales = urban_scales(hours, population, roughness)
    rural = profiles(hours)
    urban = urban_profiles(hours, rural, scales.convective_velocity, scales.depth)
    column = Column.of(table_of(rural), hours, None)._replace(warming=0.0)
    city = CityHours(scales.urban, scales.lid, *column.up_to_lid(hours))
    hours = hours.replace(friction_velocity=scales.friction_velocity, obukhov_length=scales.obukhov_length, city=city)
    return hours, table_of(jnp.where(scales.urban, urban, rural), for_terrain)
