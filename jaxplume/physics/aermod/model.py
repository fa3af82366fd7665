"""AERMOD's concentration from a stack or a volume: a coherent plume, and a random one in all directions."""

import math
from dataclasses import KW_ONLY
from operator import itemgetter
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod import hours as screening
from jaxplume.physics.aermod import profiles
from jaxplume.physics.aermod.city import in_city
from jaxplume.physics.aermod.column import Column, profile_table
from jaxplume.physics.aermod.convective import (
    MixedLayer,
    StackConstants,
    convective_section,
    end_of_shallow_air,
    mixed_layer,
)
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.roads import AermodRoads
from jaxplume.physics.aermod.section import EDGE, Section, receptor_height
from jaxplume.physics.aermod.source import StackTop, top_of
from jaxplume.physics.aermod.stable import FinalRise, final_rise, lid_distance, stable_section
from jaxplume.physics.coupling import gaussian
from jaxplume.physics.model import PointModel, Spot
from jaxplume.physics.plume import MIN_DISTANCE, held_radius, wind_frame
from jaxplume.physics.site import EXITS, OBSTACLES
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import AnyArray, Floats, Mask, Numbers, Pytree

STACK_FIELDS = EXITS
ROAD_CONSTANTS = ("a", "b_s", "b_u", "c", "d_s", "d_u")
STACK_CONSTANTS = StackConstants._fields


class StackHours(NamedTuple):
    """One stack, volume or area in each hour: all that does not depend on the receptor.

    Attributes:
        mixed: Whether it lies in a mixed layer.
        bearing: Where the wind that carries its plume blows from [radians].
    """

    hours: ScreenedHours
    top: StackTop
    layer: MixedLayer
    final: FinalRise
    mixed: Array
    bearing: Array

    def with_step_rounded(self, rounding: Numbers) -> "StackHours":
        """A copy with this `rounding` of its `MixedLayer`."""
        return self._replace(layer=self.layer._replace(rounding=rounding))


class StackPlume(Pytree):
    """A stack's plume at a receptor.

    Attributes:
        direct, indirect, penetrated: The three sources' parts of the concentration.
        section: The plume at the receptor's downwind distance, or at 1 m if it is upwind: its `height`, its
            spreads and its `penetration`.
    """

    direct: Array
    indirect: Array
    penetrated: Array
    section: Section


class Aermod(PointModel):
    """Roads, stacks, volumes and areas as AERMOD 24142 computes them by default. It is no regulatory AERMOD.

    Attributes:
        entrainment: The coefficient of entrainment in the buoyant rise.
        skewness: The third moment of the vertical velocity, over w* cubed.
        draft_ratio: The spread of updrafts, and of downdrafts, over their mean speed.
        a, b_s, b_u, c, d_s, d_u: The constants of the roads' spreads, as in `NearSurface`.
    """

    entrainment: Floats = 0.6
    skewness: Floats = 0.125
    draft_ratio: Floats = 2.0
    _: KW_ONLY
    a: Floats = 0.7
    b_s: Floats = 1.5
    b_u: Floats = 1.0
    c: Floats = 1.4
    d_s: Floats = 1.5
    d_u: Floats = 2.5

    uses = (
        *(*STACK_FIELDS, *OBSTACLES, "sigma_y0", "decay_rate", "hill_height"),
        *(*screening.NEEDED, "adjusted_friction_velocity"),
    )

    takes_roads = True
    takes_mixed_sources = True
    ceiling = profiles.TOP

    def for_sources(self, roads: bool, points: bool) -> Self:
        """Roads have six constants, and stacks three. One that is needed but None gets its default."""
        changes: dict[str, float | None] = {}
        for names, used in ((ROAD_CONSTANTS, roads), (STACK_CONSTANTS, points)):
            for name in names:
                if not used:
                    changes[name] = None
                elif getattr(self, name) is None:
                    changes[name] = getattr(type(self), name)
        return self.replace(**changes)

    def for_roads(self, population: Floats = 0.0, roughness: Floats = 1.0) -> AermodRoads:
        """This model as a family of spreads, in a city with this `population` and `roughness` [m]."""
        constants = {name: getattr(self, name) for name in ROAD_CONSTANTS}
        return AermodRoads(**constants, population=population, city_roughness=roughness)

    def needs(self, met: Weather) -> tuple[str, ...]:
        """A stack's exit, and the fields of an AERMET file."""
        return (*STACK_FIELDS, *screening.NEEDED)

    def requirements(self, met: Weather) -> dict[str, Mask]:
        """AERMOD's own screening."""
        return screening.requirements(met)

    def air(self, met: Weather) -> ScreenedHours:
        """The weather within AERMOD's limits."""
        return screening.limited_hours(met, self.usable(met))

    def unit_concentration(self, air: ScreenedHours, spot: Spot) -> Array:
        """C/Q [s/m3], which is the sum of the direct, the indirect and the penetrated source."""
        plume = self.plume(air, spot)
        return plume.direct + plume.indirect + plume.penetrated

    def details(self, air: ScreenedHours, spot: Spot, emission: Array) -> dict[str, Array]:
        """The plume's section, with the concentrations of its three sources."""
        plume = self.plume(air, spot)
        found = plume.section.leaves()
        del found["meander_weight"]
        return found | {name: emission * getattr(plume, name) for name in ("direct", "indirect", "penetrated")}

    def plume(self, air: ScreenedHours, spot: Spot) -> StackPlume:
        """The plume of a unit emission, with concentrations in s/m3. All spots lie in one city, if in any."""
        if spot.diameter is None and spot.sigma_y0 is None:
            raise ValueError("Aermod needs the exit of a stack, or the sigma_y0 of a volume.")
        hours, table = surroundings(air, spot)
        column = Column.of(table, hours, spot.elevation)
        stack = self.stack_hours(hours, column, spot)
        x, y = wind_frame(stack.bearing, spot.east, spot.north)
        distances = jnp.stack([jnp.maximum(x, MIN_DISTANCE), held_radius(x, y)])
        both = self.section(stack, column, spot, distances)
        along = jax.tree.map(itemgetter(0), both)
        around = jax.tree.map(itemgetter(1), both)
        weight = around.meander_weight
        counts = outside_volume(spot)
        return StackPlume(
            direct=blend(along.direct, along.sigma_y, around.direct, weight, x, y) * counts,
            indirect=blend(along.indirect, along.sigma_y, around.indirect, weight, x, y) * counts,
            penetrated=blend(along.penetrated, along.penetrated_sigma_y, around.penetrated, weight, x, y),
            section=along,
        )

    def stack_hours(self, hours: ScreenedHours, column: Column, spot: Spot) -> StackHours:
        """What all receptors of the source of `spot` share, in the `hours` of its `surroundings`.

        Its bearing is that halfway up its final rise, and at most that at 4,000 m.
        """
        top = top_of(column, spot)
        layer = mixed_layer(hours, column, top, self.entrainment)
        final = final_rise(hours, column, top, self.entrainment)
        mixed = ~hours.stable & (spot.height < hours.mixing_height)
        rise = jnp.where(mixed, top.rise(top.final_distance, top.air.wind, self.entrainment), final.rise)
        bearing = profiles.bearing_at(hours, jnp.minimum(top.height + rise / 2, 4000.0))
        return StackHours(hours.replace(mast=None), top, layer, final, mixed, bearing)

    def jumps(self, stack: StackHours, spot: Spot) -> Array:
        """The distances [m] at which the section of a volume or an area may jump, along a new first axis.

        Over terrain a receptor has two heights, and a stable plume's lid passes each at a distance of its own.
        """
        heights: list[AnyArray] = [spot.z] if spot.terrain is None else [spot.z, receptor_height(spot)]
        z = jnp.stack([height + jnp.zeros_like(stack.top.height) for height in heights])
        in_mixed_layer = end_of_shallow_air(stack.top, stack.layer, stack.hours.mixing_height)
        return jnp.where(stack.mixed, in_mixed_layer, lid_distance(stack.hours, stack.top, z))

    def section(
        self,
        stack: StackHours,
        column: Column,
        spot: Spot,
        distance: Array,
        regime: Literal["mixed", "stable", "any"] = "any",
    ) -> Section:
        """The plume at a `distance` of 1 m or more. A known `regime` spares computing the other."""
        if regime == "mixed":
            constants = StackConstants(self.entrainment, self.skewness, self.draft_ratio)
            return convective_section(constants, stack.hours, column, stack.top, stack.layer, spot, distance)
        if regime == "stable":
            return stable_section(self.entrainment, stack.hours, column, stack.top, stack.final, spot, distance)
        mixed = self.section(stack, column, spot, distance, "mixed")
        stable = self.section(stack, column, spot, distance, "stable")
        return jax.tree.map(lambda *both: jnp.where(stack.mixed, *both), mixed, stable)


def outside_volume(spot: Spot) -> Mask:
    """Whether the receptor is beyond the `excluded_radius`, if the source is a volume."""
    if spot.diameter is not None or spot.sigma_y0 is None:
        return True
    return spot.east**2 + spot.north**2 >= excluded_radius(spot.sigma_y0) ** 2


def excluded_radius(sigma_y0: AnyArray) -> AnyArray:
    r"""A volume gives nothing within $2.15 \sigma_{y0} + 0.99$ m of its middle, at any height."""
    return EDGE * sigma_y0 + 0.99


def surroundings(hours: ScreenedHours, spot: Spot) -> tuple[ScreenedHours, Array]:
    """The `hours` and their `profile_table` in the city of the first spot."""
    on_terrain = spot.terrain is not None
    if spot.urban_population is None:
        return hours, profile_table(hours, on_terrain)
    roughness = 1.0 if spot.urban_roughness is None else jnp.ravel(spot.urban_roughness)[0]
    return in_city(hours, jnp.ravel(spot.urban_population)[0], roughness, on_terrain)


def blend(along: Array, sigma_y: Array, around: Array, weight: Floats, x: Array, y: Array) -> Array:
    r"""The coherent and the random plume together [s/m3], $(1 - F) G(y; \sigma_y) V(x)/u + F V(r) / 2 \pi r u$.

    V/u is given `along` the wind and `around` the stack [s/m2], and F is the `weight`. Each term is 0 within 1 m.
    """
    coherent = jnp.where(x >= MIN_DISTANCE, along * gaussian(y, sigma_y), 0.0)
    random = jnp.where(x**2 + y**2 >= MIN_DISTANCE**2, around / (2 * math.pi * held_radius(x, y)), 0.0)
    return (1 - weight) * coherent + weight * random


MODELS = {"aermod": Aermod}
