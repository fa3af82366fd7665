"""The part of a scene for links that have barriers, a cutting or terrain. It takes one link after another."""

import math
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batches import Targets, chunks_of, work_scale
from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.obstacles.integral import link_integral
from jaxplume.integrate.obstacles.pieces import short_spans
from jaxplume.integrate.obstacles.plumes import LinkPlumes, ObstructedLink, ReceptorGround
from jaxplume.integrate.obstacles.rules import FullRule, ShortRule
from jaxplume.integrate.part import Cost, Factors, Part, add_by_blocks
from jaxplume.integrate.quadrature import Piece
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.aermod.obstacles import Barriers, Cutting, sides_along
from jaxplume.physics.site import Receptors, Roads, row_kinds
from jaxplume.runtime.devices import work_rate
from jaxplume.runtime.loops import even_size, fold, in_blocks, row_of, when
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import Mask, as_floats, static
from jaxplume.runtime.tracing import is_traced

_FULL_WORK = 1e4
_SHORT_WORK = 100.0
"""The work for a link and a receptor in one hour by each rule, in the units of `Cost`."""

_TERRAIN_WORK = 3.0
"""Terrain makes the short rule take so many times that."""

_TABLE_WORK = 2.5e4
_SERIES_WORK = 3e3
"""The work for the wind of one plume in one hour, by each rule. A link with barriers has five plumes."""

_FULL_NUMBERS = 30
_SHORT_NUMBERS = 200
"""A scene takes about so many numbers for each pair of a link and a receptor while it is built, by each rule."""

_LONGEST_ROW = 2**16
_ROW_COST = 1000
"""A link with many pieces takes several rows. Each counts as so many pieces more, since it solves the plumes again."""

_BRIEF = 2.0
"""A job that takes the full rule fewer seconds than this keeps it."""

_MOST_MOVE = 200.0
"""A barrier or a cutting moves a link by less than this [m]."""

_FULL_HOURS = 2048
_SHORT_HOURS = 2**14
"""So many pieces times hours fit in a CPU's caches, by each rule."""


class _Pieces(NamedTuple):
    """Links, or their pieces, as the receptors see them. Each row is of one link, and its padding has no weight."""

    piece: Piece
    terrain: ReceptorGround | None
    targets: Targets


class Features(NamedTuple):
    """What AERMOD's model finds in each source.

    Attributes:
        barriers, terrain: Whether it has barriers, and whether it has terrain.
        obstructed: Whether it is a link that needs this module.
        kind: Its traits, with the axes (source, trait). Links that are alike in all can share a part of a scene.
        city: Its city, with the axes (source, population or roughness).
    """

    barriers: np.ndarray
    terrain: np.ndarray
    obstructed: np.ndarray
    kind: np.ndarray
    city: np.ndarray


def features_of(roads: Roads, receptors: Receptors) -> Features:
    """The features of each source. If a field is traced, every source may have that obstacle."""

    def has(name: str) -> np.ndarray:
        values = getattr(roads, name, None)
        return np.broadcast_to(values is not None and (is_traced(values) or np.asarray(values) > 0), len(roads))

    link = row_kinds(roads).link
    barriers = has("barrier_height") | has("barrier2_height")
    terrain = on_terrain(roads, receptors) & link
    if np.any(terrain & (barriers | has("cutting_depth"))) and not is_traced(roads.elevation, receptors.elevation):
        raise ValueError("Barriers and cuttings need flat ground, and these links have terrain.")
    urban_fields = roads.urban_population, roads.urban_roughness
    obstructed = (barriers | has("cutting_depth") | terrain | is_traced(urban_fields)) & link
    terrain = terrain & ~barriers
    kind = np.column_stack([barriers, terrain, Network(roads, receptors).sloping & ~barriers])
    city = np.tile([0.0, 1.0], (len(roads), 1))
    for column, values in enumerate(urban_fields):
        if values is not None and not is_traced(values):
            city[:, column] = values
    return Features(barriers, terrain, obstructed, kind, city)


def on_terrain(roads: Roads, receptors: Receptors) -> np.ndarray:
    """Whether some receptor's ground is not level with each link's base."""
    if roads.elevation is None or receptors.elevation is None:
        return np.zeros(len(roads), bool)
    if is_traced(roads.elevation, receptors.elevation, roads.flat):
        return np.ones(len(roads), bool)
    base = np.asarray(roads.elevation)
    ground = np.asarray(receptors.elevation)
    level = (base == ground.min()) & (base == ground.max())
    ignores_terrain = roads.flat is not None and np.asarray(roads.flat) > 0
    return np.broadcast_to(~(level | ignores_terrain), len(roads))


def takes_short_rule(pairs: int, hours: int) -> bool:
    """Whether so many `pairs` of a link and a receptor are cut into pieces, to serve so many `hours`."""
    return pairs * hours * _FULL_WORK > _BRIEF * work_rate()


def obstacle_cost(links: int, barriers: bool, terrain: bool, short: bool) -> Cost:
    """The cost of so many `links`, by the `short` rule or the full one."""
    pair_work = _SHORT_WORK * (_TERRAIN_WORK if terrain else 1) if short else _FULL_WORK
    wind_work = (_SERIES_WORK if short else _TABLE_WORK) * (5 if barriers else 1)
    numbers = _SHORT_NUMBERS if short else _FULL_NUMBERS
    return Cost(numbers * links, hour=pair_work * links, shared=wind_work * links)


class Obstacles(Part):
    """Links that are alike in whether they slope, have barriers, and have terrain.

    Attributes:
        links: The link of each row of the `pieces`.
        reach: With the short rule, no piece is farther than this from its receptor [m]. It is 0 with the full rule.
        scale: How many times the work space of a CPU one step may take.
    """

    links: ObstructedLink
    pieces: _Pieces
    emission: Array
    sloping: bool = static()
    reach: float = static()
    scale: int = static()

    @classmethod
    def of(
        cls, roads: Roads, network: Network, emission: Array, barriers: bool, terrain: bool, short: bool
    ) -> "Obstacles":
        """The part for a `network` of some of the `roads`, by the `short` rule or the full one.

        A link with barriers counts as level.
        """
        links = _links_of(network, _barriers_of(roads, network) if barriers else None)
        pairs = network.pairs()
        piece = network.pieces(pairs)
        if barriers:
            piece = piece.replace(height=links.height[pairs.link], slope=0 * piece.z)
        ground = _receptor_ground(network, pairs) if terrain else None
        weight = network.stretch[pairs.link]
        pieces = _Pieces(
            piece, ground, Targets(pairs.receptor, network.source[pairs.link], weight, network.rows(pairs))
        )
        link = pairs.link
        reach = 0.0
        if short:
            spans = short_spans(network, pairs, np.asarray(ground.ground) if ground else np.zeros(len(link)))
            pieces = row_of(pieces, spans.pair)
            start = pieces.piece.start + spans.start
            pieces = pieces._replace(piece=pieces.piece.replace(start=start, end=start + spans.length))
            link = link[spans.pair]
            reach = math.exp(math.ceil(2 * math.log(network.distances(pairs)[1].max() + _MOST_MOVE)) / 2)
        order, real = chunks_of(link, _LONGEST_ROW, _ROW_COST)
        piece, ground, targets = row_of(pieces, order)
        return cls(
            as_floats(row_of(links, link[order[:, 0]])),
            _Pieces(as_floats(piece), as_floats(ground), targets._replace(weight=as_floats(targets.weight * real))),
            emission,
            sloping=not barriers and bool(network.sloping.any()),
            reach=reach,
            scale=work_scale(),
        )

    def scaled(self, factors: Factors) -> Self:
        height_factor = factors.get("height", 1.0)
        spread_factor = factors.get("sigma_z0", 1.0)
        links = self.links._replace(
            height=self.links.height * height_factor, sigma_z0=self.links.sigma_z0 * spread_factor
        )
        old = self.pieces.piece
        piece = old.replace(
            height=old.height * height_factor,
            slope=height_factor * old.slope,
            sigma_z0=old.sigma_z0 * spread_factor,
            z=old.z * factors.get("z", 1.0),
        )
        lengthening = jnp.sqrt((1 + piece.slope**2) / (1 + old.slope**2))
        targets = self.pieces.targets._replace(weight=self.pieces.targets.weight * lengthening)
        return self.replace(links=links, pieces=self.pieces._replace(piece=piece, targets=targets))

    @program
    def add(self, total: Array, model: Aermod, air: ScreenedHours, weights: Array | None) -> tuple[Array, Mask]:
        return add_by_blocks(total, partial(self._add_block, model), air, weights), True

    def _add_block(self, model: Aermod, total: Array, hours: ScreenedHours, weights: Array | None) -> Array:
        """The `total` plus all links in one block of `hours`. A link's pieces are taken in chunks."""
        rule, room = (ShortRule, _SHORT_HOURS) if self.reach else (FullRule, _FULL_HOURS)
        size = even_size(self.pieces.targets.row.shape[1], max(self.scale * room // len(hours.bearing), 1))

        def add_chunk(plumes: LinkPlumes, total: Array, chunk: _Pieces) -> Array:
            def added(total: Array) -> Array:
                values = link_integral(plumes, chunk.piece, chunk.terrain, rule)
                return chunk.targets.add(total, self.emission, values, weights)

            return when(jnp.any(chunk.targets.weight != 0), added, total)

        def add_link(total: Array, link_and_pieces: tuple[ObstructedLink, _Pieces]) -> Array:
            link, pieces = link_and_pieces
            plumes = LinkPlumes.of(model.for_roads(), hours, link, self.sloping, pieces.terrain is not None, self.reach)
            chunks = in_blocks(pieces, size)._replace(targets=in_blocks(pieces.targets, size, "constant"))
            return fold(partial(add_chunk, plumes), total, chunks)

        return fold(add_link, total, (self.links, self.pieces))


def _road_field(network: Network, name: str, default: float = 0.0) -> Array:
    """A field of the roads for each link, or the `default` if they lack it."""
    values = getattr(network.roads, name)
    return network.xp.full(len(network.roads), default) if values is None else values


def _barriers_of(roads: Roads, network: Network) -> Barriers:
    """Those of each link of a `network`, which holds some of the `roads`."""
    field = partial(_road_field, network)
    first = row_kinds(roads).link.argmax()
    starts = (network.xp.broadcast_to(values, len(roads)) for values in (roads.x1, roads.y1))
    east, north = (values[network.source] - values[first] for values in starts)
    ahead = east * network.east + north * network.north
    aside = east * network.north - north * network.east
    heights = network.xp.stack([field("barrier_height"), field("barrier2_height")], 1)
    offsets = network.xp.stack([field("barrier_offset"), field("barrier2_offset")], 1)
    return Barriers(heights, offsets, *sides_along(network.east, network.north, network.length, ahead, aside))


def _links_of(network: Network, barriers: Barriers | None) -> ObstructedLink:
    """All links, along the first axis."""
    field = partial(_road_field, network)
    return ObstructedLink(
        east=network.east,
        north=network.north,
        height=network.roads.height + network.slope * network.length / 2,
        sigma_z0=field("sigma_z0"),
        population=field("urban_population"),
        city_roughness=field("urban_roughness", 1.0),
        elevation=field("elevation"),
        cutting=Cutting(field("cutting_depth"), field("cutting_top"), field("cutting_bottom"), field("cutting_offset")),
        barriers=barriers,
    )


def _receptor_ground(network: Network, pairs: Pairs) -> ReceptorGround:
    """The terrain of each pair, which is level for a link that is `flat`."""
    receptors = network.receptors
    assert receptors.elevation is not None
    base = _road_field(network, "elevation")[pairs.link]
    feels_terrain = 1 - _road_field(network, "flat")[pairs.link]
    hill = receptors.elevation if receptors.hill_height is None else receptors.hill_height
    return ReceptorGround(
        ground=(receptors.elevation[pairs.receptor] - base) * feels_terrain,
        hill=(hill[pairs.receptor] - base) * feels_terrain,
    )
