"""The zones of a table, each with a basis that is just fine enough for the plumes that it is to hold."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.maps.bands import ranges
from jaxplume.integrate.part import Cost
from jaxplume.integrate.prototypes import choose_prototypes
from jaxplume.integrate.scope import Scope
from jaxplume.integrate.table.basis import DIRECTIONS, Axis, Basis, importance
from jaxplume.integrate.table.combinations import combinations_for
from jaxplume.integrate.table.peak import SECTORS, Bearings
from jaxplume.integrate.table.polar import MODES_PER_OPENING, Grid
from jaxplume.integrate.table.stretches import Links, direct_radius
from jaxplume.integrate.table.survey import Survey, survey_of
from jaxplume.integrate.table.weights import OPENING_STEP, Zone
from jaxplume.physics.coupling import Release
from jaxplume.physics.plume import has_meander
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import Numbers

TOLERANCE = 0.028
"""The most by which an interpolation may miss the plume of a single point."""

_AIM = 0.7
_COMBINATIONS_AIM = 0.35
"""A design aims at this share of the tolerance in its trials, so that plumes which were not tried hold too."""

_FEW_ROWS = 256
"""With no more rows than this, a finer table costs little."""

_SLACK_OF_MEANS = 1.5
"""In a mean, the errors of single hours may be this times the root of a pool's hours as large."""

_DEGREE = np.radians(1) / 0.4
"""Cubics between whole degrees hold a plume of this opening."""

_FIRST_EDGE = 150.0
"""Of the first zone, at least [m]."""

_NEAREST_WITHOUT_MEANDER = 20.0
"""Within this and two widths of a link, a plume's edge is too sharp for the table, unless meander hides it [m]."""

_ZONE_RATIO = 12.0
_BAND_RATIO = 2.5
"""Of an outer radius to an inner one."""

_COARSEST = MODES_PER_OPENING / 180
_FINEST = 5e-4
"""The openings that grids hold at least, and at most."""

_MARGIN = 1.08
"""On the range of openings."""

_PEAK_WIDTH = 3.0
"""Meander's weight hardly changes within this distance along the wind [m]."""

_MOST_PAIRS = 2**22
"""Of a larger job, an even sample of the receptors says how sharp meander's peak is."""

_LINK_WORK = 300.0
"""For cutting a link as one receptor sees it, and gathering it."""

_PEAK_WORK = 3e9
"""What a zone may spend on holding meander's peak across the wind."""


class Columns(NamedTuple):
    """Each holds a `combination` at whole degrees plus `turn` / `turns`. A sharp one has several turns."""

    combination: Numbers
    turn: Numbers
    turns: Numbers


class Band(NamedTuple):
    """A polar grid for the roads between two radii [m], which holds openings down to a `resolution`."""

    inner: float
    outer: float
    resolution: float
    grid: Grid


class Design(NamedTuple):
    """One zone, for any of a job's receptors.

    Attributes:
        combined: The weights of each combination, with the axes (prototype, shape, ring, combination).
        step: A stretch may be this long, times its distance.
        between: Whether the table interpolates between directions.
        nearest: A link that comes nearer than this to a receptor is left to quadrature [m].
    """

    zone: Zone
    columns: Columns
    combined: np.ndarray
    bands: list[Band]
    links: Links
    step: float
    between: bool
    nearest: float
    cost: Cost


def designs_for(network: Network, scope: Scope, exact_hour: float) -> tuple[Design, ...]:
    """From the outermost zone in. An hour that they do not cover takes the work `exact_hour`."""
    releases, links = _releases(network)
    reach = _reach(network)
    survey = survey_of(scope, releases, np.unique(network.receptors.z), reach)
    has_peak = has_meander(scope.model) and not scope.model.weighs_by_radius and scope.pooled == 1
    bearings = (
        Bearings(network.at(slice(None, None, 1 + len(network.receptors) * len(network.roads) // _MOST_PAIRS)))
        if has_peak
        else None
    )
    designer = _Designer(network, scope, survey, releases, links, bearings, exact_hour)
    first = max(_FIRST_EDGE, direct_radius(links.width.max()))
    count = 0 if scope.pooled > 1 else round(math.log(reach / first, _ZONE_RATIO) + 0.1)
    edges = [0.0, *np.geomspace(first, reach, count + 1)] if count > 0 else [0.0, reach]
    return tuple(designer.zone(*ends) for ends in pairwise(edges))[::-1]


@dataclass(frozen=True)
class _Designer:
    network: Network
    scope: Scope
    survey: Survey
    releases: Release
    links: Links
    bearings: Bearings | None
    exact_hour: float

    @property
    def rows(self) -> int:
        return len(self.network.receptors) * self.network.group_count

    @property
    def turning(self) -> bool:
        """Whether directions between whole degrees will come."""
        return self.scope.any_direction or bool(np.any(self.scope.variants[0].met.wind_direction % 1))

    def zone(self, inner: float, outer: float) -> Design:
        """For the roads between two radii [m]."""
        slack = _SLACK_OF_MEANS * self.scope.pooled**0.5 if self.scope.pooled > 1 else 1
        heights = np.unique(self.network.receptors.z)
        peak, blind = self._peak(inner, outer)
        prototypes = choose_prototypes(
            self.scope, self.releases, heights, max(inner / 1.5, 1), outer + 1, slack**0.5, peak
        )
        count = prototypes.probes.shape[1]
        narrowest = self._narrowest(inner, outer, count)
        # Seen from well beyond their own span, the roads are as a point, along which no error cancels.
        roads = self.network.roads
        compact = math.hypot(np.ptp([roads.x1, roads.x2]), np.ptp([roads.y1, roads.y2])) < outer / 2
        aim = TOLERANCE * (0.35 if compact else 0.5 if self.rows <= _FEW_ROWS else 1)
        basis = self._basis(inner, outer, narrowest, _AIM * aim * slack)
        turns = self._turns(basis, narrowest, peak)
        tried = row_of(prototypes.releases, slice(count))
        aim *= _COMBINATIONS_AIM
        analysis, synthesis, combined, turns = combinations_for(self.scope, basis, tried, heights, turns, aim)
        between = self.turning or self.scope.slopes
        least = np.array([narrowest, max(narrowest, _DEGREE / turns.max()) if between else np.inf])
        combination, turn = ranges(turns)
        bands = list(self._bands(basis, inner, outer, narrowest, peak))
        numbers = DIRECTIONS * len(turn) * self.network.group_count
        cells = count * sum(band.grid.cells for band in bands) * self.network.group_count
        setup = 8 * numbers + cells * (5 + len(turn) * (1 + self.turning) / 100) + _LINK_WORK * len(self.network.roads)
        shared = combined[..., 0].size * len(heights) * (4 + len(turns) / 100)
        return Design(
            Zone(basis, prototypes.releases, prototypes.probes, analysis, synthesis, least, blind),
            Columns(combination, turn, turns[combination]),
            combined,
            bands,
            self.links._replace(mixes=prototypes.mixes),
            min(0.25, 2.5 * np.diff(np.log(basis.rings.nodes)).min()),
            between,
            0.0 if has_meander(self.scope.model) else _NEAREST_WITHOUT_MEANDER + 2 * self.links.width.max(),
            Cost(numbers, setup, numbers / DIRECTIONS / (10 if between else 40), shared),
        )

    def _peak(self, inner: float, outer: float) -> tuple[float, np.ndarray]:
        """The resolution for meander's peak across the wind, and the sectors of wind in which even that will not do."""
        resolution = _COARSEST
        errors = np.zeros(SECTORS)
        # The work grows as the inverse of the resolution, and far more so with turns.
        finest = max(self.rows * 2e3 / _PEAK_WORK, _FINEST * (2 if self.turning else 0.5))
        while self.bearings:
            excess = partial(np.interp, xp=self.survey.distances, fp=self.survey.peak)
            errors = self.bearings.errors(inner, outer, resolution, excess)
            if errors.max() < _AIM * TOLERANCE or resolution / 2 < finest:
                break
            resolution /= 2
        return resolution, errors > TOLERANCE

    def _narrowest(self, inner: float, outer: float, prototypes: int) -> float:
        """The opening below which hours had better go to quadrature, since a table's work grows as its inverse."""
        openings = np.sort(self.survey.openings(inner / 2, outer)[0]).clip(_FINEST * _MARGIN) / _MARGIN
        wide = inner == 0 and self.links.width.any()
        table = self.rows * (2e3 * prototypes + self.turning * (2e5 if wide else 2e4)) / openings
        left = np.arange(len(openings)) / len(openings) * self.scope.hours
        return openings[np.argmin(table + left * self.exact_hour)]

    def _basis(self, inner: float, outer: float, narrowest: float, tolerance: float) -> Basis:
        """A wide plume's x is below the radius, so the rings start within the `inner` one."""
        width = self.links.width.max()
        end = outer + 2 * width + 3
        widest = self.survey.openings(inner / 1.5, end)[1].max()
        start = max(inner / math.hypot(1, 3 * widest) - 2 * width, 1.0)
        widest = _MARGIN * self.survey.openings(start, end)[1].max()
        inner = max(inner, 1.0)
        rings = Axis.through(self.survey.nodes(start, end, tolerance, importance(self.survey.distances, inner)))
        along = None if self.scope.model.weighs_by_radius else Axis.through(self.survey.along_nodes(end, tolerance))
        openings = narrowest * np.exp(OPENING_STEP * np.arange(-1, math.log(widest / narrowest) / OPENING_STEP + 3))
        return Basis(rings, inner, along, openings, width / 2)

    def _turns(self, basis: Basis, narrowest: float, peak: float) -> np.ndarray:
        """For each shape. Meander's are sharp one by one and smooth only together, so they all get the same."""
        plume = np.resize(np.maximum(basis.openings, narrowest), basis.plume_count)
        meander = np.full(len(basis.along.nodes), 2 * peak) if basis.along else 1
        return 2 ** np.ceil(np.log2(np.maximum(self.turning * _DEGREE / np.r_[plume, meander], 1))).astype(int)

    def _bands(self, basis: Basis, inner: float, outer: float, narrowest: float, peak: float) -> Iterator[Band]:
        """Farther out, plumes are narrower and need more bins. Thin roads can share a grid between both terms."""
        width = self.links.width.max()
        count = basis.plume_count + (len(basis.along.nodes) if basis.along else 1)
        apart = inner == 0 or width > 0
        while outer > inner:
            plume = float(min(max(self.survey.openings(inner, outer)[0].min() / _MARGIN, narrowest), _COARSEST))
            meander = min(max(_PEAK_WIDTH / outer, peak), _COARSEST) if basis.along else _COARSEST
            finest = min(plume, meander)
            start = (
                outer / _BAND_RATIO
                if finest < _COARSEST / 2 and outer > _BAND_RATIO**1.5 * max(inner, _FIRST_EDGE)
                else inner
            )
            first, last = basis.rings.first[basis.rings.place(np.array([max(start - 2 * width, 1), outer + 2 * width]))]
            terms = {range(basis.plume_count): plume, range(basis.plume_count, count): meander}
            for shapes, resolution in terms.items() if apart else [(range(count), finest)]:
                yield Band(start, outer, resolution, Grid.of(basis, range(first, last + 4), shapes, resolution))
            outer = start


def _reach(network: Network) -> float:
    """No receptor is farther from any link [m]."""
    roads, receptors = network.roads, network.receptors
    ends = np.r_[roads.x1, roads.x2] + 1j * np.r_[roads.y1, roads.y2]
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 16, endpoint=False))
    spans = [(ends * turn).real.max() - ((receptors.x + 1j * receptors.y) * turn).real.min() for turn in turns]
    return 1.02 * max(spans) + 1


def _releases(network: Network) -> tuple[Release, Links]:
    """The distinct ones of level links, and then a run of heights along each sloping link."""
    roads, sloping = network.roads, network.sloping
    kinds, kind = np.unique((roads.height + 1j * roads.sigma_z0)[~sloping], return_inverse=True)
    climb = (network.slope * network.length)[sloping]
    steps = np.ceil(np.abs(climb) / (0.08 * np.clip(roads.sigma_z0[sloping], 0.5, 2))).astype(int)
    link, place = ranges(steps + 1)
    height = np.r_[kinds.real, roads.height[sloping][link] + climb[link] * place / steps[link]]
    release, rise = np.zeros((2, len(roads)))
    release[~sloping] = kind
    release[sloping] = len(kinds) + np.flatnonzero(place == 0)
    rise[sloping] = steps / network.length[sloping]
    heading = np.arctan2(network.east, network.north)
    links = Links(network.source, heading, roads.width, network.stretch, release, rise, None)
    return Release(height, np.r_[kinds.imag, roads.sigma_z0[sloping][link]]), links
