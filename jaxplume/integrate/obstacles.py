"""Quadrature for those of AERMOD's links that have barriers, a cutting or terrain. Each has tables of its own.

The integrand jumps where the plume starts, where its lid passes the receptor, and at a downwind barrier. So each
stretch between has its own nodes. The method `fast` gives a link that looks short from a receptor far fewer.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batches import Targets, work_scale
from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.part import Cost, Factors, Part, add_by_blocks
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
from jaxplume.integrate.short_links import SHORT
from jaxplume.integrate.wind_table import WindTable, wind_table
from jaxplume.physics.aermod.hours import Hours
from jaxplume.physics.aermod.model import Aermod, column_of
from jaxplume.physics.aermod.obstacles import Cutting, Shelter
from jaxplume.physics.aermod.profiles import HEIGHTS, profile_table
from jaxplume.physics.aermod.road_air import RoadAir, road_air
from jaxplume.physics.aermod.roads import AermodRoads
from jaxplume.physics.aermod.section import EDGE
from jaxplume.physics.aermod.stable import vertical_spread
from jaxplume.physics.aermod.streamline import dividing_height, share_above
from jaxplume.physics.coupling import PlumeState, Release, floor_distance, gaussian, solve_state
from jaxplume.physics.plume import MIN_DISTANCE, PLUME_START, held_distance, held_radius, wind_frame
from jaxplume.physics.site import Receptors, Roads
from jaxplume.runtime.devices import work_rate
from jaxplume.runtime.loops import even_size, fold, row_of, when
from jaxplume.runtime.pytree import Numbers, as_floats, static
from jaxplume.runtime.tracing import is_traced

_PIECE_WORK = 2e4
"""For a link and a receptor in one hour."""

_TABLE_WORK = 4.5e4
"""For one table of a link in one hour. A link with barriers has five, one for each of `Shelter.plumes`."""

_COMPILE_RULE = 7.0
"""Each rule, for long links or for short ones, takes so many seconds to compile on any device."""

_CHEAPER = 8
"""It then takes so many times less work."""

_FEW_PLUME = 8
"""Its nodes in each stretch of the plume."""

_FEW_MEANDER = 3
"""Its nodes in each panel of meander."""

_PIECE_HOURS = 2048
"""So many pairs times hours fit in a CPU's caches."""

_PLUME, _WAKE, _BEHIND, _BEFORE, _BEYOND = range(5)
"""The order of `Shelter.plumes`."""


class _Link(NamedTuple):
    """`barriers` are two heights and their offsets, and `elevation` is that of the link's base."""

    east: Numbers
    north: Numbers
    height: Numbers
    sigma_z0: Numbers
    population: Numbers
    city_roughness: Numbers
    elevation: Numbers
    cutting: Cutting
    barriers: tuple[Numbers, Numbers] | None


class _Pairs(NamedTuple):
    """With the axes (link, receptor). `terrain` is the receptor's ground and hill above the link's base [m]."""

    piece: Piece
    terrain: tuple[Numbers, Numbers] | None
    targets: Targets
    short: Numbers


class _LinkHours(NamedTuple):
    """All that a link's receptors share. `airs` and `tables` are those of its plumes, and it `shifts` to the right."""

    link: _Link
    hours: Hours
    air: RoadAir
    shift: Array
    shelter: Shelter | None
    airs: RoadAir
    tables: WindTable | None
    profiles: tuple[Array, Array] | None


class Features(NamedTuple):
    """What AERMOD's model finds in each source.

    Attributes:
        obstructed: Whether it is a link that needs this module.
        kind: With the axes (source, trait). Links that are alike in all traits can share a part of a scene.
        city: With the axes (source, population or roughness).
    """

    stack: np.ndarray
    barriers: np.ndarray
    terrain: np.ndarray
    obstructed: np.ndarray
    kind: np.ndarray
    city: np.ndarray


def features_of(roads: Roads, receptors: Receptors) -> Features:
    """What is traced may have any obstacle whose field is there."""

    def has(name: str) -> np.ndarray:
        values = getattr(roads, name, None)
        return np.broadcast_to(values is not None and (is_traced(values) or np.asarray(values) > 0), len(roads))

    stack = has("is_stack")
    barriers = has("barrier_height") | has("barrier2_height")
    terrain = on_terrain(roads, receptors) & ~stack
    if np.any(terrain & (barriers | has("cutting_depth"))) and not is_traced(roads.elevation, receptors.elevation):
        raise ValueError("Barriers and cuttings need flat ground, and these links have terrain.")
    given = roads.urban_population, roads.urban_roughness
    obstructed = (barriers | has("cutting_depth") | terrain | is_traced(given)) & ~stack
    terrain = terrain & ~barriers
    kind = np.column_stack([barriers, terrain, Network(roads, receptors).sloping & ~barriers])
    city = np.tile([0.0, 1.0], (len(roads), 1))
    for column, values in enumerate(given):
        if values is not None and not is_traced(values):
            city[:, column] = values
    return Features(stack, barriers, terrain, obstructed, kind, city)


def on_terrain(roads: Roads, receptors: Receptors) -> np.ndarray:
    """Whether some receptor's ground is not level with each link's base."""
    if roads.elevation is None or receptors.elevation is None:
        return np.zeros(len(roads), bool)
    if is_traced(roads.elevation, receptors.elevation, roads.flat):
        return np.ones(len(roads), bool)
    base, ground = np.asarray(roads.elevation), np.asarray(receptors.elevation)
    level = ((base == ground.min()) & (base == ground.max())) | (roads.flat is not None and np.asarray(roads.flat) > 0)
    return np.broadcast_to(~level, len(roads))


def obstacle_cost(links: int, barriers: bool, hours: int) -> Cost:
    """Of so many `links`. If they serve many `hours`, most pairs look short."""
    pair_work = _PIECE_WORK / (_CHEAPER / 2 if hours else 1)
    return Cost(20 * links, hour=pair_work * links, shared=_TABLE_WORK * links * (5 if barriers else 1))


def _short_pairs(network: Network, hours: int) -> np.ndarray:
    """Which links look short, with the axes (link, receptor). None does unless so many `hours` repay it."""
    roads = network.roads
    short = np.zeros((len(roads), len(network.receptors)), bool)
    if network.xp is np and hours:
        moves = [
            np.abs(own) for name, own in roads.leaves().items() if name.endswith("_offset") or name == "cutting_top"
        ]
        pairs = _pairs_of(network, np.arange(len(network.receptors)))
        reach = network.distances(pairs)[0] - np.max([0 * network.length, *moves], axis=0)[pairs.link]
        short = network.length[pairs.link] <= SHORT * reach
    return short & (short.sum() * hours * _PIECE_WORK > 2 * _COMPILE_RULE * work_rate())


def _pairs_of(network: Network, receptors: np.ndarray) -> Pairs:
    roads = network.roads
    link, receptor = np.broadcast_arrays(np.arange(len(roads))[:, None], receptors)
    east, north = network.receptors.x[receptor] - roads.x1[link], network.receptors.y[receptor] - roads.y1[link]
    ahead = network.east[link], network.north[link]
    return Pairs(receptor, link, east * ahead[0] + north * ahead[1], east * ahead[1] - north * ahead[0])


class Obstacles(Part):
    """Links that are alike in whether they slope, have barriers, and have terrain."""

    links: _Link
    pairs: _Pairs
    emission: Array
    sloping: bool = static()
    rules: tuple[bool, ...] = static()
    scale: int = static()

    @classmethod
    def of(cls, network: Network, emission: Array, barriers: bool, terrain: bool, hours: int) -> "Obstacles":
        """For so many `hours`, or with 0 as the method "exact". A link with barriers is taken at its mean height."""
        xp, roads, receptors = network.xp, network.roads, network.receptors
        short = _short_pairs(network, hours)

        def own(name: str, default: float = 0.0) -> Numbers:
            return xp.full(len(roads), default) if getattr(roads, name) is None else getattr(roads, name)

        height = roads.height + network.slope * network.length / 2
        walls = tuple(xp.stack([own(f"barrier_{name}"), own(f"barrier2_{name}")], 1) for name in ("height", "offset"))
        cutting = Cutting(*(own(f"cutting_{name}") for name in ("depth", "top", "bottom", "offset")))
        city = own("urban_population"), own("urban_roughness", 1.0)
        links = _Link(
            network.east,
            network.north,
            height,
            own("sigma_z0"),
            *city,
            own("elevation"),
            cutting,
            walls if barriers else None,
        )
        pairs = _pairs_of(network, np.argsort(short, axis=1, kind="stable"))
        piece, ground = network.pieces(pairs), None
        if barriers:
            piece = piece.replace(height=height[:, None] + 0 * piece.z, slope=0 * piece.z)
        if terrain:
            hill = receptors.elevation if receptors.hill_height is None else receptors.hill_height
            ground = tuple(
                (each[pairs.receptor] - own("elevation")[:, None]) * (1 - own("flat")[:, None])
                for each in (receptors.elevation, hill)
            )
        targets = Targets(
            pairs.receptor.astype(np.int32),
            network.source[pairs.link],
            as_floats(network.stretch[pairs.link]),
            network.rows(pairs).astype(np.int32),
        )
        found = _Pairs(as_floats(piece), as_floats(ground), targets, np.sort(short, axis=1))
        sloping = not barriers and bool(network.sloping.any())
        rules = tuple(np.unique(short).tolist())
        return cls(as_floats(links), found, emission, sloping=sloping, rules=rules, scale=work_scale())

    def scaled(self, factors: Factors) -> Self:
        piece, rise = self.pairs.piece, factors.get("height", 1.0)
        changed = {name: getattr(piece, name) * factors.get(name, 1.0) for name in ("height", "sigma_z0", "z")}
        weight = self.pairs.targets.weight * jnp.sqrt((1 + (rise * piece.slope) ** 2) / (1 + piece.slope**2))
        links = self.links._replace(
            height=self.links.height * rise, sigma_z0=self.links.sigma_z0 * factors.get("sigma_z0", 1.0)
        )
        return self.replace(
            links=links,
            pairs=self.pairs._replace(
                piece=piece.replace(**changed, slope=rise * piece.slope),
                targets=self.pairs.targets._replace(weight=weight),
            ),
        )

    @partial(jax.jit, donate_argnums=1)
    def add(self, total: Array, model: Aermod, air: Hours, weights: Array | None) -> tuple[Array, Numbers]:
        return add_by_blocks(total, partial(self._add_block, model), air, weights), True

    def _add_block(self, model: Aermod, total: Array, air: Hours, weights: Array | None) -> Array:
        count = self.pairs.short.shape[1]

        def add_chunk(shared: _LinkHours, short: bool, total: Array, each: tuple[_Pairs, Array]) -> Array:
            def added(total: Array) -> Array:
                values = _integral(model, shared, each[0].piece, each[0].terrain, short)
                return each[0].targets.add(total, self.emission, values, weights)

            return when(each[1], added, total)

        def add_link(total: Array, each: tuple[_Link, _Pairs]) -> Array:
            shared = _link_hours(model, air, each[0], self.sloping, each[1].terrain is not None)
            for short in self.rules:
                size = even_size(count, max(self.scale * _PIECE_HOURS * _CHEAPER**short // len(air.bearing), 1))
                order = np.arange(-(-count // size) * size).reshape(-1, size)
                chunks = row_of(each[1], np.minimum(order, count - 1))
                real = (order < count) & (chunks.short == short)
                chunks = chunks._replace(targets=chunks.targets._replace(weight=chunks.targets.weight * real))
                total = fold(partial(add_chunk, shared, short), total, (chunks, real.any(axis=1)))
            return total

        return fold(add_link, total, (self.links, self.pairs))


def _link_hours(whole: Aermod, hours: Hours, link: _Link, sloping: bool, terrain: bool) -> _LinkHours:
    """A wind exactly along a link with barriers is turned by 0.01 degrees, so that they have sides."""
    model, air, shelter = whole.for_roads(), road_air(hours, link.population, link.city_roughness), None
    if link.barriers is not None:
        along = (jnp.abs(wind_frame(air.bearing, link.east, link.north)[1]) < 1e-5) & (link.barriers[0].max() > 0)
        air = air.replace(bearing=air.bearing + np.radians(0.01) * along)
    sin, zero = wind_frame(air.bearing, link.east, link.north)[1], 0 * air.lid
    if link.barriers is None:
        airs, releases = jax.tree.map(lambda leaf: leaf[None], (air, Release(link.height + zero, _spread(link) + zero)))
    else:
        shelter = Shelter.of(*link.barriers, jnp.where(sin == 0, 1e-9, sin))
        airs, releases = shelter.plumes(model, air, link.height, link.sigma_z0, link.cutting.spread)
    tables, profiles = None, None
    if not sloping:
        flat = wind_table(model, *jax.tree.map(jnp.ravel, (airs, releases)))
        tables = jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, len(zero)), -2, 0), flat)
    if terrain:
        profiles = profile_table(hours), profile_table(hours, True, air.wind(jnp.asarray(HEIGHTS, zero.dtype)[:, None]))
    return _LinkHours(link, hours, air, link.cutting.shift(sin), shelter, airs, tables, profiles)


def _integral(whole: Aermod, own: _LinkHours, piece: Piece, terrain: tuple[Array, Array] | None, short: bool) -> Array:
    """C/q [s/m2], with the axes (pair, hour)."""
    model, (piece, terrain), shelter = (
        whole.for_roads(),
        jax.tree.map(lambda leaf: leaf[:, None], (piece, terrain)),
        own.shelter,
    )
    line, state = _moved(InWind.of(piece, own.air.bearing), right=own.shift), partial(_state, model, own)

    def width_of(plume: int) -> WidthOf:
        return lambda *place: rounded(_state(*jax.lax.stop_gradient((model, own)), plume, *place).sigma_y, 8)

    def visible(z: Array) -> Array:
        """From where the first plume reaches this height."""
        air, spread = row_of(own.airs, _PLUME), _spread(own.link)
        return lid_distance(
            line, lambda h: model.lid_distance(air, Release(h, spread), z, shelter and shelter.lifted(h))
        )

    def beyond(part: InWind, plume: int, start: Numbers = MIN_DISTANCE) -> Nodes:
        return plume_beyond(part, width_of(plume), start, _FEW_PLUME if short else PLUME_NODES)

    def first_metre(part: InWind, plume: int) -> Nodes:
        return plume_in_first_metre(part, width_of(plume), 1 if short else FIRST_METRE_NODES)

    def all_around(*crossings: Array) -> Nodes:
        if short:
            edges = stacked([line.piece.start, jnp.minimum(*crossings), jnp.maximum(*crossings), line.piece.end])
            return nodes_at(line, *gauss_legendre(_FEW_MEANDER, edges[:-1], edges[1:]))
        if own.tables is None:
            kink = floor_distance(*jax.lax.stop_gradient((model, own.air, Release(piece.height, piece.sigma_z0))))
        else:
            kink = own.tables.floor_distance[_BEFORE if shelter else _PLUME]
        return meander_nodes(line, rounded(kink, 128), crossings=crossings)

    if shelter is None:
        rules, last = [first_metre(line, _PLUME)], visible(piece.z + (jnp.maximum(terrain[0], 0.0) if terrain else 0))
        if terrain is not None:
            rules.append(beyond(_between(line, -1e9, last), _PLUME, visible(piece.z + jnp.minimum(terrain[0], 0.0))))
        plume = joined_nodes(*rules, beyond(line, _PLUME, last))
        return _over_ground(model, own, line, plume, all_around(line.crossing(0.0), line.crossing(-3.0)), terrain)
    seen, edge = _moved(line, right=shelter.shift), jnp.maximum(shelter.distance, MIN_DISTANCE)
    back, aside = line.x0 - seen.x0, line.y0 - seen.y0
    near, rest = first_metre(seen, _PLUME), beyond(_between(seen, -1e9, edge), _PLUME, visible(piece.z))
    past = _moved(_between(seen, edge, 2e9), upwind=-jnp.where(shelter.downwind > 0, shelter.distance, 0.0))
    # A barrier within the first metre puts that metre into its wake.
    close = shelter.distance < MIN_DISTANCE
    before = joined_nodes(near._replace(weight=near.weight * ~close), rest)
    wake = joined_nodes(
        near._replace(x=near.x - shelter.distance * close, weight=near.weight * close),
        first_metre(past, _WAKE),
        beyond(past, _WAKE),
    )
    around = all_around(seen.crossing(PLUME_START), seen.crossing(shelter.distance))

    distance = held_distance(before.x)
    ahead = state(_PLUME, before.height, distance)
    ahead = model.completed(ahead.replace(height=shelter.lifted(ahead.height)), own.air)
    share = 1 - state(_BEFORE, before.height, held_radius(before.x + back, before.y + aside)).meander_weight
    total = _summed(before, line, ahead, share * ahead.plume_integral(piece.z) / shelter.escaping(distance))

    start = jnp.where(shelter.downwind > 0, shelter.distance, 0.0)
    distance = jnp.maximum(wake.x, jnp.maximum(MIN_DISTANCE - start, 1e-4))
    ahead, top_wind = state(_WAKE, wake.height, distance), row_of(own.airs, _WAKE).wind(shelter.downwind)
    share = 1 - state(_BEYOND, wake.height, held_radius(wake.x + start + back, wake.y + aside)).meander_weight
    total += _summed(wake, line, ahead, share * shelter.in_wake(ahead, top_wind, distance, piece.z))

    radius, x = held_radius(around.x, around.y), around.x - back
    zones = [x < PLUME_START, jnp.maximum(x, MIN_DISTANCE) <= shelter.distance]
    states = (state(plume, around.height, radius) for plume in (_BEHIND, _BEFORE, _BEYOND))
    mixed = jax.tree.map(lambda *each: jnp.select(zones, each[:2], each[2]), *states)
    return total + jnp.sum(
        around.weight * mixed.meander_weight * mixed.crosswind_integral(piece.z) / (2 * np.pi * radius), axis=0
    )


def _over_ground(
    model: AermodRoads, own: _LinkHours, line: InWind, plume: Nodes, meander: Nodes, terrain: tuple[Array, Array] | None
) -> Array:
    r"""$C = (1 + \varphi) K(z + \Delta) / 2 + (1 - \varphi) K(z) / 2$. Below the base, plume and lid are raised."""
    every, count, z = joined_nodes(plume, meander), len(plume.x), line.piece.z
    radius = held_radius(every.x, every.y)
    both = _state(
        model,
        own,
        _PLUME,
        jnp.concatenate([plume.height, every.height]),
        jnp.concatenate([held_distance(plume.x), radius]),
    )
    ahead, around = row_of(both, slice(count)), row_of(both, slice(count, None))
    random = row_of(around, slice(count, None))
    vertical, horizontal = ahead.plume_integral(z), random.crosswind_integral(z)
    if terrain is not None:
        following, lift = _above(model, own, every, around, terrain) / 2, jnp.maximum(-z - terrain[0], 0.0)
        level = ahead.replace(height=ahead.height + lift, lid=ahead.lid + lift).plume_integral(z + terrain[0])
        vertical = following[:count] * vertical + (1 - following[:count]) * level
        horizontal = following[count:] * horizontal + (1 - following[count:]) * random.crosswind_integral(
            z + terrain[0]
        )
    spread = meander.weight * random.meander_weight * horizontal / (2 * np.pi * radius[count:])
    return _summed(plume, line, ahead, (1 - around.meander_weight[:count]) * vertical) + spread.sum(axis=0)


def _above(
    model: AermodRoads, own: _LinkHours, nodes: Nodes, around: PlumeState, terrain: tuple[Array, Array]
) -> Array:
    """The share of each node's plume above the dividing streamline. Its depth is that at |x|, in the wind at R."""
    assert own.profiles is not None
    hour, air, link = jnp.arange(len(own.shift), dtype=jnp.int32), own.air, own.link
    rural, layers = (column_of(table, hour, own.hours, link.elevation) for table in own.profiles)
    height, distance = nodes.height if own.tables is None else link.height, jnp.maximum(jnp.abs(nodes.x), 1e-6)
    summit = jnp.minimum(terrain[1], terrain[0] + height)
    dividing = jnp.where(air.stable & (summit > 0), dividing_height(layers, summit), 0.0)
    sigma = jnp.sqrt(model.vertical_spread(distance, around.wind, air) ** 2 + link.sigma_z0**2 + link.cutting.spread**2)
    hours = own.hours.replace(
        friction_velocity=air.friction_velocity, obukhov_length=air.obukhov_length, mechanical_height=air.lid
    )
    trial = vertical_spread(hours, rural.at(height + 0 * air.lid).floored(), distance, height, height)
    lid = jnp.where(nodes.x > 0, jnp.maximum(air.lid, height + EDGE * jnp.sqrt(sigma**2 + trial**2)), air.lid)
    return share_above(dividing, height, sigma, lid)


def _state(model: AermodRoads, own: _LinkHours, plume: int, height: Array, distance: Array) -> PlumeState:
    air = row_of(own.airs, plume)
    if own.tables is not None:
        return row_of(own.tables, plume).state_at(model, air, distance)
    return solve_state(model, air, Release(height, _spread(own.link)), distance)


def _spread(link: _Link) -> Array:
    """The initial one, with a cutting's [m]."""
    return jnp.sqrt(link.sigma_z0**2 + link.cutting.spread**2 + 1e-12)


def _summed(nodes: Nodes, line: InWind, state: PlumeState, integral: Array) -> Array:
    return jnp.sum(nodes.weight * integral * gaussian(nodes.y, jnp.sqrt(state.sigma_y**2 + line.sigma_y0**2)), axis=0)


def _moved(line: InWind, right: Any = 0.0, upwind: Any = 0.0) -> InWind:
    """The link moved to its right, and against the wind [m]."""
    piece = line.piece.replace(
        along=line.piece.along + upwind * line.cos, across=line.piece.across - right - upwind * line.sin
    )
    return InWind(piece, line.cos, line.sin, line.x0 + right * line.sin + upwind, line.y0 - right * line.cos)


def _between(line: InWind, nearest: Numbers, farthest: Numbers) -> InWind:
    """The part of the link that is so far upwind [m]."""
    ends = line.crossing(nearest), line.crossing(farthest)
    return line._replace(piece=line.piece.replace(start=jnp.minimum(*ends), end=jnp.maximum(*ends)))
