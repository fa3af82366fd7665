"""What all receptors of a link share in an hour: its plumes, with a table of the wind for each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.integrate.wind_table import WindSeries, WindTable, wind_series, wind_table
from jaxplume.physics.aermod.column import profile_table
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.obstacles import (
    WAKE,
    Barriers,
    Cutting,
    Shelter,
)
from jaxplume.physics.aermod.profiles import HEIGHTS
from jaxplume.physics.aermod.road_air import RoadAir, road_air
from jaxplume.physics.aermod.roads import AermodRoads
from jaxplume.physics.coupling import PlumeState, Release, solve_state
from jaxplume.physics.plume import wind_frame
from jaxplume.runtime.loops import row_of


class ReceptorGround(NamedTuple):
    """The heights of a receptor's `ground` and of its `hill` above a link's base [m]."""

    ground: Array
    hill: Array


class ObstructedLink(NamedTuple):
    """What the plumes of a link depend on.

    Attributes:
        east, north: The link's direction, a unit vector.
        height, sigma_z0: The mean height of its release, and the initial vertical spread [m].
        population, city_roughness: Those of its city [m].
        elevation: The height of its base above sea level [m].
    """

    east: Array
    north: Array
    height: Array
    sigma_z0: Array
    population: Array
    city_roughness: Array
    elevation: Array
    cutting: Cutting
    barriers: Barriers | None

    @property
    def initial_spread(self) -> Array:
        """The initial vertical spread together with that of any cutting [m]."""
        return jnp.sqrt(self.sigma_z0**2 + self.cutting.spread**2 + 1e-12)


class LinkPlumes(NamedTuple):
    """One link in some hours: all that its receptors share.

    Attributes:
        open_air: The weather without any barrier.
        cos, sin: Those of the wind's angle to the link, as in `InWind`.
        top_wind: The wind at the top of a downwind barrier [m/s].
        shift: How far a cutting moves the link to its right [m].
        airs, tables: The weather and the table of each plume. There is one plume, or the five of `Shelter.plumes`.
            A sloping link has no tables.
        profiles: For terrain, the table of AERMOD's own profiles, and the one with the road's wind.
    """

    model: AermodRoads
    link: ObstructedLink
    hours: ScreenedHours
    open_air: RoadAir
    cos: Array
    sin: Array
    top_wind: Array
    shift: Array
    shelter: Shelter | None
    airs: RoadAir
    tables: WindTable | WindSeries | None
    profiles: tuple[Array, Array] | None

    @classmethod
    def of(
        cls,
        model: AermodRoads,
        hours: ScreenedHours,
        link: ObstructedLink,
        sloping: bool,
        on_terrain: bool,
        reach: float,
    ) -> "LinkPlumes":
        """The plumes of the `link` in these `hours`. With a `reach` [m] above 0, their winds are series up to it."""
        air = road_air(hours, link.population, link.city_roughness)
        cos, sin = wind_frame(air.bearing, link.east, link.north)
        zero = 0 * air.lid
        if link.barriers is None:
            shelter = None
            top_wind = zero
            release = Release(link.height + zero, link.initial_spread + zero)
            airs, releases = jax.tree.map(lambda leaf: leaf[None], (air, release))
        else:
            shelter = Shelter.of(link.barriers, cos, sin)
            airs, releases = shelter.plumes(model, air, link.height, link.sigma_z0, link.cutting.spread)
            top_wind = row_of(airs, WAKE).wind(shelter.downwind)
        tables = None if sloping else _wind_tables(model, airs, releases, reach)
        profiles = None
        if on_terrain:
            road_wind = air.wind(jnp.asarray(HEIGHTS, zero.dtype)[:, None])
            profiles = profile_table(hours), profile_table(hours, for_terrain=True, wind=road_wind)
        return cls(
            model, link, hours, air, cos, sin, top_wind, link.cutting.shift(sin), shelter, airs, tables, profiles
        )

    def state(self, plume: int, height: Array, distance: Array) -> PlumeState:
        """The state of one `plume` at a `distance` [m]. Only a sloping link needs each node's `height` [m]."""
        air = row_of(self.airs, plume)
        if self.tables is None:
            return solve_state(self.model, air, Release(height, self.link.initial_spread), distance)
        return row_of(self.tables, plume).state_at(self.model, air, distance)


def _wind_tables(model: AermodRoads, airs: RoadAir, releases: Release, reach: float) -> WindTable | WindSeries:
    """One for each plume. The `airs` and `releases` have the axes (plume, hour), and are solved as one row."""
    hours = airs.lid.shape[1]
    air, release = jax.tree.map(jnp.ravel, (airs, releases))
    flat = wind_series(model, air, release, reach) if reach else wind_table(model, air, release)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, hours), -2, 0), flat)
