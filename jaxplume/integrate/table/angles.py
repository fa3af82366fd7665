"""How finely a table resolves directions at each distance. Farther out, plumes and meander's peak are narrower."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from jaxplume.integrate.scope import Scope
from jaxplume.integrate.table.basis import HALF_TURN, Basis
from jaxplume.integrate.table.design import Band, Zone
from jaxplume.integrate.table.direct import directions_for
from jaxplume.integrate.table.polar import COARSEST, Grid, bins_for
from jaxplume.integrate.table.stretches import Annulus
from jaxplume.integrate.table.survey import MARGIN, Survey
from jaxplume.physics.plume import has_meander
from jaxplume.runtime.pytree import AnyArray

_DEGREE = np.radians(1) / 0.4
"""Cubics between whole degrees hold a plume of this opening."""

_FIRST_EDGE = 150.0
"""The first annulus reaches at least this far [m]."""

_EDGE_RATIO = 6.0
"""Each further annulus reaches about this times as far as the one before."""

FINEST = 5e-4
"""No grid holds a narrower opening."""

_NARROW = 0.015
"""A plume with less of an opening has too little meander to hide its edges."""

_ABRUPT_WIDTHS = 2.0
"""Within so many of its widths, a link's plume starts abruptly as the wind turns, so it needs every degree."""

_SHARP_FLANK = 0.05
"""The resolution that holds the flank of the widest plumes [radians]."""

_AT_A_START = 0.06
"""Near an area, the step and the resolution are at most this, since its plume is cut off where it starts."""

_FEW_DIRECTIONS = 120
"""With no more than so many in half a turn, the rest of the direct part repays being compiled apart."""

_PEAK_WIDTH = 3.0
"""Meander's weight hardly changes within this distance along the wind [m]."""

_LOST_HOUR = 1e9
"""An hour that a prepared scene leaves out is NaN under `jit`, so it counts as at least so much work."""

_FINENESS_WORK = 2e3
"""The work of building one row, times the resolution [radians]."""

_TURN_WORK = 6.0
"""Each turn of a degree adds so many times that."""

_GRID_WORK = 6e8
"""One more grid takes as long to compile as this work does, over a first and a later run."""


def edges_of(reach: float, direct: float) -> np.ndarray:
    """The edges of the annuli out to a `reach` [m]. The first annulus holds the `direct` radius [m]."""
    first = max(_FIRST_EDGE, direct)
    count = round(math.log(reach / first, _EDGE_RATIO))
    return np.r_[0, np.geomspace(first, reach, count + 1)] if count > 0 else np.array([0, reach])


def fineness_work(rows: int, scope: Scope, resolution: float | np.ndarray) -> float | np.ndarray:
    """About the work of building one prototype in an annulus of this `resolution` [radians]."""
    turns = 1 + scope.turning * _TURN_WORK * _DEGREE / resolution
    return rows * _FINENESS_WORK * turns / resolution


@dataclass(frozen=True)
class Angles:
    """The resolution of the annuli between some `edges` [m], in a table of so many `rows` and `prototypes`.

    Attributes:
        peak: The resolution that meander's peak needs in each annulus [radians].
        exact_hour: The work of an hour that the table leaves out.
        least_direct: Within this distance, even a thin link is integrated direction by direction [m].
    """

    edges: np.ndarray
    peak: np.ndarray
    scope: Scope
    survey: Survey
    rows: int
    prototypes: int
    exact_hour: float
    least_direct: float

    @cached_property
    def _openings(self) -> np.ndarray:
        """The least openings, with the axes (annulus, hour that was tried)."""
        return np.array([self.survey.openings(inner / 2, outer)[0] for inner, outer in pairwise(self.edges)]) / MARGIN

    @property
    def share_left_out(self) -> float:
        """The share of the hours whose plumes are too narrow."""
        return float(np.any(MARGIN * self._openings < self.narrowest[:, None], axis=0).mean())

    @cached_property
    def narrowest(self) -> np.ndarray:
        """For each annulus, the opening below which hours had better go to quadrature."""
        exact_hour = max(self.exact_hour, _LOST_HOUR) if self.scope.others_optional else self.exact_hour
        found = []
        for openings in np.sort(self._openings).clip(FINEST):
            table_work = self.prototypes * fineness_work(self.rows, self.scope, openings)
            hours_left = np.arange(len(openings)) / len(openings) * self.scope.hours
            found.append(openings[np.argmin(table_work + hours_left * exact_hour)])
        return np.array(found)

    def narrowest_at(self, distances: AnyArray) -> np.ndarray:
        """The least opening that the table holds at these `distances` [m], in whole degrees and between them."""
        whole = self.narrowest[np.searchsorted(self.edges[1:-1], distances)]
        between = 0 if self.scope.turning else _DEGREE if self.scope.slopes else np.inf
        return np.stack([whole, np.maximum(whole, between)])

    def turns(self, basis: Basis, section_rings: int) -> np.ndarray:
        """At how many turns of a degree each shape is stored, with the axes (section, shape).

        Meander's shapes are sharp one by one and smooth only together, so they all get the same.
        """
        sections = len(basis.rings.nodes) // section_rings
        finest = np.ones((sections, basis.shape_count))
        for (inner, outer), narrowest, peak in zip(pairwise(self.edges), self.narrowest, self.peak, strict=True):
            needed = np.full(basis.shape_count, 2 * peak if basis.along else 1.0)
            needed[: basis.plume_count] = np.resize(np.maximum(basis.openings, narrowest), basis.plume_count)
            touched = np.array(basis.rings_between(inner, outer)) // section_rings
            finest[touched] = np.minimum(finest[touched], needed)
        if basis.half_width and self.scope.pooled == 1:
            # A wide road's plume sets in with a kink as its end comes upwind, which whole degrees would round off.
            finest[0, : basis.plume_count] = np.minimum(finest[0, : basis.plume_count], _DEGREE / 2)
        return 2 ** np.ceil(np.log2(np.maximum(self.scope.turning * _DEGREE / finest, 1))).astype(int)

    def near(self, basis: Basis, outer: np.ndarray, width: np.ndarray, is_area: bool) -> list[Zone]:
        """The zones of the direct part, which has an `outer` radius [m] for each link of this `width` [m].

        In a mean, the errors of plumes that are narrower than a degree cancel.
        """
        first = self._annuli(basis, self.narrowest)[0]
        resolution = first.resolution if self.scope.pooled == 1 else max(first.resolution, _DEGREE)
        whole = Annulus(0 * outer, outer, first.step, resolution)
        directions = directions_for(resolution)
        if is_area:
            return [Zone(whole._replace(step=_AT_A_START, resolution=min(resolution, _AT_A_START)), HALF_TURN)]
        if directions > _FEW_DIRECTIONS or not width.any():
            return [Zone(whole, HALF_TURN)]
        abrupt = np.maximum(_ABRUPT_WIDTHS * width, self.least_direct)
        return [Zone(whole._replace(outer=abrupt), HALF_TURN), Zone(whole._replace(inner=abrupt), directions)]

    def bands(self, basis: Basis, section_rings: int) -> list[Band]:
        """The polar grids. Beyond the direct part, thin roads share theirs between the plume and meander."""
        shapes = range(basis.shape_count)
        # The flank of a very wide plume is sharp too, unless meander hides it.
        plume = self.narrowest if has_meander(self.scope.model) else np.minimum(self.narrowest, _SHARP_FLANK)
        meander = np.clip(_PEAK_WIDTH / self.edges[1:], self.peak, COARSEST) if basis.along else np.ones_like(plume)
        terms = {shapes[: basis.plume_count]: self._annuli(basis, plume)}
        if has_meander(self.scope.model):
            terms[shapes[basis.plume_count :]] = around = self._annuli(basis, meander)
            if not basis.half_width:
                nearest = around[0]._replace(outer=self.least_direct, resolution=COARSEST)
                shared = self._annuli(basis, np.minimum(plume, meander))
                terms = {shapes: shared, shapes[basis.plume_count :]: [nearest]}
        bands = []
        for term, annuli in terms.items():
            for shared in self._sharing(basis, annuli):
                rings = basis.rings_between(shared[0].inner, shared[-1].outer)
                bands.append(Band(Grid.of(basis, rings, term, _bins(shared), section_rings), shared))
        return bands

    def _annuli(self, basis: Basis, resolutions: np.ndarray) -> list[Annulus[float]]:
        """The annuli with their steps. Close rings need short ones, and so does a narrow plume's abrupt start."""
        annuli = []
        for (inner, outer), resolution in zip(pairwise(self.edges), resolutions, strict=True):
            is_abrupt = inner == 0 and self.scope.pooled == 1 and self.narrowest[0] < _NARROW
            closest = np.diff(np.log(basis.rings.nodes[basis.rings_between(inner, outer)])).min()
            annuli.append(Annulus(inner, outer, min(0.125 if is_abrupt else 0.25, 2.5 * closest), resolution))
        return annuli

    def _sharing(self, basis: Basis, annuli: list[Annulus[float]]) -> list[list[Annulus[float]]]:
        """Neighbours share a grid, unless its further cells take longer than another grid does."""
        cell_work = self.prototypes * (10 * self.rows + (8000 if self.scope.turning else 1000))

        def work(shared: list[Annulus[float]]) -> float:
            return _GRID_WORK + cell_work * _bins(shared) * len(basis.rings_between(shared[0].inner, shared[-1].outer))

        groups = [annuli[:1]]
        for annulus in annuli[1:]:
            if work([*groups[-1], annulus]) > work(groups[-1]) + work([annulus]):
                groups.append([])
            groups[-1].append(annulus)
        return groups


def _bins(annuli: list[Annulus[float]]) -> int:
    return bins_for(min(COARSEST, *(annulus.resolution for annulus in annuli)))
