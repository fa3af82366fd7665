"""AERMOD's concentration from a stack: a coherent plume, and a random one that spreads in all directions."""

import math
from dataclasses import KW_ONLY
from operator import itemgetter
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod import hours as screening
from jaxplume.physics.aermod.convective import MixedLayer, convective_section, mixed_layer
from jaxplume.physics.aermod.hours import Hours
from jaxplume.physics.aermod.profiles import DRY_LAPSE_RATE, Column, profile_table
from jaxplume.physics.aermod.roads import AermodRoads
from jaxplume.physics.aermod.section import Section
from jaxplume.physics.aermod.source import StackTop, stack_top
from jaxplume.physics.aermod.stable import FinalRise, final_rise, stable_section
from jaxplume.physics.coupling import gaussian
from jaxplume.physics.model import PointModel, Spot
from jaxplume.physics.plume import MIN_DISTANCE, held_radius, wind_frame
from jaxplume.physics.site import EXITS, OBSTACLES
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Numbers, Pytree

STACK_FIELDS = EXITS
ROAD_CONSTANTS = ("a", "b_s", "b_u", "c", "d_s", "d_u")
STACK_CONSTANTS = ("entrainment", "skewness", "draft_ratio")


class StackHours(NamedTuple):
    """One stack in each hour: all that does not depend on the receptor. `mixed` says which model applies."""

    hours: Hours
    top: StackTop
    layer: MixedLayer
    final: FinalRise
    mixed: Array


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
    """Roads and stacks as AERMOD 24142 computes them by default. It is no regulatory AERMOD.

    Attributes:
        entrainment: The coefficient of entrainment in the buoyant rise.
        skewness: The third moment of the vertical velocity, over w* cubed.
        draft_ratio: The spread of updrafts, and of downdrafts, over their mean speed.
        a, b_s, b_u, c, d_s, d_u: The constants of the roads' spreads, as in `NearSurface`.
    """

    entrainment: Numbers = 0.6
    skewness: Numbers = 0.125
    draft_ratio: Numbers = 2.0
    _: KW_ONLY
    a: Numbers = 0.7
    b_s: Numbers = 1.5
    b_u: Numbers = 1.0
    c: Numbers = 1.4
    d_s: Numbers = 1.5
    d_u: Numbers = 2.5

    uses = (*STACK_FIELDS, *OBSTACLES, "hill_height", *screening.NEEDED, "adjusted_friction_velocity")

    def for_sources(self, roads: bool, points: bool) -> Self:
        """Roads have six constants, and stacks three."""
        kinds = (ROAD_CONSTANTS, roads), (STACK_CONSTANTS, points)
        usual = {name: getattr(type(self), name) if used else None for names, used in kinds for name in names}
        return self.replace(**{name: own for name, own in usual.items() if own is None or getattr(self, name) is None})

    def for_roads(self, population: Numbers = 0.0, roughness: Numbers = 1.0) -> AermodRoads:
        """As a family of spreads, in a city with this `population` and `roughness` [m]."""
        constants = {name: getattr(self, name) for name in ROAD_CONSTANTS}
        return AermodRoads(**constants, population=population, city_roughness=roughness)

    def needs(self, met: Weather) -> tuple[str, ...]:
        """The stack's exit, and the fields of an AERMET file."""
        return (*STACK_FIELDS, *screening.NEEDED)

    def requirements(self, met: Weather) -> dict[str, Numbers]:
        """AERMOD's own screening."""
        return screening.requirements(met)

    def air(self, met: Weather) -> Hours:
        """Within AERMOD's limits."""
        return screening.limited_hours(met, self.usable(met))

    def unit_concentration(self, air: Hours, spot: Spot) -> Array:
        """The sum of the three sources."""
        plume = self.plume(air, spot)
        return plume.direct + plume.indirect + plume.penetrated

    def plume(self, air: Hours, spot: Spot) -> StackPlume:
        """Per unit emission [s/m3]."""
        column = column_of(
            profile_table(air, spot.terrain is not None),
            jnp.arange(len(air.bearing), dtype=jnp.int32),
            air,
            spot.elevation,
        )
        x, y = wind_frame(air.bearing, spot.east, spot.north)
        both = self.section(
            self.stack_hours(air, column, spot),
            column,
            spot,
            jnp.stack([jnp.maximum(x, MIN_DISTANCE), held_radius(x, y)]),
        )
        along, around = (jax.tree.map(itemgetter(index), both) for index in (0, 1))
        parts = [
            blend(getattr(along, name), getattr(along, sigma), getattr(around, name), around.meander_weight, x, y)
            for name, sigma in (("direct", "sigma_y"), ("indirect", "sigma_y"), ("penetrated", "penetrated_sigma_y"))
        ]
        return StackPlume(parts[0], parts[1], parts[2], along)

    def stack_hours(self, hours: Hours, column: Column, spot: Spot) -> StackHours:
        """For the stack of `spot`."""
        top = stack_top(column, spot)
        layer = mixed_layer(hours, column, top, self.entrainment)
        final = final_rise(hours, column, top, self.entrainment)
        return StackHours(hours, top, layer, final, ~hours.stable & (spot.height < hours.mixing_height))

    def section(
        self,
        stack: StackHours,
        column: Column,
        spot: Spot,
        distance: Array,
        regime: Literal["mixed", "stable", "any"] = "any",
    ) -> Section:
        """At a `distance` of 1 m or more. A known `regime` spares computing the other."""
        sections = []
        if regime != "stable":
            sections.append(convective_section(self, stack.hours, column, stack.top, stack.layer, spot, distance))
        if regime != "mixed":
            sections.append(stable_section(self, stack.hours, column, stack.top, stack.final, spot, distance))
        return jax.tree.map(lambda *both: jnp.where(stack.mixed, *both), *sections) if regime == "any" else sections[0]


def column_of(table: Array, hour: Array, hours: Hours, elevation: Numbers) -> Column:
    """The profiles above a source. Its `elevation` [m] stands for the weather station's, if that is not known."""
    elevation = elevation if hours.station_elevation is None else hours.station_elevation
    return Column(table, hour, 0.0 if elevation is None else DRY_LAPSE_RATE * elevation)


def blend(along: Array, sigma_y: Array, around: Array, weight: Array, x: Array, y: Array) -> Array:
    r"""$(1 - F) G(y; \sigma_y) V(x)/u + F V(r) / 2 \pi r u$ [s/m3]. Each term is 0 within 1 m."""
    coherent = jnp.where(x >= MIN_DISTANCE, along * gaussian(y, sigma_y), 0.0)
    random = jnp.where(x**2 + y**2 >= MIN_DISTANCE**2, around / (2 * math.pi * held_radius(x, y)), 0.0)
    return (1 - weight) * coherent + weight * random


MODELS = {"aermod": Aermod}
