"""A basis that is just fine enough for the plumes that a table is to hold, and what that table would cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.levels import Levels, choose_levels
from jaxplume.integrate.part import Cost
from jaxplume.integrate.prototypes import Prototypes, choose_prototypes
from jaxplume.integrate.scope import TRIAL_HOURS, Scope
from jaxplume.integrate.table.angles import Angles, edges_of
from jaxplume.integrate.table.basis import DIRECTIONS, Axis, Basis
from jaxplume.integrate.table.columns import Sections, TableColumns
from jaxplume.integrate.table.combinations import MOST_REPEATS, MOST_WEIGHTS, combinations_for
from jaxplume.integrate.table.design import Band, Design, Peaks
from jaxplume.integrate.table.peak import peaks_of
from jaxplume.integrate.table.polar import FOLDED
from jaxplume.integrate.table.projection import TOLERANCE, Heights, Projection
from jaxplume.integrate.table.stretches import Links, direct_radius
from jaxplume.integrate.table.survey import MARGIN, Survey, survey_of
from jaxplume.integrate.table.weights import OPENING_STEP
from jaxplume.physics.coupling import Release
from jaxplume.physics.plume import has_meander
from jaxplume.runtime.loops import even_size, ranges, row_of

_RINGS_AIM = 0.66
_COMBINATIONS_AIM = 0.55
"""A design aims at this share of the tolerance in its trials, so that plumes which were not tried hold too."""

_PROTOTYPES_OF_VOLUMES = 0.6
"""Volumes' prototypes aim at this share of the usual error, since rare hours have kinks that the trials miss."""

_LEVELS_AIM = 0.005
"""The share by which a mix of levels may miss a plume."""

_USUAL_COMBINATIONS = 0.2
"""A table has about this share of one prototype's functions as combinations, for one model and one height."""

_SECTION_RINGS = 8
"""The most rings in a section. Shorter ones hold more plumes that were not tried, in a larger table."""

_SECTION_SIZE = 7000
"""If every plume that will come is tried, a section may be as long as so many functions allow."""

_WIDEST_MARGIN = 1.4
"""The table holds openings up to this times the greatest that was found at a distance."""

_START_SPREADS = 4.5
"""So many sigma_y make up the width of a plume at its start."""

_FEW_ROWS = 256
"""With no more rows than this, a finer table costs little."""

_SLACK_OF_MEANS = 1.5
"""In a mean, the errors of single hours may be this times the root of a pool's hours as large."""

_LONG_ROADS = 2000.0
_SIDE_SHARE = 0.3
"""With more road than this [m], so much of the error in meander's weight towards the side is left.

That error arises where meander takes most of the emission, so all roads around a receptor dilute it.
"""

_NEAREST_WITHOUT_MEANDER = 20.0
"""Within this and two widths of a link, a plume's edge is too sharp for the table, unless meander hides it [m]."""

_LINK_WORK = 300.0
"""The work of cutting a link as one receptor sees it, and of gathering it."""

_POINTS_PER_WIDTH = 20
"""About so many Gauss points are integrated directly for a receptor, for each width in that part's radius."""

_PRODUCTS_IN_WORK = 200
"""So many of the direct part's products make a unit of work."""

_GAIN_WORK = 10.0
"""The work of preparing one gain of a polar grid."""

_NUMBER_WORK = 8.0
_CELL_WORK = 5.0
"""The work of building one number of the table, and of transforming one cell of a polar grid."""

_GAINS_IN_WORK = 30
"""Applying so many gains to one row makes a unit of work."""

_COLUMNS_IN_WORK = 40
"""So many columns of one row make a unit of work in an hour. Between degrees, each counts four times."""

_WEIGHT_WORK = 4.0
_TRIAL_WORK = 30.0
"""The work for one function's weight in an hour, and in a trial, before it is projected."""

_HOURLY_PROJECTIONS_IN_WORK = 100
_TRIAL_PROJECTIONS_IN_WORK = 15
"""Projecting a weight on so many combinations makes a unit of work, in an hour and in a trial."""


@dataclass(frozen=True)
class Draft:
    """A table before the costly search for its combinations. An hour that it leaves out takes the work `exact_hour`."""

    network: Network
    scope: Scope
    exact_hour: float

    def design(self) -> Design:
        """Search for the combinations, and settle the table."""
        releases, mixes, probes = self._prototypes
        basis = self._basis
        levels = self._levels
        angles = self._angles
        tried = row_of(releases, slice(self._prototype_count))
        found = combinations_for(self.scope, basis, tried, levels.levels, self._turns, _COMBINATIONS_AIM * self._aim)
        heights = Heights(levels.levels, levels.heights[levels.probes], levels.mixes[levels.probes])
        limits = angles.narrowest_at(basis.rings.samples), self._peaks.blind
        columns = TableColumns.of(found.turns)
        return Design(
            projection=Projection(
                basis, releases, probes, heights, found.analysis, found.synthesis, found.kept, *limits
            ),
            levels=levels,
            columns=columns,
            sections=Sections.of(columns, found.ranks, found.weights),
            bands=self._bands,
            near=angles.near(basis, self._direct_radii, self.network.roads.width, self._releases_and_links[1].is_area),
            links=self._releases_and_links[1].replace(mixes=mixes),
            between=self.scope.between_degrees,
            nearest=_NEAREST_WITHOUT_MEANDER + 2 * self._width if self._has_sharp_edges else 0.0,
            cost=self._cost(len(found.turns), len(columns.turn)),
            peak_resolution=self._peaks.resolution,
            peaks_of=self._peaks_of,
        )

    def expected_cost(self) -> Cost:
        """The cost with the usual count of combinations. Work that is done once is spread over all hours."""
        levels = len(self._levels.levels)
        sections = len(self._turns)
        cases = self.scope.trial_hours[1].size * min(levels, MOST_REPEATS)
        variety = math.sqrt(levels * min(len(self.scope.variants), 10) * TOLERANCE / self._aim)
        shapes = self._size / self._prototype_count
        combinations = min(min(_USUAL_COMBINATIONS * variety, 1) * shapes, sections * cases / self.scope.pooled)
        columns = combinations * self._turns.mean()
        weight_work = _TRIAL_WORK + combinations / sections / _TRIAL_PROJECTIONS_IN_WORK
        search = min(cases * self._size, MOST_WEIGHTS) * weight_work
        cost = self._cost(combinations, columns)
        once = search + _GAIN_WORK * self._gains(columns)
        left_out = (self._angles.share_left_out + self._peaks.blind.mean()) * self.exact_hour
        return cost._replace(shared=cost.shared + once / self.scope.hours + left_out)

    def _cost(self, combinations: float, columns: float) -> Cost:
        groups = self.network.group_count
        levels = len(self._levels.levels)
        numbers = DIRECTIONS * columns * groups
        cells = self._prototype_count * sum(band.grid.cells for band in self._bands)
        convolution = groups * (_CELL_WORK * cells + self._gains(columns) / _GAINS_IN_WORK)
        direct = self._direct_products(columns) / _PRODUCTS_IN_WORK
        degrees = 4 if self.scope.between_degrees else 1
        weight_work = _WEIGHT_WORK + combinations / len(self._turns) / _HOURLY_PROJECTIONS_IN_WORK
        return Cost(
            numbers=numbers,
            setup=_NUMBER_WORK * numbers + convolution + direct + _LINK_WORK * len(self.network.roads),
            hour=levels * groups * columns * degrees / _COLUMNS_IN_WORK,
            shared=levels * self._size * weight_work,
        )

    def _direct_products(self, columns: float) -> float:
        """How many products the direct part takes for one receptor. Thin roads have next to none."""
        if not self._width:
            return 0.0
        points = _POINTS_PER_WIDTH * self._direct_radii.max() / self._width
        return DIRECTIONS * self._turns.max() * self._size * (points + columns / len(self._turns))

    def _gains(self, columns: float) -> float:
        """How many gains the polar grids have."""
        inputs = self._prototype_count * sum(feed.inputs for grid, _ in self._bands for feed in grid.feeds)
        return len(FOLDED) * inputs * columns / len(self._turns) * (1 + self.scope.turning)

    @cached_property
    def _releases_and_links(self) -> tuple[Release, Links]:
        return _releases_and_links(self.network)

    @property
    def _releases(self) -> Release:
        return self._releases_and_links[0]

    @cached_property
    def _reach(self) -> float:
        return _reach(self.network)

    @property
    def _width(self) -> float:
        """The width of the widest link [m]."""
        return self.network.roads.width.max()

    @property
    def _has_sharp_edges(self) -> bool:
        """Whether a plume's edge is too sharp near its source. An area's is not, since it starts at a distance."""
        return not has_meander(self.scope.model) and not self.network.plume_start

    @cached_property
    def _levels(self) -> Levels:
        return choose_levels(np.unique(self.network.receptors.z), self._releases, self.scope, _LEVELS_AIM)

    @cached_property
    def _survey(self) -> Survey:
        return survey_of(self.scope, self._releases, np.sort(self._levels.levels), self._reach)

    @cached_property
    def _direct_radii(self) -> np.ndarray:
        """Each link's `direct_radius` [m]. For single hours it grows as the plumes near the roads narrow."""
        least, _ = self._survey.openings(1, direct_radius(self._width))
        radii = direct_radius(self.network.roads.width, least.min() if self.scope.pooled == 1 else math.inf)
        return np.maximum(radii, self._least_direct)

    @property
    def _least_direct(self) -> float:
        """The least of those radii [m]. A plume that starts at a distance is cut off there, across all its width."""
        widest = float(self._survey.widest_at(np.ones(())))
        return max(direct_radius(0.0), _START_SPREADS * widest * self.network.plume_start)

    @property
    def _edges(self) -> np.ndarray:
        """The edges of the annuli [m]."""
        return edges_of(self._reach, self._direct_radii.max())

    @property
    def _peaks_of(self) -> Callable[[Network], Peaks]:
        """The peak's needs for any emissions. The design keeps this, so it holds only the first variant."""
        scope = replace(self.scope, variants=self.scope.variants[:1])
        excess = partial(np.interp, xp=self._survey.distances, fp=self._survey.peak)
        return partial(peaks_of, scope=scope, excess=excess, edges=self._edges, exact_hour=self.exact_hour)

    @cached_property
    def _peaks(self) -> Peaks:
        return self._peaks_of(self.network)

    @cached_property
    def _prototypes(self) -> Prototypes:
        return choose_prototypes(
            self.scope,
            self._releases,
            self._levels.levels,
            inner=1,
            outer=self._reach + 1,
            slack=self._slack**0.5 * (_PROTOTYPES_OF_VOLUMES if self.network.is_round else 1),
            peak=self._peaks.resolution.min(),
        )

    @property
    def _prototype_count(self) -> int:
        return self._prototypes.probes.shape[1]

    @cached_property
    def _angles(self) -> Angles:
        sizes = self.network.row_count, self._prototype_count
        limits = self.exact_hour, self._least_direct
        return Angles(self._edges, self._peaks.resolution, self.scope, self._survey, *sizes, *limits)

    @property
    def _size(self) -> int:
        """How many functions the basis has."""
        return self._prototype_count * self._basis.shape_count * len(self._basis.rings.nodes)

    @property
    def _slack(self) -> float:
        """The factor on the errors that single hours may have."""
        return _SLACK_OF_MEANS * self.scope.pooled**0.5 if self.scope.pooled > 1 else 1

    @property
    def _aim(self) -> float:
        """The error that the design allows for.

        Seen from well beyond their own span, the roads are as a point, along which no error cancels.
        """
        ends = self.network.ends
        span = math.hypot(np.ptp(ends.real), np.ptp(ends.imag))
        if span < self._reach / 2:
            return 0.35 * TOLERANCE
        return 0.5 * TOLERANCE if self.network.row_count <= _FEW_ROWS else TOLERANCE

    @cached_property
    def _basis(self) -> Basis:
        """The basis, whose rings fill whole sections."""
        survey = self._survey
        tolerance = _RINGS_AIM * self._aim * self._slack
        end = self._reach + 2 * self._width + 3
        along = None if self.scope.model.weighs_by_radius else Axis.through(survey.along_nodes(end, tolerance))
        narrowest = self._angles.narrowest.min()
        steps = np.arange(-1, math.log(MARGIN * survey.openings(1, end)[1].max() / narrowest) / OPENING_STEP + 3)
        openings = narrowest * np.exp(OPENING_STEP * steps)
        is_long = np.maximum(self.network.length, self.network.roads.width).sum() > _LONG_ROADS

        def with_sections(most_rings: float) -> Basis:
            rings = Axis.through(survey.nodes(end, tolerance, most_rings))
            widest = np.minimum(_WIDEST_MARGIN * survey.widest_at(rings.samples), openings[-3])
            return Basis(rings, along, openings, widest, self._width / 2, _SIDE_SHARE if is_long else 1.0)

        return with_sections(self._most_rings(with_sections(math.inf)))

    def _most_rings(self, basis: Basis) -> int:
        """The most rings in one section."""
        all_levels = len(self._levels.levels) <= MOST_REPEATS or self.scope.hours <= TRIAL_HOURS
        is_all_tried = all_levels and len(self.scope.variants) == 1
        return max(is_all_tried * _SECTION_SIZE // (self._prototype_count * basis.shape_count), _SECTION_RINGS)

    @property
    def _section_rings(self) -> int:
        return even_size(len(self._basis.rings.nodes), self._most_rings(self._basis))

    @cached_property
    def _turns(self) -> np.ndarray:
        return self._angles.turns(self._basis, self._section_rings)

    @cached_property
    def _bands(self) -> list[Band]:
        return self._angles.bands(self._basis, self._section_rings)


def _reach(network: Network) -> float:
    """No receptor is farther from any link [m]."""
    receptors = network.receptors
    ends = network.ends
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 16, endpoint=False))
    spans = [(ends * turn).real.max() - ((receptors.x + 1j * receptors.y) * turn).real.min() for turn in turns]
    return 1.02 * max(spans) + 1


def _releases_and_links(network: Network) -> tuple[Release, Links]:
    """The distinct releases of level links come first, and then a run of heights along each sloping link."""
    roads = network.roads
    sloping = network.sloping
    kinds, kind = np.unique((roads.height + 1j * roads.sigma_z0)[~sloping], return_inverse=True)
    climb = (network.slope * network.length)[sloping]
    steps = np.ceil(np.abs(climb) / (0.08 * np.clip(roads.sigma_z0[sloping], 0.5, 2))).astype(int)
    link, place = ranges(steps + 1)
    height = np.r_[kinds.real, roads.height[sloping][link] + climb[link] * place / steps[link]]
    release, rise = np.zeros((2, len(roads)))
    release[~sloping] = kind
    release[sloping] = len(kinds) + np.flatnonzero(place == 0)
    rise[sloping] = steps / network.length[sloping]
    no_mixes = np.empty((0, 0))  # They follow once the prototypes are chosen.
    fields = network.source, roads.width, network.stretch, release, rise, no_mixes
    links = Links(*fields, plume_start=network.plume_start, is_round=network.is_round)
    return Release(height, np.r_[kinds.imag, roads.sigma_z0[sloping][link]]), links
