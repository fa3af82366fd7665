"""Whether a mean goes by convolution, and all that its maps share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.levels import Levels, choose_levels
from jaxplume.integrate.maps.bands import Bands, Pieces
from jaxplume.integrate.maps.check import TOLERANCE, Check, Views
from jaxplume.integrate.maps.close import MOST_LANES, Close
from jaxplume.integrate.maps.convolution import Floor, Map, wanted_means
from jaxplume.integrate.maps.kernels import cubics
from jaxplume.integrate.maps.tiles import RESOLUTIONS, Resolution, Tiles, padded_count
from jaxplume.integrate.part import Cost, Part
from jaxplume.integrate.prototypes import Prototypes, choose_prototypes
from jaxplume.integrate.scope import Scope, Variant
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import PlumeModel, air_of
from jaxplume.physics.site import Receptors, Roads
from jaxplume.runtime.devices import in_threads, work_rate
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import as_floats
from jaxplume.runtime.tracing import is_traced

_RADIUS = 120.0
"""The kernel is close within this radius [m]."""

_WIDTHS = 5.0
"""The close radius is at least so many widths of the widest link."""

_BANDS_IN_RADIUS = 4
"""Receptors are sorted into bands, of which so many span the close radius."""

_RISE = 0.02
"""By this share of its plume's first depth, a piece of a sloping link may rise."""

_SHALLOWEST = 0.5
"""That depth is taken as at least this [m]."""

_MOST_RELEASES = 128
"""More distinct releases may be replaced by a lattice, between whose nodes their mixes are cubics."""

_RELEASE_STEP = 0.2
"""The step between those nodes, as a share of the first depth."""

_CROWD = 2**18
"""So many receptors at one height have a map of their own, which the levels of the others then spare."""

_SLACKS = (8.0, 2.0, 0.5)
"""The hours' errors partly cancel in a mean, so prototypes may miss by so many times the usual. Each is tried."""

_MARGIN = 0.85
"""A plan uses this share of the tolerance, so that the members which it has not seen pass too."""

_START = 6.0
"""A map takes about so many seconds longer to plan and to compile than the other ways do, on any device."""

_KERNEL_WORK = 2e9
"""The work for the kernels and tables of one sum at one level."""

_TILE_WORK = 1.5e8
"""The work for one tile of one group."""

_RECEPTOR_WORK = 1e3
"""The work for one receptor at one level."""

_TABLE_RECEPTOR_WORK = 2e6
"""The work for one receptor in the table of wind directions, which is the map's rival."""

_TABLE_PAIR_WORK = 300.0
"""The work for one receptor and one link in that table."""

_TABLE_MEMBER_WORK = 1e5
"""The work for one receptor in each further mean from that table."""


class Atlas(NamedTuple):
    """All that maps of some roads need, for any of a job's receptors.

    Attributes:
        edges: The radius within which the kernel is close, and the outer one of each grid [m].
        zones: The prototypes of the close part and of the tiles, with a mix for each piece.
        floors: The levels of each crowd of receptors at one height, and last those of all others.
        sum_of_group: The one sum that each group needs, or -1 for all.
    """

    pieces: Pieces
    edges: list[float]
    resolution: Resolution
    zones: list[Prototypes]
    floors: list[Levels]
    check: Check
    sum_of_group: np.ndarray
    cost: Cost

    def parts(self, network: Network, emission: Array) -> list[Part]:
        """The map for the receptors of the `network`."""
        floor = np.full(len(network.receptors), len(self.floors) - 1, np.int16)
        for index, levels in enumerate(self.floors[:-1]):
            floor[network.receptors.z == levels.heights[0]] = index
        rows = [np.flatnonzero(floor == index).astype(np.int32) for index in range(len(self.floors))]
        floors = [self._floor(network, *each) for each in zip(rows, self.floors, strict=True) if len(each[0])]
        slope, stretch = as_floats((network.slope, network.stretch))
        return [Map(tuple(floors), self.check, emission, slope, stretch, self.sum_of_group)]

    def _floor(self, network: Network, rows: np.ndarray, levels: Levels) -> Floor:
        receptors = network.receptors
        radius = self.edges[0]
        bands = Bands(receptors.x[rows], receptors.y[rows], radius / _BANDS_IN_RADIUS)
        given = bands, self.pieces, network.group[self.pieces.link], network.roads.width[self.pieces.link]
        builders: list[Callable[[], Close | Tiles | None]] = [
            lambda: Close.of(*given, self.zones[0].mixes, radius, network.roads.sigma_z0.min()),
            lambda: Tiles.of(*given, self.zones[1].mixes, self.edges, self.resolution),
        ]
        zones = []
        for zone, prototypes in zip(in_threads(lambda build: build(), builders, 2), self.zones, strict=True):
            if zone is not None:
                zones.append((zone, as_floats(row_of(prototypes.releases, slice(prototypes.mixes.shape[1])))))
        places = np.zeros((2, padded_count(len(rows) + MOST_LANES)), jax.dtypes.canonicalize_dtype(float))
        places[0, : len(rows)] = bands.x
        places[1, : len(rows)] = bands.y
        rows = rows[bands.order]
        shares = levels.shares(receptors.z[rows]) if len(levels.heights) > 1 else None
        return Floor(tuple(zones), places, rows, as_floats(levels.levels), as_floats(shares))


def atlas_for(roads: Roads, receptors: Receptors, scope: Scope, exact_work: float) -> Atlas | None:
    """The quickest atlas that is accurate for the `scope`, or None if there is none or another way is quicker.

    Quadrature would take the `exact_work`.
    """
    if not scope.means_only or not isinstance(scope.model, PlumeModel) or scope.model.weighs_by_radius:
        return None
    hours = len(scope.variants[0].met)
    means = max(scope.hours / hours, 1)
    table_work = _TABLE_RECEPTOR_WORK + _TABLE_PAIR_WORK * len(roads) + (means - 1) * _TABLE_MEMBER_WORK
    rival_work = min(len(receptors) * table_work, exact_work)
    if not _pays(means * _KERNEL_WORK, rival_work):
        return None
    network = Network(roads, receptors)
    if not network.stretch.any():
        return None
    pieces, releases = _pieces(network)
    floors = _floors(network.receptors.z, releases, scope)
    weights = np.ones((1, hours)) if scope.weights is None else scope.weights
    sum_of_group = np.full(network.group_count, -1) if scope.followed is None else scope.followed
    wanted = wanted_means(sum_of_group, len(weights))
    work = {resolution: _work(network, floors, wanted, resolution) for resolution in RESOLUTIONS}
    resolutions = [resolution for resolution in RESOLUTIONS if _pays(means * work[resolution], rival_work)]
    if not resolutions:
        return None

    radius = _close_radius(network)
    farthest = _farthest(network)
    views = Views.of(pieces, network.group[pieces.link], network.group_count, network.receptors, farthest)
    emission = _trial_emission(roads) * network.stretch
    heights = np.concatenate([floor.heights for floor in floors])
    slacks = list(_SLACKS)
    zones = _zones(scope, releases, heights, radius, farthest, slacks[0])
    while True:
        check = Check.of(views, radius, network.roads.width.max(), resolutions[0], zones, floors)
        of_kernel, of_mixes = _first_failure(check, scope, emission, weights, wanted)
        if of_kernel + of_mixes <= _MARGIN * TOLERANCE:
            break
        # Whichever error is the larger is made smaller, for as long as that is possible.
        if len(resolutions) > 1 and (of_kernel > of_mixes or len(slacks) == 1):
            del resolutions[0]
        elif len(slacks) > 1 and of_kernel < _MARGIN * TOLERANCE:
            del slacks[0]
            zones = _zones(scope, releases, heights, radius, farthest, slacks[0])
        else:
            return None
    resolution = resolutions[0]
    # Fewer receptors or hours save little of a map's work, so it all counts as shared.
    cost = Cost(numbers=4 + len(floors[-1].levels), shared=work[resolution] / hours)
    edges = resolution.edges(radius, farthest)
    return Atlas(pieces, edges, resolution, zones, floors, check, sum_of_group.astype(np.int32), cost)


def _pays(work: float, rival_work: float) -> bool:
    """Whether a map with so much `work` is done sooner than its rival."""
    return _START * work_rate() + work < rival_work


def _work(network: Network, floors: list[Levels], wanted: np.ndarray, resolution: Resolution) -> float:
    """The work of the `wanted` means of one model. A tile counts if it has receptors, and roads within reach."""
    roads = network.roads
    receptors = network.receptors
    receptor_spans = np.array([np.ptp(receptors.x), np.ptp(receptors.y)])
    road_spans = np.array([np.ptp([roads.x1, roads.x2]), np.ptp([roads.y1, roads.y2])])
    tiles = 0.0
    for outer in resolution.edges(_close_radius(network), _farthest(network))[1:]:
        side = outer / resolution.reach * resolution.tile
        tiles += min(np.prod(np.minimum(receptor_spans, road_spans + 2 * outer) / side + 1), len(receptors))
    kernel_work = _KERNEL_WORK * resolution.directions / RESOLUTIONS[0].directions
    levels = sum(len(floor.levels) for floor in floors)
    receptor_work = _RECEPTOR_WORK * len(receptors) * len(floors[-1].levels) * wanted.mean()
    return float(levels * (len(wanted) * kernel_work + wanted.sum() * tiles * _TILE_WORK) + len(wanted) * receptor_work)


def _close_radius(network: Network) -> float:
    return max(_RADIUS, _WIDTHS * network.roads.width.max())


def _farthest(network: Network) -> float:
    """No receptor is farther from any link [m]."""
    roads = network.roads

    def gap(ends: list[np.ndarray], places: np.ndarray) -> float:
        return max(np.max(ends) - places.min(), places.max() - np.min(ends))

    east = gap([roads.x1, roads.x2], network.receptors.x)
    north = gap([roads.y1, roads.y2], network.receptors.y)
    return max(math.hypot(east, north), _close_radius(network))


def _pieces(network: Network) -> tuple[Pieces, Release]:
    """Parts of the links that are short enough for the close tables and count as level, and their releases."""
    roads = network.roads
    link = np.flatnonzero(network.stretch).astype(np.int32)
    start = roads.x1 + 1j * roads.y1
    end = start + network.length * (network.east + 1j * network.north)
    steps = np.abs(network.slope) * network.length / (_RISE * np.maximum(roads.sigma_z0, _SHALLOWEST))
    counts = np.ceil(np.maximum(network.length / (2 * _close_radius(network)), steps))
    pieces = Pieces(link, start[link], end[link]).cut(counts[link])[0]
    along = np.abs((pieces.start + pieces.end) / 2 - start[pieces.link])
    return pieces, Release(roads.height[pieces.link] + network.slope[pieces.link] * along, roads.sigma_z0[pieces.link])


def _floors(z: np.ndarray, releases: Release, scope: Scope) -> list[Levels]:
    heights, counts = np.unique(z, return_counts=True) if np.ptp(z) else (z[:1], np.ones(1))
    crowded = counts >= _CROWD
    floors = [*heights[crowded, None], heights[~crowded]]
    return [choose_levels(floor, releases, scope) for floor in floors if len(floor)]


def _zones(
    scope: Scope, releases: Release, heights: np.ndarray, radius: float, farthest: float, slack: float
) -> list[Prototypes]:
    """The prototypes within the close `radius` [m] and beyond it, with a mix for each of the `releases`."""
    candidates, mixed = _candidates(releases)
    zones = []
    for inner, outer in ((1.0, radius), (radius / 2, farthest)):
        chosen = choose_prototypes(scope, candidates, heights, inner, outer, slack)
        mixes = mixed(chosen.mixes)
        if len(candidates.height) > mixes.shape[1]:
            # One real release joins the probes, so that the cubics between candidates are checked too.
            real = np.abs(mixes).sum(axis=1).argmax()
            probed = jax.tree.map(np.append, chosen.releases, row_of(releases, real))
            chosen = Prototypes(probed, mixes, np.vstack([chosen.probes, mixes[real]]))
        zones.append(chosen._replace(mixes=mixes))
    return zones


def _candidates(releases: Release) -> tuple[Release, Callable[[np.ndarray], np.ndarray]]:
    """The distinct `releases` or a lattice that spans them, and a function from their mixes to those of all."""
    kinds, kind = np.unique(releases.height + 1j * releases.sigma_z0, return_inverse=True)
    depth = max(kinds.imag.min(), _SHALLOWEST)
    heights, by_height = _lattice(kinds.real / depth)
    spreads, by_spread = _lattice(np.arcsinh(kinds.imag / _SHALLOWEST))
    if len(kinds) <= max(_MOST_RELEASES, len(heights) * len(spreads)):
        return Release(kinds.real, kinds.imag), lambda mixes: mixes[kind]

    def mixed(mixes: np.ndarray) -> np.ndarray:
        mixes = mixes.reshape(len(heights), len(spreads), -1)
        found = np.zeros((len(kinds), mixes.shape[2]))
        for index in range(len(spreads)):
            found += by_spread[:, [index]] * (by_height @ mixes[:, index])
        return found[kind]

    height, spread = np.meshgrid(depth * heights, _SHALLOWEST * np.sinh(spreads), indexing="ij")
    return Release(height.ravel(), spread.ravel()), mixed


def _lattice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Even nodes that span the `values`, and weights on them with the axes (value, node)."""
    span = np.ptp(values)
    count = max(math.ceil(span / _RELEASE_STEP) + 1, 4) if span else 1
    position = (values - values.min()) / (span or 1) * (count - 1)
    return np.linspace(values.min(), values.max(), count), cubics(position, count)


def _trial_emission(roads: Roads) -> np.ndarray:
    """The emission of the `roads`, or the same from all if it is not known or is all zero."""
    known = not is_traced(roads.emission) and np.any(roads.emission)
    return np.broadcast_to(np.asarray(roads.emission if known else 1.0, float), len(roads))


def _first_failure(
    check: Check, scope: Scope, emission: np.ndarray, weights: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The errors of the first variant that is beyond the margin, or else of the last."""
    for variant in scope.variants[: 1 if scope.others_optional else None]:
        errors = _errors(check, variant, emission, weights, wanted)
        if not errors.sum() <= _MARGIN * TOLERANCE:
            break
    return errors


def _errors(
    check: Check, variant: Variant, emission: np.ndarray, weights: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    model, met, emission, weights = as_floats((variant.model, variant.met, emission, weights))
    check = check.scaled(variant.factors) if variant.factors else check
    return np.asarray(check.errors(emission, model, _air_of(model, met)[0], weights, wanted))


_air_of = jax.jit(air_of)
