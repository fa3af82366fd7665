"""The zones of a table, each with a basis that is just fine enough for the plumes that it is to hold."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.levels import Levels, choose_levels
from jaxplume.integrate.maps.bands import ranges
from jaxplume.integrate.part import Cost
from jaxplume.integrate.prototypes import Prototypes, choose_prototypes
from jaxplume.integrate.scope import TRIAL_HOURS, Scope
from jaxplume.integrate.table.basis import DIRECTIONS, Axis, Basis, importance
from jaxplume.integrate.table.combinations import MOST_REPEATS, MOST_WEIGHTS, combinations_for
from jaxplume.integrate.table.design import TOLERANCE, Band, Columns, Design
from jaxplume.integrate.table.peak import SECTORS, Bearings
from jaxplume.integrate.table.polar import MODES_PER_OPENING, Grid
from jaxplume.integrate.table.stretches import Links, direct_radius
from jaxplume.integrate.table.survey import Survey, survey_of
from jaxplume.integrate.table.weights import OPENING_STEP
from jaxplume.integrate.table.zone import Zone
from jaxplume.physics.coupling import Release
from jaxplume.physics.plume import has_meander
from jaxplume.runtime.loops import row_of

_AIM = 0.7
_COMBINATIONS_AIM = 0.35
"""A design aims at this share of the tolerance in its trials, so that plumes which were not tried hold too."""

_LEVELS_AIM = 0.005
"""The share by which a mix of levels may miss a plume."""

_USUAL_COMBINATIONS = 0.2
"""As a share of one prototype's functions, for one model and one height of receptors."""

_SECTION_RINGS = 8
"""The most rings in a section. Shorter ones hold more plumes that were not tried, in a larger table."""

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

_NARROW = 0.015
"""A plume with less of an opening has too little meander to hide its edges."""

_MARGIN = 1.08
"""On the range of openings."""

_PEAK_WIDTH = 3.0
"""Meander's weight hardly changes within this distance along the wind [m]."""

_MOST_PAIRS = 2**22
"""Of a larger job, an even sample of the receptors says how sharp meander's peak is."""

_LINK_WORK = 300.0
"""For cutting a link as one receptor sees it, and gathering it."""

_GAIN_WORK = 8.0
"""For preparing the convolution of one cell to one column."""

_LOST_HOUR = 1e9
"""An hour that a prepared scene leaves out is NaN under `jit`, so it counts as at least so much work."""

_PEAK_WORK = 3e9
_PEAK_SHARE = 0.02
"""What a zone may spend on meander's peak across the wind, or as a share of quadrature's work if that is more."""


def drafts_for(network: Network, scope: Scope, exact_hour: float) -> tuple["Draft", ...]:
    """One for each zone, from the outermost in. An hour that they do not cover takes the work `exact_hour`."""
    releases, links = _releases(network)
    reach = _reach(network)
    levels = choose_levels(np.unique(network.receptors.z), releases, scope, _LEVELS_AIM)
    survey = survey_of(scope, releases, np.sort(levels.levels), reach)
    bearings = None
    if has_meander(scope.model) and not scope.model.weighs_by_radius and scope.pooled == 1:
        stride = 1 + len(network.receptors) * len(network.roads) // _MOST_PAIRS
        bearings = Bearings(network.at(slice(None, None, stride)))
    first = max(_FIRST_EDGE, direct_radius(links.width.max()))
    count = 0 if scope.pooled > 1 else round(math.log(reach / first, _ZONE_RATIO) + 0.1)
    edges = [0.0, *np.geomspace(first, reach, count + 1)] if count > 0 else [0.0, reach]
    shared = network, scope, survey, releases, levels, links, bearings, exact_hour
    return tuple(Draft(inner, outer, *shared) for inner, outer in pairwise(edges))[::-1]


@dataclass(frozen=True)
class Draft:
    """The zone between an `inner` and an `outer` radius [m], before the costly search for its combinations."""

    inner: float
    outer: float
    network: Network
    scope: Scope
    survey: Survey
    releases: Release
    levels: Levels
    links: Links
    bearings: Bearings | None
    exact_hour: float

    def design(self) -> Design:
        """With the combinations."""
        prototypes = self._prototypes
        tried = row_of(prototypes.releases, slice(self._prototype_count))
        analysis, synthesis, kept, combined, turns = combinations_for(
            self.scope,
            self._basis,
            tried,
            self.levels.levels,
            self._turns,
            self._sections,
            _COMBINATIONS_AIM * self._aim,
        )
        narrowest_between = max(self._narrowest, _DEGREE / turns.max()) if self._between else np.inf
        narrowest = np.array([self._narrowest, narrowest_between])
        combination, turn = ranges(turns)
        return Design(
            zone=Zone(
                self._basis, prototypes.releases, prototypes.probes, analysis, synthesis, kept, narrowest, self._blind
            ),
            levels=self.levels,
            columns=Columns(combination, turn, turns[combination]),
            combined=combined,
            bands=self._bands,
            links=self.links._replace(mixes=prototypes.mixes),
            step=self._step,
            resolution=self._narrowest if self.scope.pooled == 1 else max(self._narrowest, _DEGREE),
            between=self._between,
            nearest=0.0 if has_meander(self.scope.model) else _NEAREST_WITHOUT_MEANDER + 2 * self.links.width.max(),
            cost=self._cost(len(turns), len(turn)),
        )

    def expected_cost(self) -> Cost:
        """With the usual count of combinations, and with the work that no receptor adds to spread over all hours."""
        cases = self.scope.trial_hours()[1].size * min(len(self.levels.levels), MOST_REPEATS)
        variety = math.sqrt(len(self.levels.levels) * min(len(self.scope.variants), 10) * TOLERANCE / self._aim)
        shapes = self._size / self._prototype_count
        combinations = min(min(_USUAL_COMBINATIONS * variety, 1) * shapes, self._sections * cases / self.scope.pooled)
        columns = combinations * self._turns.mean()
        search = min(cases * self._size, MOST_WEIGHTS) * (30 + combinations / self._sections / 15)
        gains = _GAIN_WORK * self._cells * columns * (1 + self._turning)
        cost = self._cost(combinations, columns)
        return cost._replace(shared=cost.shared + (search + gains) / self.scope.hours)

    def _cost(self, combinations: float, columns: float) -> Cost:
        groups = self.network.group_count
        levels = len(self.levels.levels)
        numbers = DIRECTIONS * columns * groups
        convolution = groups * self._cells * (5 + columns * (1 + self._turning) / 100)
        return Cost(
            numbers=numbers,
            setup=8 * numbers + convolution + _LINK_WORK * len(self.network.roads),
            hour=levels * groups * columns / (10 if self._between else 40),
            shared=levels * self._size * (4 + combinations / self._sections / 100),
        )

    @property
    def _rows(self) -> int:
        return len(self.network.receptors) * self.network.group_count

    @property
    def _turning(self) -> bool:
        """Whether directions between whole degrees will come."""
        return self.scope.any_direction or bool(np.any(self.scope.variants[0].met.wind_direction % 1))

    @property
    def _between(self) -> bool:
        """Whether the table interpolates between directions."""
        return self._turning or self.scope.slopes

    @property
    def _slack(self) -> float:
        """The factor on the errors that single hours may have."""
        return _SLACK_OF_MEANS * self.scope.pooled**0.5 if self.scope.pooled > 1 else 1

    @property
    def _aim(self) -> float:
        """Seen from well beyond their own span, the roads are as a point, along which no error cancels."""
        roads = self.network.roads
        span = math.hypot(np.ptp([roads.x1, roads.x2]), np.ptp([roads.y1, roads.y2]))
        if span < self.outer / 2:
            return 0.35 * TOLERANCE
        return 0.5 * TOLERANCE if self._rows <= _FEW_ROWS else TOLERANCE

    @cached_property
    def _prototypes(self) -> Prototypes:
        distances = max(self.inner / 1.1, 1), self.outer + 1
        slack = self._slack**0.5
        return choose_prototypes(self.scope, self.releases, self.levels.levels, *distances, slack, self._peak)

    @property
    def _prototype_count(self) -> int:
        return self._prototypes.probes.shape[1]

    @property
    def _size(self) -> int:
        """How many functions the basis has."""
        return self._prototype_count * len(self._turns) * len(self._basis.rings.nodes)

    @property
    def _section_rings(self) -> float:
        """One section serves if every plume that will come is among the trials."""
        all_levels = len(self.levels.levels) <= MOST_REPEATS or self.scope.hours <= TRIAL_HOURS
        return math.inf if all_levels and len(self.scope.variants) == 1 else _SECTION_RINGS

    @property
    def _sections(self) -> int:
        return max(math.ceil(len(self._basis.rings.nodes) / self._section_rings), 1)

    @property
    def _fineness_work(self) -> float:
        """Over the finest angle that the zone holds [radians], this is about the work of building one prototype."""
        return self._rows * (2e5 if self._turning else 2e3)

    @property
    def _cells(self) -> int:
        """Of the polar grids of one row."""
        return self._prototype_count * sum(band.grid.cells for band in self._bands)

    @property
    def _step(self) -> float:
        """A stretch's length over its distance. Beside a road, a narrow plume's abrupt start needs short ones."""
        is_abrupt = self.inner == 0 and self.scope.pooled == 1 and self._narrowest < _NARROW
        return min(0.125 if is_abrupt else 0.25, 2.5 * np.diff(np.log(self._basis.rings.nodes)).min())

    @cached_property
    def _peak(self) -> float:
        """The resolution for meander's peak across the wind [radians]."""
        allowed = max(_PEAK_WORK, _PEAK_SHARE * self.scope.hours * self.exact_hour)
        finest = max(self._fineness_work / allowed, _FINEST * (2 if self._turning else 0.5))
        resolution = _COARSEST
        while resolution / 2 >= finest and self._peak_errors(resolution).max() >= _AIM * TOLERANCE:
            resolution /= 2
        return resolution

    @property
    def _blind(self) -> np.ndarray:
        """The sectors of wind in which even that resolution will not do."""
        return self._peak_errors(self._peak) > TOLERANCE

    def _peak_errors(self, resolution: float) -> np.ndarray:
        if self.bearings is None:
            return np.zeros(SECTORS)
        excess = partial(np.interp, xp=self.survey.distances, fp=self.survey.peak)
        return self.bearings.errors(self.inner, self.outer, resolution, excess)

    @cached_property
    def _narrowest(self) -> float:
        """The opening below which hours had better go to quadrature, since a table's work grows as its inverse."""
        openings = np.sort(self.survey.openings(self.inner / 2, self.outer)[0]).clip(_FINEST * _MARGIN) / _MARGIN
        table_work = self._prototype_count * self._fineness_work / openings
        hours_left = np.arange(len(openings)) / len(openings) * self.scope.hours
        exact_hour = max(self.exact_hour, _LOST_HOUR) if self.scope.others_optional else self.exact_hour
        return openings[np.argmin(table_work + hours_left * exact_hour)]

    @cached_property
    def _basis(self) -> Basis:
        """A wide plume's x is below the radius, so the rings start within the inner one."""
        survey = self.survey
        tolerance = _AIM * self._aim * self._slack
        width = self.links.width.max()
        end = self.outer + 2 * width + 3
        widest = survey.openings(self.inner / 1.5, end)[1].max()
        start = max(self.inner / math.hypot(1, 3 * widest) - 2 * width, 1.0)
        widest = _MARGIN * survey.openings(start, end)[1].max()
        inner = max(self.inner, 1.0)
        rings = Axis.through(
            survey.nodes(start, end, tolerance, importance(survey.distances, inner), self._section_rings)
        )
        along = None if self.scope.model.weighs_by_radius else Axis.through(survey.along_nodes(end, tolerance))
        steps = np.arange(-1, math.log(widest / self._narrowest) / OPENING_STEP + 3)
        return Basis(rings, inner, along, self._narrowest * np.exp(OPENING_STEP * steps), width / 2)

    @cached_property
    def _turns(self) -> np.ndarray:
        """For each shape. Meander's are sharp one by one and smooth only together, so they all get the same."""
        basis = self._basis
        plume = np.resize(np.maximum(basis.openings, self._narrowest), basis.plume_count)
        meander = np.full(len(basis.along.nodes), 2 * self._peak) if basis.along else 1
        needed = np.maximum(self._turning * _DEGREE / np.r_[plume, meander], 1)
        return 2 ** np.ceil(np.log2(needed)).astype(int)

    @cached_property
    def _bands(self) -> list[Band]:
        """Farther out, plumes are narrower and need more bins. Thin roads can share a grid between both terms."""
        basis = self._basis
        width = self.links.width.max()
        shapes = range(len(self._turns))
        bands = []
        outer = self.outer
        while outer > self.inner:
            narrowest = self.survey.openings(self.inner, outer)[0].min() / _MARGIN
            plume = float(min(max(narrowest, self._narrowest), _COARSEST))
            meander = min(max(_PEAK_WIDTH / outer, self._peak), _COARSEST) if basis.along else _COARSEST
            finest = min(plume, meander)
            is_split = finest < _COARSEST / 2 and outer > _BAND_RATIO**1.5 * max(self.inner, _FIRST_EDGE)
            inner = outer / _BAND_RATIO if is_split else self.inner
            first, last = basis.rings.first[basis.rings.place(np.array([max(inner - 2 * width, 1), outer + 2 * width]))]
            terms = {shapes: finest}
            if self.inner == 0 or width > 0:
                terms = {shapes[: basis.plume_count]: plume, shapes[basis.plume_count :]: meander}
            for term, resolution in terms.items():
                bands.append(Band(inner, outer, resolution, Grid.of(basis, range(first, last + 4), term, resolution)))
            outer = inner
        return bands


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
