"""A scene made ready for any weather: which parts go through quadrature, and which through matrices."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxplume.integrate.batching import hours_in_block
from jaxplume.integrate.closed_form import FORMULAS
from jaxplume.integrate.exact import Batch, point_batch, road_batches
from jaxplume.integrate.geometry import Network, Pairs, has_traced_geometry
from jaxplume.integrate.polar.emissions import BINS_PER_MODE
from jaxplume.integrate.polar.grid import MODE_BLOCK, RINGS, Zone, zones_reaching
from jaxplume.integrate.polar.product import (
    ZoneMatrix,
    empty_matrix,
    zone_matrix,
)
from jaxplume.integrate.polar.prototypes import Prototypes, prototypes_for
from jaxplume.integrate.polar.releases import Releases, Trial
from jaxplume.integrate.quadrature import rule_for
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import Model, PlumeModel
from jaxplume.physics.pytree import Pytree, as_floats, is_traced, static
from jaxplume.physics.site import Points, Receptors, Sources
from jaxplume.physics.weather import Weather

METHODS = ("fast", "exact", *FORMULAS)

_FEW_RELEASES = 64
_STRETCHED_LENGTH = 3e-4
"""A link whose length in space may change by more than this share, as its heights are scaled, has no matrix."""

# Rough seconds on two CPU cores. They only choose between two ways to one answer, so ratios are what counts.
_LEVEL_PIECE_HOUR = 4e-6
_SLOPING_PIECE_HOUR = 2e-5
_KERNEL_HOUR = 1.5e-5
_TABLE_HOUR = 2e-5
_MULTIPLY_ADD = 2e-11
_GRID_CELL = 1e-8
_SPREAD_PAIR = 5e-7
_COMPILE_ZONE = 0.3


class Plan(Pytree):
    """Everything about a scene that does not depend on weather or constants.

    Attributes:
        releases: All that need a table of the state, if they are known and few.
    """

    batches: tuple[Batch, ...]
    matrices: tuple[ZoneMatrix, ...]
    releases: Release | None
    receptor_count: int = static()
    group_count: int = static()


class _Candidate(NamedTuple):
    """A zone that could go through a matrix, for all receptors or for those at one height."""

    zone: Zone
    pairs: Pairs
    prototypes: Prototypes
    row_count: int
    reach: float

    @property
    def size(self) -> int:
        """How many numbers its matrix holds."""
        return self.prototypes.total * self.row_count * RINGS * MODE_BLOCK * self.zone.tiles

    def cost(self, hours: int, summed: bool) -> float:
        product = (
            self.row_count * RINGS * (MODE_BLOCK + self.zone.least_modes) * _MULTIPLY_ADD * (0.02 if summed else 1)
        )
        grid = self.row_count * RINGS * BINS_PER_MODE * self.zone.modes * _GRID_CELL
        spreading = len(self.pairs.link) * _SPREAD_PAIR
        return _COMPILE_ZONE + self.prototypes.total * (grid + spreading + hours * (_KERNEL_HOUR + product))


def _ways(network: Network, zone: Zone, pairs: Pairs, releases: Releases, reach: float) -> Iterator[list[_Candidate]]:
    """One matrix for the `pairs`, or one for each height of receptors: more kernels, but fewer for each receptor."""

    def candidate(own: Pairs, level: int | None) -> _Candidate | None:
        prototypes = prototypes_for(network, zone, np.flatnonzero(np.bincount(own.link)), releases, level)
        row_count = int(np.count_nonzero(np.bincount(network.rows(own))))
        return None if prototypes is None else _Candidate(zone, own, prototypes, row_count, min(reach, zone.outer))

    if together := candidate(pairs, None):
        yield [together]
    levels = [pairs.take(np.flatnonzero((network.receptors.z == z)[pairs.receptor])) for z in releases.levels]
    apart = [candidate(own, level) for level, own in enumerate(levels) if len(own.link)]
    if apart and all(apart):
        yield list(filter(None, apart))


class Outline:
    """The choice of how to compute a scene, made before any large array is built.

    Attributes:
        size: How many numbers the plan will hold.
    """

    def __init__(
        self,
        model: Model,
        sources: Sources,
        receptors: Receptors,
        method: str,
        hours: int,
        summed: bool = False,
        *,
        repeats: int = 1,
        stretch: float = 1.0,
        met: Weather | None = None,
        varied: bool = True,
    ) -> None:
        """The plan will serve this many `hours`, `summed` or each on its own. Matrices pay only for many.

        It will do so `repeats` times, with heights and initial spreads scaled up or down by as much as `stretch`.
        If the usable hours are known, as `met`, and are not `varied`, fewer prototypes do.
        """
        if method not in METHODS:
            raise ValueError(f"method is {method!r}; choose from {', '.join(METHODS)}.")
        if not isinstance(model, PlumeModel) and not isinstance(sources, Points):
            raise ValueError(f"{type(model).__name__} takes point sources, not roads.")
        self._model, self._sources, self._receptors, self._method = model, sources, receptors, method
        self._hours = hours_in_block(hours)
        self._zones: list[_Candidate] = []
        self._radius, self._stretch = math.inf, stretch
        near_count = len(sources) * len(receptors)
        if not isinstance(sources, Points):
            self._network = Network(sources, receptors)
            self._near = self._network.pairs()
            self._whole = self._near.take(np.arange(0))
            if method == "fast" and not has_traced_geometry(sources, receptors):
                with jax.core.eval_context():
                    self._choose_zones(hours * repeats, summed, self._trial(met, varied))
            near_count = len(self._near.link) + len(self._whole.link)
        self.size = 16 * near_count + sum(candidate.size for candidate in self._zones)

    def _trial(self, met: Weather | None, varied: bool) -> Trial:
        """Without known weather, the plan must not depend on the constants either, since they may be traced."""
        assert isinstance(self._model, PlumeModel)
        model = type(self._model)(**self._model.options()) if met is None else self._model
        return Trial(model, met, varied or met is None, self._stretch)

    def _choose_zones(self, hours: int, summed: bool, trial: Trial) -> None:
        """Quadrature takes everything within some radius, and matrices the rest. Find the cheapest radius."""
        network, pairs = self._network, self._near
        steep = network.slope**2 * (trial.stretch**2 - 1) / 2 > _STRETCHED_LENGTH
        if steep.all():
            return
        if steep.any():
            self._whole, pairs = (pairs.take(np.flatnonzero(which[pairs.link])) for which in (steep, ~steep))
        nearest, farthest = network.distances(pairs)
        link_cost = hours * np.where(network.sloping, _SLOPING_PIECE_HOUR, _LEVEL_PIECE_HOUR)
        kinds = np.unique(network.roads.height + 1j * network.roads.sigma_z0, return_inverse=True)[1]

        def quadrature_cost(links: np.ndarray) -> float:
            counts = np.bincount(links, minlength=len(kinds))
            return counts @ link_cost + hours * _TABLE_HOUR * len(np.unique(kinds[counts > 0]))

        def way_cost(way: list[_Candidate]) -> float:
            return sum(candidate.cost(hours, summed) for candidate in way)

        least, matrix_cost, candidates = quadrature_cost(pairs.link), 0.0, []
        reach, releases, within = farthest.max(), Releases(network, trial), np.arange(len(nearest))
        for zone in reversed(zones_reaching(reach)):
            if least < matrix_cost + _COMPILE_ZONE:
                break
            inside = pairs.take(within[farthest[within] > zone.inner])
            within = within[nearest[within] < zone.inner]
            if len(inside.link):
                way = min(_ways(network, zone, inside, releases, reach), key=way_cost, default=None)
                if way is None:
                    break
                candidates += way
                matrix_cost += way_cost(way)
            if (cost := matrix_cost + quadrature_cost(pairs.link[within])) < least:
                least, self._radius, self._zones = cost, zone.inner, list(candidates)
        self._near = pairs.take(np.flatnonzero(~(nearest >= self._radius)))

    def build(self) -> Plan:
        """Spread the emissions and arrange the pairs. Under `jit`, a known scene is still built at once."""
        with nullcontext() if is_traced(self._sources, self._receptors) else jax.core.eval_context():
            return self._build()

    def rehearsal(self) -> Plan | None:
        """A tiny plan that compiles the same steps as the real one, if that has matrices to build."""
        if not self._zones:
            return None
        first_chunks = jax.tree.map(lambda values: np.asarray(values)[:1], self._batches)
        return self._plan(first_chunks, (empty_matrix(self._zones[0].zone),))

    def _build(self) -> Plan:
        matrices = (zone_matrix(self._network, *candidate[:3], candidate.reach) for candidate in self._zones)
        return self._plan(self._batches, tuple(matrices))

    @cached_property
    def _batches(self) -> tuple[Batch, ...]:
        if isinstance(self._sources, Points):
            return (point_batch(self._model, self._sources, self._receptors, self._hours, self._method),)
        return tuple(
            batch
            for pairs, radius in ((self._near, self._radius), (self._whole, math.inf))
            for batch in road_batches(self._model, self._network, pairs, radius, self._hours, self._rule(radius))
        )

    def _rule(self, radius: float) -> str:
        if self._method in FORMULAS:
            return self._method
        return rule_for(radius, self._network.roads.sigma_z0) if self._stretch == 1 else "exact"

    def _plan(self, batches: tuple[Batch, ...], matrices: tuple[ZoneMatrix, ...]) -> Plan:
        tabled = [batch.elements for batch in batches if batch.tabulated] + [m.prototypes for m in matrices]
        pairs, releases = [(each.height, each.sigma_z0) for each in tabled], None
        if pairs and not is_traced(pairs):
            firsts = [np.stack(jax.device_get(pair)).reshape(2, len(pair[0]), -1)[..., 0] for pair in pairs]
            distinct = np.unique(np.hstack(firsts), axis=1)
            releases = as_floats(Release(*distinct)) if distinct.shape[1] <= _FEW_RELEASES else None
        counts = {"receptor_count": len(self._receptors), "group_count": len(self._sources.groups)}
        return Plan(batches, matrices, releases, **counts)
