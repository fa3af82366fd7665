"""The part of a scene for those of AERMOD's links that have barriers, a cutting or terrain.

Each link has tables of its own, and `obstacle_integral` integrates along it. The method `fast` gives far fewer nodes
to a link that looks short from a receptor.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batches import Targets, work_scale
from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.obstacle_integral import LinkPlumes, ObstructedLink, ReceptorGround, link_integral
from jaxplume.integrate.part import Cost, Factors, Part, add_by_blocks
from jaxplume.integrate.quadrature import Piece
from jaxplume.integrate.short_links import SHORT
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.aermod.obstacles import Barriers, Cutting, sides_along
from jaxplume.physics.site import Receptors, Roads, row_kinds
from jaxplume.runtime.devices import work_rate
from jaxplume.runtime.loops import even_size, fold, row_of, when
from jaxplume.runtime.pytree import AnyArray, Mask, as_floats, static
from jaxplume.runtime.tracing import is_traced

_PAIR_WORK = 2e4
"""The work for a link and a receptor in one hour, in the units of `Cost`."""

_TABLE_WORK = 4.5e4
"""The work for one table of a link in one hour. A link with barriers has five, one for each of `Shelter.plumes`."""

_PAIR_NUMBERS = 20
"""A scene holds about so many numbers for each pair of a link and a receptor."""

_COMPILE_RULE = 7.0
"""Each rule, for long links or for short ones, takes so many seconds to compile on any device."""

_SHORT_SAVING = 8
"""The rule for short links takes so many times less work."""

_PAIR_HOURS = 2048
"""So many pairs times hours fit in a CPU's caches, with the rule for long links."""


class _LinkPairs(NamedTuple):
    """Each link as each receptor sees it, with the axes (link, receptor). Pairs that look `short` come last."""

    piece: Piece
    terrain: ReceptorGround | None
    targets: Targets
    short: AnyArray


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


def obstacle_cost(links: int, barriers: bool, hours: int) -> Cost:
    """The cost of so many `links`. If they serve many `hours`, most pairs look short."""
    pair_work = _PAIR_WORK / (_SHORT_SAVING / 2 if hours else 1)
    tables = 5 if barriers else 1
    return Cost(_PAIR_NUMBERS * links, hour=pair_work * links, shared=_TABLE_WORK * links * tables)


class Obstacles(Part):
    """Links that are alike in whether they slope, have barriers, and have terrain.

    Attributes:
        rules: The values of `short` that occur among the pairs. Each needs a rule of its own.
        scale: How many times the work space of a CPU one step may take.
    """

    links: ObstructedLink
    pairs: _LinkPairs
    emission: Array
    sloping: bool = static()
    rules: tuple[bool, ...] = static()
    scale: int = static()

    @classmethod
    def of(
        cls, roads: Roads, network: Network, emission: Array, barriers: bool, terrain: bool, hours: int
    ) -> "Obstacles":
        """The part for a `network` of some of the `roads`, which serves so many `hours`, or 0 for the method "exact".

        A link with barriers counts as level.
        """
        links = _links_of(network, _barriers_of(roads, network) if barriers else None)
        short = _short_pairs(network, hours)
        pairs = _pairs_of(network, np.argsort(short, axis=1, kind="stable"))
        piece = network.pieces(pairs)
        if barriers:
            piece = piece.replace(height=links.height[:, None] + 0 * piece.z, slope=0 * piece.z)
        ground = _receptor_ground(network, pairs) if terrain else None
        targets = Targets(
            receptor=pairs.receptor.astype(np.int32),
            source=network.source[pairs.link],
            weight=as_floats(network.stretch[pairs.link]),
            row=network.rows(pairs).astype(np.int32),
        )
        return cls(
            as_floats(links),
            _LinkPairs(as_floats(piece), as_floats(ground), targets, np.sort(short, axis=1)),
            emission,
            sloping=not barriers and bool(network.sloping.any()),
            rules=tuple(np.unique(short).tolist()),
            scale=work_scale(),
        )

    def scaled(self, factors: Factors) -> Self:
        height_factor = factors.get("height", 1.0)
        spread_factor = factors.get("sigma_z0", 1.0)
        links = self.links._replace(
            height=self.links.height * height_factor, sigma_z0=self.links.sigma_z0 * spread_factor
        )
        old = self.pairs.piece
        piece = old.replace(
            height=old.height * height_factor,
            slope=height_factor * old.slope,
            sigma_z0=old.sigma_z0 * spread_factor,
            z=old.z * factors.get("z", 1.0),
        )
        lengthening = jnp.sqrt((1 + piece.slope**2) / (1 + old.slope**2))
        targets = self.pairs.targets._replace(weight=self.pairs.targets.weight * lengthening)
        return self.replace(links=links, pairs=self.pairs._replace(piece=piece, targets=targets))

    @partial(jax.jit, donate_argnums=1)
    def add(self, total: Array, model: Aermod, air: ScreenedHours, weights: Array | None) -> tuple[Array, Mask]:
        return add_by_blocks(total, partial(self._add_block, model), air, weights), True

    def _add_block(self, model: Aermod, total: Array, hours: ScreenedHours, weights: Array | None) -> Array:
        """The `total` plus all links in one block of `hours`. A link's receptors are taken in chunks."""

        def add_chunk(plumes: LinkPlumes, short: bool, total: Array, chunk: tuple[_LinkPairs, Array]) -> Array:
            pairs, needed = chunk

            def added(total: Array) -> Array:
                values = link_integral(plumes, pairs.piece, pairs.terrain, short)
                return pairs.targets.add(total, self.emission, values, weights)

            return when(needed, added, total)

        def add_link(total: Array, link_and_pairs: tuple[ObstructedLink, _LinkPairs]) -> Array:
            link, pairs = link_and_pairs
            plumes = LinkPlumes.of(model.for_roads(), hours, link, self.sloping, pairs.terrain is not None)
            for short in self.rules:
                pair_hours = self.scale * _PAIR_HOURS * (_SHORT_SAVING if short else 1)
                chunks = _in_chunks(pairs, short, max(pair_hours // len(hours.bearing), 1))
                total = fold(partial(add_chunk, plumes, short), total, chunks)
            return total

        return fold(add_link, total, (self.links, self.pairs))


def _in_chunks(pairs: _LinkPairs, short: bool, most: int) -> tuple[_LinkPairs, Array]:
    """One link's pairs in chunks of at `most` so many, and whether the rule for `short` or long links needs each.

    The pairs of the other rule get no weight, and nor does the padding.
    """
    count = len(pairs.short)
    size = even_size(count, most)
    order = np.arange(-(-count // size) * size).reshape(-1, size)
    chunks = row_of(pairs, np.minimum(order, count - 1))
    counts = (order < count) & (chunks.short == short)
    targets = chunks.targets._replace(weight=chunks.targets.weight * counts)
    return chunks._replace(targets=targets), counts.any(axis=1)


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
    base = _road_field(network, "elevation")[:, None]
    feels_terrain = 1 - _road_field(network, "flat")[:, None]
    hill = receptors.elevation if receptors.hill_height is None else receptors.hill_height
    return ReceptorGround(
        ground=(receptors.elevation[pairs.receptor] - base) * feels_terrain,
        hill=(hill[pairs.receptor] - base) * feels_terrain,
    )


def _short_pairs(network: Network, hours: int) -> np.ndarray:
    """Which links look short, with the axes (link, receptor). None does unless so many `hours` repay a second rule."""
    roads = network.roads
    short = np.zeros((len(roads), len(network.receptors)), bool)
    if network.xp is np and hours:
        # A cutting or an eddy may move the link, by less than these lengths.
        moving = [name for name in roads.leaves() if name.endswith("_offset") or name == "cutting_top"]
        largest_move = np.max([0 * network.length, *(np.abs(getattr(roads, name)) for name in moving)], axis=0)
        pairs = _pairs_of(network, np.arange(len(network.receptors)))
        nearest = network.distances(pairs)[0] - largest_move[pairs.link]
        short = network.length[pairs.link] <= SHORT * nearest
    repays = short.sum() * hours * _PAIR_WORK > 2 * _COMPILE_RULE * work_rate()
    return short & repays


def _pairs_of(network: Network, receptors: np.ndarray) -> Pairs:
    """Each link with each of the `receptors`, whose numbers may have a row for each link."""
    roads = network.roads
    link, receptor = np.broadcast_arrays(np.arange(len(roads))[:, None], receptors)
    east = network.receptors.x[receptor] - roads.x1[link]
    north = network.receptors.y[receptor] - roads.y1[link]
    along = east * network.east[link] + north * network.north[link]
    across = east * network.north[link] - north * network.east[link]
    return Pairs(receptor, link, along, across)
