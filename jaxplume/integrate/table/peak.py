"""How finely a table must hold meander's peak across the wind.

Meander's weight is that at the distance along the wind, so it peaks for sources square to the wind, within a few
metres however far away they are. A grid blurs that peak. This does no harm where roads spread evenly in bearing, but
it does for a distant road that points at the receptor.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.scope import Scope
from jaxplume.integrate.table.angles import FINEST, fineness_work
from jaxplume.integrate.table.design import Peaks
from jaxplume.integrate.table.polar import COARSEST
from jaxplume.integrate.table.projection import TOLERANCE
from jaxplume.physics.plume import has_meander
from jaxplume.runtime.pytree import as_single
from jaxplume.runtime.tracing import is_traced

SECTORS = 720
"""Half a turn has so many sectors, in which the wind directions are marked that a table cannot serve."""

_AIM = 0.7 * TOLERANCE
"""An annulus is refined until its error is below this."""

_RINGING = 3
_LOST_AT_A_SHOULDER = 0.07
"""Over rough ground the peak has a flat top. A shoulder within so many resolutions loses this share of its fall."""

_MOST_PAIRS = 2**22
"""Of a larger job, an even sample of the receptors says how sharp the peak is."""

_WORK = 3e9
_SHARE_OF_EXACT = 0.02
"""An annulus may spend so much work on the peak, or this share of quadrature's work if that is more."""


def peaks_of(network: Network, scope: Scope, excess: Callable, edges: np.ndarray, exact_hour: float) -> Peaks:
    """The peak's needs between some `edges` [m]. They are all of a table's design that depends on the emissions.

    `excess` is that of `Bearings.errors`. An hour that the table leaves out takes the work `exact_hour`.
    """
    resolution = np.full(len(edges) - 1, COARSEST)
    blind = np.zeros(SECTORS, bool)
    if not has_meander(scope.model) or scope.model.weighs_by_radius or scope.pooled > 1:
        return Peaks(resolution, blind)
    bearings = Bearings(network.sampled(_MOST_PAIRS))
    allowed = max(_WORK, _SHARE_OF_EXACT * scope.hours * exact_hour)
    finest = FINEST * (2 if scope.turning else 0.5)

    def is_affordable(resolution: float, errors: np.ndarray) -> bool:
        """Whether this `resolution` is within the allowed work, plus what the hours in blind sectors would take."""
        spared = np.mean(errors > TOLERANCE) * scope.hours * exact_hour
        return resolution >= finest and fineness_work(network.row_count, scope, resolution) <= allowed + spared

    for annulus, radii in enumerate(pairwise(edges)):
        errors = bearings.errors(*radii, COARSEST, excess)
        while errors.max() >= _AIM and is_affordable(resolution[annulus] / 2, errors):
            resolution[annulus] /= 2
            errors = bearings.errors(*radii, resolution[annulus], excess)
        blind |= errors > TOLERANCE
    return Peaks(resolution, blind)


class Bearings:
    """Where each receptor's meander comes from, as shares of all of it."""

    def __init__(self, network: Network) -> None:
        pairs = network.pairs()
        link = pairs.link
        along = as_single(network.length[link] / 2 - pairs.foot)
        across = as_single(pairs.across)
        length = as_single(network.length)[link]
        self._radius = np.hypot(along, across) + 1
        self._bearing = (as_single(np.arctan2(network.east, network.north))[link] - np.arctan2(across, along)) / np.pi
        self._breadth = length * np.abs(across) / self._radius**2
        self._row = network.rows(pairs)
        emission = 1.0 if is_traced(network.roads.emission) else np.abs(network.roads.emission)
        # A scene may get other emissions, so even a silent link counts a little.
        emission = np.broadcast_to(emission / (np.mean(emission) or 1) + 0.1, len(network.length))
        weight = as_single(emission)[link] * length / self._radius**1.5
        self._share = weight / np.bincount(self._row, weight)[self._row]

    def errors(self, inner: float, outer: float, resolution: float, excess: Callable) -> np.ndarray:
        """For each sector of wind, the worst error that the roads between two radii [m] leave at this `resolution`.

        `excess` gives the share by which the peak stands above meander's weight at a distance along the wind.
        """
        chosen = np.flatnonzero((self._radius > inner) & (self._radius <= outer))
        sharp = resolution / np.maximum(self._breadth[chosen], resolution)
        blur = resolution * self._radius[chosen] / 2
        lost = np.maximum(excess(blur), _LOST_AT_A_SHOULDER * excess(2 * _RINGING * blur))
        errors = self._share[chosen] * sharp**2 * lost
        bins = round(np.pi / resolution)
        place = (self._bearing[chosen] % 1 * bins).astype(int) % bins
        sums = np.bincount(self._row[chosen] * np.int64(bins) + place, errors, bins + 1)
        worst = np.flatnonzero(sums > 0.005)
        spikes = sums[worst] - (sums[worst - 1] + sums[(worst + 1) % len(sums)]) / 2
        found = np.zeros(SECTORS)
        reach = int(_RINGING * resolution / np.pi * SECTORS) + 1
        sector = ((worst % bins + 0.5) / bins + 0.5) * SECTORS
        places = (sector.astype(int)[:, None] + np.arange(-reach, reach + 1)) % SECTORS
        np.maximum.at(found, places, spikes[:, None])
        return found
