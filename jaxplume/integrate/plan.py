"""A scene made ready for any weather: which parts go through quadrature, and which through matrices."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxplume.integrate.batching import map_hours
from jaxplume.integrate.exact import Batch, evaluate_batch, point_batch, road_batches
from jaxplume.integrate.geometry import Network, Pairs, has_traced_geometry
from jaxplume.integrate.polar.emissions import BINS_PER_MODE, prototypes_for
from jaxplume.integrate.polar.grid import RINGS, Zone, zones_reaching
from jaxplume.integrate.polar.product import ZoneMatrix, evaluate_zone, zone_matrix
from jaxplume.integrate.polar.prototypes import Prototypes
from jaxplume.physics.coupling import Release, effective_wind, max_growth, state_in_wind
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.pytree import Pytree, as_floats, static
from jaxplume.physics.site import Points, Receptors, Sources
from jaxplume.physics.surface_layer import SurfaceLayer, surface_layer
from jaxplume.physics.weather import Weather, usable

METHODS = ("fast", "exact")

_MICROGRAMS = 1e6

# Rough seconds on two CPU cores. They only choose between two ways to one answer, so ratios are what counts.
_LEVEL_PIECE_HOUR = 1e-6
_SLOPING_PIECE_HOUR = 6e-6
_KERNEL_HOUR = 2e-5
_MULTIPLY_ADD = 2e-11
_GRID_CELL = 1e-8
_SPREAD_PAIR = 5e-7
_COMPILE_ZONE = 0.4


class Plan(Pytree):
    """Everything about a scene that does not depend on weather or constants."""

    batches: tuple[Batch, ...]
    matrices: tuple[ZoneMatrix, ...]
    receptor_count: int = static()
    group_count: int = static()

    @property
    def hours_at_once(self) -> int:
        """A block of hours that keeps the matrix products efficient and the kernels within 128 MB."""
        prototypes = max((len(matrix.prototypes.height) for matrix in self.matrices), default=1)
        return max(min(512, 16384 // prototypes), 1)


class _Candidate(NamedTuple):
    """A zone that could go through a matrix."""

    zone: Zone
    pairs: Pairs
    prototypes: Prototypes
    row_count: int

    @property
    def size(self) -> int:
        """How many numbers its matrix holds."""
        return self.prototypes.count * self.row_count * RINGS * 2 * self.zone.modes

    def cost(self, hours: int) -> float:
        if not self.prototypes.feasible:
            return math.inf
        product = self.row_count * RINGS * 2 * self.zone.least_modes * _MULTIPLY_ADD
        grid = self.row_count * RINGS * BINS_PER_MODE * self.zone.modes * _GRID_CELL
        spreading = len(self.pairs.link) * _SPREAD_PAIR
        return _COMPILE_ZONE + self.prototypes.count * (grid + spreading + hours * (_KERNEL_HOUR + product))


class Outline:
    """The choice of how to compute a scene, made before any large array is built.

    Attributes:
        size: How many numbers the plan will hold.
    """

    def __init__(self, sources: Sources, receptors: Receptors, method: str, hours: int) -> None:
        """`hours` is how many the plan will serve: matrices pay only when there are many."""
        if method not in METHODS:
            raise ValueError(f"method is {method!r}; choose from {', '.join(METHODS)}.")
        self._sources, self._receptors = sources, receptors
        self._zones: list[_Candidate] = []
        self._radius = math.inf
        near_count = len(sources) * len(receptors)
        if not isinstance(sources, Points):
            self._network = Network(sources, receptors)
            self._near = self._network.pairs()
            if method == "fast" and not has_traced_geometry(sources, receptors):
                self._choose_zones(hours)
            near_count = len(self._near.link)
        self.size = 16 * near_count + sum(candidate.size for candidate in self._zones)

    def _choose_zones(self, hours: int) -> None:
        """Quadrature takes everything within some radius, and matrices the rest. Find the cheapest radius."""
        network, pairs = self._network, self._near
        nearest, farthest = network.distances(pairs)
        pair_cost = hours * np.where(network.sloping, _SLOPING_PIECE_HOUR, _LEVEL_PIECE_HOUR)[pairs.link]
        least, matrix_cost, candidates = pair_cost.sum(), 0.0, []
        for zone in reversed(zones_reaching(farthest.max())):
            inside = pairs.take(np.flatnonzero((nearest < zone.outer) & (farthest > zone.inner)))
            if len(inside.link):
                row_count = np.count_nonzero(np.bincount(network.rows(inside)))
                candidates.append(_Candidate(zone, inside, prototypes_for(network, zone, inside), int(row_count)))
                matrix_cost += candidates[-1].cost(hours)
            cost = matrix_cost + pair_cost[nearest < zone.inner].sum()
            if cost < least:
                least, self._radius, self._zones = cost, zone.inner, list(candidates)
        self._near = pairs.take(np.flatnonzero(~(nearest >= self._radius)))

    def build(self) -> Plan:
        """Spread the emissions and arrange the pairs."""
        if isinstance(self._sources, Points):
            batches = [point_batch(self._sources, self._receptors)]
        else:
            batches = road_batches(self._network, self._near, self._radius)
        matrices = (zone_matrix(self._network, *candidate[:3]) for candidate in self._zones)
        return Plan(
            tuple(batches),
            tuple(matrices),
            receptor_count=len(self._receptors),
            group_count=len(self._sources.groups),
        )


def evaluate(plan: Plan, model: PlumeModel, met: Weather) -> Float[Array, "time receptor group"]:
    """Concentrations [micrograms/m3], NaN in calm and missing periods."""
    model, row_count = as_floats(model), plan.receptor_count * plan.group_count
    air, good = _prepare(as_floats(met.replace(stamps=None)), model.displacement_ratio)

    def in_hours(air: SurfaceLayer) -> Array:
        parts = [evaluate_batch(model, air, batch, row_count) for batch in plan.batches]
        parts += [evaluate_zone(model, air, matrix, row_count) for matrix in plan.matrices]
        return sum(parts[1:], parts[0])

    return _finish(map_hours(in_hours, air, plan.hours_at_once), good, plan.group_count)


@partial(jax.jit, static_argnames="displacement_ratio")
def _prepare(met: Weather, displacement_ratio: float) -> tuple[SurfaceLayer, Array]:
    met = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(met),)), met)
    return surface_layer(met, displacement_ratio), usable(met)


@partial(jax.jit, static_argnames="group_count")
def _finish(total: Array, good: Array, group_count: int) -> Array:
    # A truncated series can dip just below zero beside a plume.
    total = _MICROGRAMS * jnp.where(total < 0, 0.0, total)
    return jnp.where(good[:, None], total, jnp.nan).reshape(len(good), -1, group_count)


def concentration(
    model: PlumeModel, sources: Sources, receptors: Receptors, met: Weather, method: str = "fast"
) -> Float[Array, "time receptor group"]:
    """Concentrations [micrograms/m3] in each period, at each receptor, from each group of sources.

    A pure function, for `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Calm and missing periods are NaN
    and add nothing to a gradient. Values are not checked here; the readers and `run` do that.

    Args:
        model: The spreads and their constants, such as `NearSurface()`.
        sources: Roads or points.
        receptors: Where to compute.
        met: The weather.
        method: "exact" integrates along every link. "fast" uses matrices for the far parts of links where
            that is quicker. It is the same as "exact" for points, for small jobs, and when anything about
            sources or receptors but the emission is traced.
    """
    return evaluate(Outline(sources, receptors, method, len(met)).build(), model, met)


@jax.jit
def plume_opening(model: PlumeModel, met: Weather) -> Array:
    """The angle sigma_y / x of a typical road's plume at 3 km, by which hours can be sorted."""
    air, distance = surface_layer(met, model.displacement_ratio), jnp.asarray(3e3)
    release = Release(height=1.0, sigma_z0=2.0)
    wind = effective_wind(air, release, jnp.minimum(50.0, max_growth(air, release)))
    return state_in_wind(model, air, release, distance, wind).sigma_y / distance
