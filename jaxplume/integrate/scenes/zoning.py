"""The choice of which parts of links go through matrices, and which through quadrature."""

import math
from collections.abc import Iterator

import numpy as np

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.matrices import near
from jaxplume.integrate.matrices.far import BINS_PER_MODE
from jaxplume.integrate.matrices.grid import (
    COLUMNS,
    MAX_MODES,
    MODE_BLOCK,
    RATIO,
    RINGS,
    TILES,
    Rings,
    Zone,
    zones_reaching,
)
from jaxplume.integrate.matrices.modes import NEAR_DISTANCE, most_modes, usual_modes
from jaxplume.integrate.matrices.prototypes import Releases, Trial
from jaxplume.integrate.matrices.ranges import Ranges, Term, near_radius
from jaxplume.integrate.matrices.spreading import Candidate
from jaxplume.integrate.matrices.trial_hours import usable_hours
from jaxplume.physics.plume import has_meander
from jaxplume.physics.site import Receptors, Roads

_STRETCHED_LENGTH = 3e-4
"""A link whose length in space may change by more than this share, as its heights are scaled, has no matrix."""

_FEW_LINKS = 128
_SLACK_OF_ORDERS = 5
"""The higher orders of the near basis are a few percent of the plume."""

# Rough seconds on two CPU cores. They only choose between two ways to one answer, so ratios are what counts.
LEVEL_PIECE_HOUR = 4e-6
SLOPING_PIECE_HOUR = 2e-5
_KERNEL_HOUR = 8e-6
_TABLE_HOUR = 1e-5
_MULTIPLY_ADD = 1e-11
_GRID_CELL = 1e-8
_SPREAD_PAIR = 5e-7
_SPREAD_NEAR_PAIR = 3e-5
_COMPILE_ZONE = 0.1
_COMPILE_METHOD = 1.5
_BEYOND_KERNELS = 3.0
"""Narrow plumes fill more tiles than those figures count."""


def telling_distance(roads: Roads, receptors: Receptors) -> float:
    """Where the width of a plume says most about which tiles it needs [m]. That is near, beside wide roads."""
    network = Network(roads, receptors[:: max(len(roads) * len(receptors) // 2**16, 1)])
    nearest, farthest = (each.reshape(-1, len(roads)) for each in network.distances(network.pairs()))
    wide = np.any(nearest < near_radius(network.roads.width), axis=1).mean() > 1 / 3
    return NEAR_DISTANCE if wide else float(farthest.max(initial=1.0))


def size_of(candidate: Candidate) -> int:
    """How many numbers its matrix holds."""
    modes, rows = candidate.rings.modes, len(candidate.prototypes.z) * candidate.row_count
    return rows * (
        TILES * near.columns_for(modes) if candidate.term == "near plume" else (1 + 2 * modes // MODE_BLOCK) * COLUMNS
    )


class Zoning:
    """The cheapest way to serve so many `hours`, `summed` or each on its own.

    Quadrature takes everything within some radius, and matrices the rest. Or matrices take the near field too.

    Attributes:
        matrices: The candidates that were chosen.
        pairs, radius: What is left to quadrature: the part of each pair's link within its radius [m].
        near: The pairs that have a part in the near basis.
        reach: The farthest that a receptor is from a link [m].
    """

    def __init__(self, network: Network, hours: int, summed: bool, trial: Trial) -> None:
        self._network, self._hours, self._summed, self._pairs = network, hours, summed, network.pairs()
        self._nearest, self._farthest = network.distances(self._pairs)
        self._trial, self._releases, self.reach = trial, Releases(network, trial), float(self._farthest.max())
        self._kinds = np.unique(network.roads.height + 1j * network.roads.sigma_z0, return_inverse=True)[1]
        self._steep = network.slope**2 * (trial.stretch**2 - 1) / 2 > _STRETCHED_LENGTH
        self.ranges = Ranges(network, self._pairs, self._nearest, has_meander(trial.model))
        self.matrices, within, self.radius, rest = self._cheapest(has_meander(trial.model))
        self.pairs, self.near = self._pairs.take(within), self._pairs.take(rest)

    @property
    def roughest(self) -> float:
        """The roughness [m] up to which the prototypes are known to hold."""
        model, met, any_other, *_ = self._trial
        mixed = self.matrices and self._releases.count > 2
        known = [] if met is None or any_other or not mixed else usable_hours(model, met)
        return 1.25 * float(known[0].roughness.max()) if known else math.inf

    @property
    def hour_seconds(self) -> float:
        """Roughly what one hour takes in the matrices."""
        return _BEYOND_KERNELS * sum(len(each.prototypes.z) * self._layer_hour(each) for each in self.matrices)

    def _cheapest(self, near_basis: bool) -> tuple[list[Candidate], np.ndarray, np.ndarray, np.ndarray]:
        """The matrices, the indices of the pairs for quadrature, their radii, and the indices of the near pairs."""
        link, within = self._pairs.link, np.arange(len(self._nearest))
        best, least = (list[Candidate](), within, within + np.inf, within[:0]), self._quadrature_cost(within)
        chosen, cost, edge = list[Candidate](), _COMPILE_METHOD, np.where(self._steep, np.inf, self.ranges.edge)
        for zone in zones_reaching(self.reach)[:-1]:
            if least < cost + _COMPILE_ZONE or (way := self._way("far", zone, within)) is None:
                return best
            chosen, cost, radius = chosen + way, cost + self._cost(way), np.maximum(edge, zone.inner)[link[within]]
            inside = self._nearest[within] < radius
            within, radius = within[inside], radius[inside]
            if (total := cost + self._quadrature_cost(within)) < least:
                best, least = (chosen, within, radius, within[:0]), total
        radius = np.where(self._steep[link[within]], np.inf, self.ranges.close_radius(self._pairs.take(within)))
        left, rest = self._nearest[within] < radius, within[self._farthest[within] > radius]
        cost += self._quadrature_cost(within[left]) + _COMPILE_METHOD
        for zone in zones_reaching(edge[link[rest]].max(initial=1.0)):
            for term in ("near plume", "near meander"):
                if not near_basis or least < cost + _COMPILE_ZONE or (way := self._way(term, zone, rest)) is None:
                    return best
                chosen, cost = chosen + way, cost + self._cost(way)
        return (chosen, within[left], radius[left], rest) if cost < least else best

    def _way(self, term: Term, zone: Zone, among: np.ndarray) -> list[Candidate] | None:
        """The cheapest matrices for a term in a zone, or None if no few prototypes will do."""
        among = among[self._farthest[among] > zone.inner]
        inner, outer = self.ranges.radii(term, zone, pairs := self._pairs.take(among))
        inside = np.minimum(self._farthest[among], outer) > np.maximum(self._nearest[among], inner)
        pairs = pairs.take(np.flatnonzero(inside & ~self._steep[pairs.link]))
        return min(self._ways(term, zone, pairs), key=self._cost, default=None) if len(pairs.link) else []

    def _ways(self, term: Term, zone: Zone, pairs: Pairs) -> Iterator[list[Candidate]]:
        """One matrix for the `pairs`, or one for each height of receptors, which has more kernels but fewer a row."""

        rings = self._rings(term, zone)

        def candidate(own: Pairs, level: int | None) -> Candidate | None:
            links, orders = np.flatnonzero(np.bincount(own.link)), None
            prototypes = self._releases.choose([zone], links, level)
            if prototypes and rings.half_width is not None:
                few = self._releases.choose([zone], links, level, _SLACK_OF_ORDERS, remember=False) or prototypes
                orders = np.repeat([0.0, 1.0, 2.0], [len(prototypes.z), len(few.z), len(few.z)])
                prototypes = prototypes.beside(few).beside(few)
            row_count = int(np.count_nonzero(np.bincount(self._network.rows(own))))
            return prototypes and Candidate(term, zone, rings.replace(order=orders), own, prototypes, row_count)

        if together := candidate(pairs, None):
            yield [together]
        heights = self._network.receptors.z
        levels = [pairs.take(np.flatnonzero((heights == z)[pairs.receptor])) for z in self._releases.levels]
        apart = [candidate(own, level) for level, own in enumerate(levels) if len(own.link)]
        if apart and all(apart):
            yield list(filter(None, apart))

    def _rings(self, term: Term, zone: Zone) -> Rings:
        """With the modes that the job's own plumes need, if those are final."""
        roads, reach = self._network.roads, self.reach if term == "far" else min(self.ranges.edge.max(), self.reach)
        if term == "near plume":  # All its zones have the same modes, which the farthest sets.
            rings = Rings(reach / RATIO, reach, 0.0, MAX_MODES, 1.0)
            half, modes = roads.width.max() / 2, near.modes_for(self._trial.model, self._most_modes(rings, MAX_MODES))
            return rings.replace(
                inner=zone.inner, modes=modes, half_width=half if self._trial.model.weighs_by_radius else None
            )
        # The cusp of meander stays sharp if the roads' whole span looks narrow from a zone, or if they are few.
        span = math.hypot(np.ptp([roads.x1, roads.x2]), np.ptp([roads.y1, roads.y2]))
        least = max(zone.inner / max(span, 1.0), 2.0 if term == "far" and len(roads) < _FEW_LINKS else 1.0)
        least = 0.5 if self._trial.model.weighs_by_radius else least  # Such meander is round.
        rings = Rings(zone.inner, reach, MODE_BLOCK * least, MAX_MODES, term == "far")
        blocks = max(self._most_modes(rings, usual_modes(zone)) / MODE_BLOCK, 1)
        return rings.replace(modes=MODE_BLOCK * 2 ** math.ceil(math.log2(blocks)))

    def _most_modes(self, rings: Rings, otherwise: int) -> float:
        model, met, *_, final = self._trial
        return most_modes(model, met, self._releases.middle(), rings) if final and met else otherwise

    def _cost(self, way: list[Candidate]) -> float:
        total = 0.0
        for candidate in way:
            term, _, rings, pairs, prototypes, rows = candidate
            spreading = _SPREAD_NEAR_PAIR if term == "near plume" else _SPREAD_PAIR
            building = rows * RINGS * BINS_PER_MODE * rings.modes * _GRID_CELL + len(pairs.link) * spreading
            total += _COMPILE_ZONE + len(prototypes.z) * (building + self._hours * self._layer_hour(candidate))
        return total

    def _layer_hour(self, candidate: Candidate) -> float:
        columns = 5 * near.columns_for(candidate.rings.modes) if candidate.term == "near plume" else 2 * COLUMNS
        return _KERNEL_HOUR + candidate.row_count * columns * _MULTIPLY_ADD * (0.02 if self._summed else 1)

    def _quadrature_cost(self, pairs: np.ndarray) -> float:
        counts = np.bincount(self._pairs.link[pairs], minlength=len(self._kinds))
        pieces = counts @ np.where(self._network.sloping, SLOPING_PIECE_HOUR, LEVEL_PIECE_HOUR)
        tables = _TABLE_HOUR * len(np.unique(self._kinds[counts > 0]))
        return _COMPILE_METHOD * (len(pairs) > 0) + self._hours * float(pieces + tables)
