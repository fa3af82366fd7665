"""The integral along one of AERMOD's links that has barriers, a cutting or terrain.

The integrand jumps where the plume starts, where its lid passes the receptor, and at a downwind barrier. So each
stretch between those places has its own nodes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.quadrature import (
    FIRST_METRE_NODES,
    PLUME_NODES,
    InWind,
    Nodes,
    Piece,
    WidthOf,
    gauss_legendre,
    joined_nodes,
    lid_distance,
    meander_nodes,
    nodes_at,
    plume_beyond,
    plume_in_first_metre,
    rounded,
    stacked,
)
from jaxplume.integrate.wind_table import WindTable, wind_table
from jaxplume.physics.aermod.column import Column, profile_table
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.obstacles import (
    MEANDER_BEFORE,
    MEANDER_IN_WAKE,
    MEANDER_UPWIND,
    PLUME,
    WAKE,
    Barriers,
    Cutting,
    Shelter,
)
from jaxplume.physics.aermod.profiles import HEIGHTS
from jaxplume.physics.aermod.road_air import RoadAir, road_air
from jaxplume.physics.aermod.roads import AermodRoads
from jaxplume.physics.aermod.section import EDGE
from jaxplume.physics.aermod.stable import vertical_spread
from jaxplume.physics.aermod.streamline import dividing_height, share_above
from jaxplume.physics.coupling import PlumeState, Release, floor_distance, gaussian, solve_state
from jaxplume.physics.plume import MIN_DISTANCE, PLUME_START, held_distance, held_radius, wind_frame
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import AnyArray, Floats

_FEW_PLUME_NODES = 8
"""A link that looks short has so many nodes in each stretch of the plume."""

_FEW_MEANDER_NODES = 3
"""A link that looks short has so many nodes in each panel of meander."""

_ENDLESS = 1e9
"""No part of a link lies so far upwind or downwind [m]."""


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
        shift: How far a cutting moves the link to its right [m].
        airs, tables: The weather and the table of each plume. There is one plume, or the five of `Shelter.plumes`.
            A sloping link has no tables.
        profiles: For terrain, the table of AERMOD's own profiles, and the one with the road's wind.
    """

    model: AermodRoads
    link: ObstructedLink
    hours: ScreenedHours
    open_air: RoadAir
    shift: Array
    shelter: Shelter | None
    airs: RoadAir
    tables: WindTable | None
    profiles: tuple[Array, Array] | None

    @classmethod
    def of(
        cls, model: AermodRoads, hours: ScreenedHours, link: ObstructedLink, sloping: bool, on_terrain: bool
    ) -> "LinkPlumes":
        """The plumes of the `link` in these `hours`."""
        air = road_air(hours, link.population, link.city_roughness)
        cos, sin = wind_frame(air.bearing, link.east, link.north)
        zero = 0 * air.lid
        if link.barriers is None:
            shelter = None
            release = Release(link.height + zero, link.initial_spread + zero)
            airs, releases = jax.tree.map(lambda leaf: leaf[None], (air, release))
        else:
            shelter = Shelter.of(link.barriers, cos, sin)
            airs, releases = shelter.plumes(model, air, link.height, link.sigma_z0, link.cutting.spread)
        tables = None if sloping else _wind_tables(model, airs, releases)
        profiles = None
        if on_terrain:
            road_wind = air.wind(jnp.asarray(HEIGHTS, zero.dtype)[:, None])
            profiles = profile_table(hours), profile_table(hours, for_terrain=True, wind=road_wind)
        return cls(model, link, hours, air, link.cutting.shift(sin), shelter, airs, tables, profiles)

    def state(self, plume: int, height: Array, distance: Array) -> PlumeState:
        """The state of one `plume` at a `distance` [m]. Only a sloping link needs each node's `height` [m]."""
        air = row_of(self.airs, plume)
        if self.tables is None:
            return solve_state(self.model, air, Release(height, self.link.initial_spread), distance)
        return row_of(self.tables, plume).state_at(self.model, air, distance)


def link_integral(plumes: LinkPlumes, piece: Piece, terrain: ReceptorGround | None, short: bool) -> Array:
    """C/q [s/m2], with the axes (pair, hour). If the link looks `short` from these receptors, few nodes will do."""
    piece, terrain = jax.tree.map(lambda leaf: leaf[:, None], (piece, terrain))
    line = _moved(InWind.of(piece, plumes.open_air.bearing), right=plumes.shift)
    rules = _NodeRules(plumes, line, short)
    if plumes.shelter is None:
        return _without_barriers(rules, terrain)
    return _with_barriers(rules, plumes.shelter)


class _NodeRules(NamedTuple):
    """Places the nodes along a `line`, or along a part of it."""

    plumes: LinkPlumes
    line: InWind
    short: bool

    def first_metre(self, part: InWind, plume: int) -> Nodes:
        """The nodes of a `plume` within its first metre."""
        return plume_in_first_metre(part, self._width_of(plume), 1 if self.short else FIRST_METRE_NODES)

    def beyond(self, part: InWind, plume: int, start: Floats = MIN_DISTANCE) -> Nodes:
        """The nodes of a `plume` from the distance `start` [m] on."""
        return plume_beyond(part, self._width_of(plume), start, _FEW_PLUME_NODES if self.short else PLUME_NODES)

    def meander(self, *jumps: Array) -> Nodes:
        """The nodes of meander, with panels that end at two `jumps`, which are positions along the line [m]."""
        plumes = self.plumes
        piece = self.line.piece
        if self.short:
            edges = stacked([piece.start, jnp.minimum(*jumps), jnp.maximum(*jumps), piece.end])
            return nodes_at(self.line, *gauss_legendre(_FEW_MEANDER_NODES, edges[:-1], edges[1:]))
        if plumes.tables is None:
            release = Release(piece.height, piece.sigma_z0)
            kink = floor_distance(*jax.lax.stop_gradient((plumes.model, plumes.open_air, release)))
        else:
            kink = plumes.tables.floor_distance[PLUME if plumes.shelter is None else MEANDER_BEFORE]
        return meander_nodes(self.line, rounded(kink, 128), crossings=jumps)

    def visible_from(self, z: AnyArray) -> Floats:
        """The distance [m] from which the plume's lid lies above the height `z` [m]."""
        plumes = self.plumes
        air = row_of(plumes.airs, PLUME)

        def for_height(height: AnyArray) -> Array:
            centre = None if plumes.shelter is None else plumes.shelter.lifted(height)
            return plumes.model.lid_distance(air, Release(height, plumes.link.initial_spread), z, centre)

        return lid_distance(self.line, for_height)

    def _width_of(self, plume: int) -> WidthOf:
        def width(height: Array, distance: Array) -> Array:
            return rounded(jax.lax.stop_gradient(self.plumes).state(plume, height, distance).sigma_y, 8)

        return width


def _without_barriers(rules: _NodeRules, terrain: ReceptorGround | None) -> Array:
    """Over terrain, the receptor has two heights, and the lid passes each of them at a distance of its own."""
    line = rules.line
    z = line.piece.z
    stretches = [rules.first_metre(line, PLUME)]
    if terrain is None:
        both_visible = rules.visible_from(z)
    else:
        lower_visible = rules.visible_from(z + jnp.minimum(terrain.ground, 0.0))
        both_visible = rules.visible_from(z + jnp.maximum(terrain.ground, 0.0))
        stretches.append(rules.beyond(_between(line, -_ENDLESS, both_visible), PLUME, lower_visible))
    stretches.append(rules.beyond(line, PLUME, both_visible))
    # Over terrain, meander jumps at x = 0, and follows the plume's depth at |x|, which changes fastest there.
    meander = rules.meander(line.crossing(0.0), line.crossing(-3.0))
    return _sum_over_ground(rules.plumes, line, joined_nodes(*stretches), meander, terrain)


def _sum_over_ground(
    plumes: LinkPlumes, line: InWind, plume: Nodes, meander: Nodes, terrain: ReceptorGround | None
) -> Array:
    r"""$C = (1 + \varphi) K(z + \Delta) / 2 + (1 - \varphi) K(z) / 2$ [s/m2], where K is the value on flat ground.

    The receptor's ground is $\Delta$ above the link's base. For a receptor below the base, plume and lid are raised.
    """
    z = line.piece.z
    nodes = joined_nodes(plume, meander)
    of_plume = slice(len(plume.x))
    of_meander = slice(len(plume.x), None)
    radius = held_radius(nodes.x, nodes.y)
    # One call gives all states, which is far less to compile.
    heights = jnp.concatenate([plume.height, nodes.height])
    states = plumes.state(PLUME, heights, jnp.concatenate([held_distance(plume.x), radius]))
    coherent = row_of(states, slice(len(plume.x)))
    at_radius = row_of(states, slice(len(plume.x), None))
    random = row_of(at_radius, of_meander)
    coherent_integral = coherent.plume_integral(z)
    random_integral = random.crosswind_integral(z)
    if terrain is not None:
        following = _share_above_streamline(plumes, nodes, at_radius, terrain) / 2
        lift = jnp.maximum(-z - terrain.ground, 0.0)
        raised = coherent.replace(height=coherent.height + lift, lid=coherent.lid + lift)
        coherent_level = raised.plume_integral(z + terrain.ground)
        random_level = random.crosswind_integral(z + terrain.ground)
        coherent_integral = following[of_plume] * coherent_integral + (1 - following[of_plume]) * coherent_level
        random_integral = following[of_meander] * random_integral + (1 - following[of_meander]) * random_level
    coherent_share = 1 - at_radius.meander_weight[of_plume]
    meander_terms = meander.weight * random.meander_weight * random_integral / (2 * np.pi * radius[of_meander])
    return _plume_sum(plume, line, coherent, coherent_share * coherent_integral) + meander_terms.sum(axis=0)


def _share_above_streamline(plumes: LinkPlumes, nodes: Nodes, at_radius: PlumeState, terrain: ReceptorGround) -> Array:
    """The share of each node's plume above the dividing streamline. Its depth is that at |x|, in the wind at R."""
    assert plumes.profiles is not None
    air = plumes.open_air
    link = plumes.link
    rural, with_road_wind = (Column.of(table, plumes.hours, link.elevation) for table in plumes.profiles)
    height = nodes.height if plumes.tables is None else link.height
    summit = jnp.minimum(terrain.hill, terrain.ground + height)
    dividing = jnp.where(air.stable & (summit > 0), dividing_height(with_road_wind, summit), 0.0)
    distance = jnp.maximum(jnp.abs(nodes.x), 1e-6)
    growth = plumes.model.vertical_spread(distance, at_radius.wind, air)
    sigma_z = jnp.sqrt(growth**2 + link.sigma_z0**2 + link.cutting.spread**2)
    hours = plumes.hours.replace(
        friction_velocity=air.friction_velocity, obukhov_length=air.obukhov_length, mechanical_height=air.lid
    )
    stack_spread = vertical_spread(hours, rural.at(height + 0 * air.lid).floored(), distance, height, height)
    raised_lid = jnp.maximum(air.lid, height + EDGE * jnp.sqrt(sigma_z**2 + stack_spread**2))
    return share_above(dividing, height, sigma_z, jnp.where(nodes.x > 0, raised_lid, air.lid))


def _with_barriers(rules: _NodeRules, shelter: Shelter) -> Array:
    """The sum of the plume before the downwind barrier, the plume in its wake, and meander [s/m2].

    An eddy moves the link onto an upwind barrier. Then x and y count from the moved link, but R from the real one.
    """
    plumes = rules.plumes
    line = rules.line
    z = line.piece.z
    moved = _moved(line, right=shelter.shift)
    x_to_real = line.x0 - moved.x0
    y_to_real = line.y0 - moved.y0
    wake_start = jnp.where(shelter.downwind > 0, shelter.distance, 0.0)
    before, wake = _nodes_around_barrier(rules, moved, shelter.distance, wake_start)

    distance = held_distance(before.x)
    state = plumes.state(PLUME, before.height, distance)
    state = plumes.model.completed(state.replace(height=shelter.lifted(state.height)), plumes.open_air)
    radius = held_radius(before.x + x_to_real, before.y + y_to_real)
    share = 1 - plumes.state(MEANDER_BEFORE, before.height, radius).meander_weight
    total = _plume_sum(before, line, state, share * state.plume_integral(z) / shelter.escaping(distance))

    distance = jnp.maximum(wake.x, jnp.maximum(MIN_DISTANCE - wake_start, 1e-4))
    state = plumes.state(WAKE, wake.height, distance)
    top_wind = row_of(plumes.airs, WAKE).wind(shelter.downwind)
    radius = held_radius(wake.x + wake_start + x_to_real, wake.y + y_to_real)
    share = 1 - plumes.state(MEANDER_IN_WAKE, wake.height, radius).meander_weight
    total += _plume_sum(wake, line, state, share * shelter.in_wake(state, top_wind, distance, z))

    meander = rules.meander(moved.crossing(PLUME_START), moved.crossing(shelter.distance))
    radius = held_radius(meander.x, meander.y)
    x = meander.x - x_to_real
    zones = [x < PLUME_START, jnp.maximum(x, MIN_DISTANCE) <= shelter.distance]
    states = [
        plumes.state(plume, meander.height, radius) for plume in (MEANDER_UPWIND, MEANDER_BEFORE, MEANDER_IN_WAKE)
    ]
    state = jax.tree.map(lambda upwind, before, in_wake: jnp.select(zones, [upwind, before], in_wake), *states)
    meander_terms = meander.weight * state.meander_weight * state.crosswind_integral(z) / (2 * np.pi * radius)
    return total + jnp.sum(meander_terms, axis=0)


def _nodes_around_barrier(rules: _NodeRules, line: InWind, barrier: Array, wake_start: Array) -> tuple[Nodes, Nodes]:
    """The plume's nodes before a `barrier` [m downwind], and those in its wake, whose x counts from `wake_start`."""
    edge = jnp.maximum(barrier, MIN_DISTANCE)
    first_metre = rules.first_metre(line, PLUME)
    up_to_barrier = rules.beyond(_between(line, -_ENDLESS, edge), PLUME, rules.visible_from(line.piece.z))
    behind = _moved(_between(line, edge, 2 * _ENDLESS), upwind=-wake_start)
    # A barrier within the first metre puts that metre into its wake.
    close = barrier < MIN_DISTANCE
    before = joined_nodes(first_metre._replace(weight=first_metre.weight * ~close), up_to_barrier)
    wake = joined_nodes(
        first_metre._replace(x=first_metre.x - barrier * close, weight=first_metre.weight * close),
        rules.first_metre(behind, WAKE),
        rules.beyond(behind, WAKE),
    )
    return before, wake


def _wind_tables(model: AermodRoads, airs: RoadAir, releases: Release) -> WindTable:
    """A table for each plume. The `airs` and `releases` have the axes (plume, hour), and are solved as one row."""
    hours = airs.lid.shape[1]
    flat = wind_table(model, *jax.tree.map(jnp.ravel, (airs, releases)))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, hours), -2, 0), flat)


def _plume_sum(nodes: Nodes, line: InWind, state: PlumeState, crosswind_integral: Array) -> Array:
    """The sum over the `nodes` of their `crosswind_integral` [s/m2] times the lateral Gaussian."""
    lateral = gaussian(nodes.y, jnp.sqrt(state.sigma_y**2 + line.sigma_y0**2))
    return jnp.sum(nodes.weight * crosswind_integral * lateral, axis=0)


def _moved(line: InWind, right: Floats = 0.0, upwind: Floats = 0.0) -> InWind:
    """The link moved to its right, and against the wind [m]."""
    piece = line.piece.replace(
        along=line.piece.along + upwind * line.cos, across=line.piece.across - right - upwind * line.sin
    )
    return InWind(piece, line.cos, line.sin, line.x0 + right * line.sin + upwind, line.y0 - right * line.cos)


def _between(line: InWind, nearest: Floats, farthest: Floats) -> InWind:
    """The part of the link that is so far upwind [m]."""
    ends = line.crossing(nearest), line.crossing(farthest)
    return line._replace(piece=line.piece.replace(start=jnp.minimum(*ends), end=jnp.maximum(*ends)))
