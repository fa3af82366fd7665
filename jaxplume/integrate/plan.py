"""A scene made ready for any weather: which parts go through quadrature, and which through matrices."""

import math
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxplume.integrate.batching import HOURS_AT_ONCE, even_size, map_hours
from jaxplume.integrate.closed_form import FORMULAS
from jaxplume.integrate.exact import Batch, add_batch, add_traced_batch, point_batch, road_batches
from jaxplume.integrate.geometry import Network, Pairs, has_traced_geometry
from jaxplume.integrate.polar.emissions import BINS_PER_MODE, prototypes_for
from jaxplume.integrate.polar.grid import MODE_BLOCK, RINGS, Zone, zones_reaching
from jaxplume.integrate.polar.kernel import phases
from jaxplume.integrate.polar.product import ZoneMatrix, add_traced_zone, add_zone, empty_matrix, zone_matrix
from jaxplume.integrate.polar.prototypes import Prototypes
from jaxplume.integrate.wind_table import remembered_tables
from jaxplume.physics.model import Model, PlumeModel
from jaxplume.physics.pytree import Pytree, as_floats, is_traced, static
from jaxplume.physics.site import Points, Receptors, Sources
from jaxplume.physics.weather import Weather

METHODS = ("fast", "exact", *FORMULAS)

_MICROGRAMS = 1e6

# Rough seconds on two CPU cores. They only choose between two ways to one answer, so ratios are what counts.
_LEVEL_PIECE_HOUR = 4e-6
_SLOPING_PIECE_HOUR = 2e-5
_KERNEL_HOUR = 2e-5
_MULTIPLY_ADD = 2e-11
_GRID_CELL = 1e-8
_SPREAD_PAIR = 5e-7
_COMPILE_ZONE = 0.3


class Plan(Pytree):
    """Everything about a scene that does not depend on weather or constants."""

    batches: tuple[Batch, ...]
    matrices: tuple[ZoneMatrix, ...]
    receptor_count: int = static()
    group_count: int = static()


class _Candidate(NamedTuple):
    """A zone that could go through a matrix."""

    zone: Zone
    pairs: Pairs
    prototypes: Prototypes
    row_count: int
    reach: float

    @property
    def size(self) -> int:
        """How many numbers its matrix holds."""
        return self.prototypes.count * self.row_count * RINGS * MODE_BLOCK * self.zone.tiles

    def cost(self, hours: int, summed: bool) -> float:
        if not self.prototypes.feasible:
            return math.inf
        product = (
            self.row_count * RINGS * (MODE_BLOCK + self.zone.least_modes) * _MULTIPLY_ADD * (0.02 if summed else 1)
        )
        grid = self.row_count * RINGS * BINS_PER_MODE * self.zone.modes * _GRID_CELL
        spreading = len(self.pairs.link) * _SPREAD_PAIR
        return _COMPILE_ZONE + self.prototypes.count * (grid + spreading + hours * (_KERNEL_HOUR + product))


class Outline:
    """The choice of how to compute a scene, made before any large array is built.

    Attributes:
        size: How many numbers the plan will hold.
    """

    def __init__(
        self, model: Model, sources: Sources, receptors: Receptors, method: str, hours: int, summed: bool = False
    ) -> None:
        """The plan will serve this many `hours`, `summed` or each on its own. Matrices pay only for many."""
        if method not in METHODS:
            raise ValueError(f"method is {method!r}; choose from {', '.join(METHODS)}.")
        if not isinstance(model, PlumeModel) and not isinstance(sources, Points):
            raise ValueError(f"{type(model).__name__} takes point sources, not roads.")
        self._model, self._sources, self._receptors, self._method = model, sources, receptors, method
        self._hours = even_size(hours, HOURS_AT_ONCE)
        self._zones: list[_Candidate] = []
        self._radius = math.inf
        near_count = len(sources) * len(receptors)
        if not isinstance(sources, Points):
            self._network = Network(sources, receptors)
            self._near = self._network.pairs()
            if method == "fast" and not has_traced_geometry(sources, receptors):
                self._choose_zones(hours, summed)
            near_count = len(self._near.link)
        self.size = 16 * near_count + sum(candidate.size for candidate in self._zones)

    def _choose_zones(self, hours: int, summed: bool) -> None:
        """Quadrature takes everything within some radius, and matrices the rest. Find the cheapest radius."""
        network, pairs = self._network, self._near
        nearest, farthest = network.distances(pairs)
        pair_cost = hours * np.where(network.sloping, _SLOPING_PIECE_HOUR, _LEVEL_PIECE_HOUR)[pairs.link]
        least, matrix_cost, candidates = pair_cost.sum(), 0.0, []
        reach = farthest.max()
        for zone in reversed(zones_reaching(reach)):
            inside = pairs.take(np.flatnonzero((nearest < zone.outer) & (farthest > zone.inner)))
            if len(inside.link):
                row_count = np.count_nonzero(np.bincount(network.rows(inside)))
                prototypes = prototypes_for(network, zone, inside, getattr(self._model, "wind_kink", None))
                candidates.append(_Candidate(zone, inside, prototypes, int(row_count), min(reach, zone.outer)))
                matrix_cost += candidates[-1].cost(hours, summed)
            cost = matrix_cost + pair_cost[nearest < zone.inner].sum()
            if cost < least:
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
        batches = road_batches(self._model, self._network, self._near, self._radius, self._hours, self._method)
        first_chunks = jax.tree.map(lambda values: np.asarray(values)[:1], tuple(batches))
        matrix = empty_matrix(self._zones[0].zone)
        return Plan(first_chunks, (matrix,), receptor_count=len(self._receptors), group_count=len(self._sources.groups))

    def _build(self) -> Plan:
        if isinstance(self._sources, Points):
            batches = [point_batch(self._model, self._sources, self._receptors, self._hours, self._method)]
        else:
            batches = road_batches(self._model, self._network, self._near, self._radius, self._hours, self._method)
        matrices = (zone_matrix(self._network, *candidate[:3], candidate.reach) for candidate in self._zones)
        return Plan(
            tuple(batches),
            tuple(matrices),
            receptor_count=len(self._receptors),
            group_count=len(self._sources.groups),
        )


def evaluate(plan: Plan, model: Model, met: Weather) -> Float[Array, "time receptor group"]:
    """Concentrations [micrograms/m3], NaN in calm and missing periods."""
    air, good = prepare(as_floats(model), as_floats(met.replace(stamps=None)))
    values = map_hours(partial(evaluate_hours, plan, as_floats(model)), air, _known(plan, model, air))
    return jnp.where(good[:, None, None], values, jnp.nan)


def evaluate_hours(plan: Plan, model: Model, air: Any, mix: Array | None = None) -> Float[Array, "time receptor group"]:
    """Concentrations [micrograms/m3] in one block of hours, whether they are usable or stand-ins.

    A `mix` with the axes (hour, sum) gives weighted sums in place of the hours. Kernels are then summed
    before the matrix product, which is far cheaper.

    With known values Python drives the loops, so that each step compiles once, whatever the scene.
    """
    total = jnp.zeros((plan.receptor_count * plan.group_count, len(air.bearing) if mix is None else mix.shape[1]))
    turns = phases(air.bearing) if plan.matrices else total
    tables = remembered_tables(model, air) if _known(plan, model, air, mix) else None
    for batch in plan.batches:
        total = (
            add_batch(total, model, air, mix, batch, tables)
            if tables
            else add_traced_batch(total, model, air, mix, batch)
        )
    for matrix in plan.matrices:
        assert isinstance(model, PlumeModel)
        arguments = (total, model, air, mix, turns, matrix)
        total = add_zone(*arguments, tables) if tables else add_traced_zone(*arguments)
    return _finish(total, plan.group_count)


def _known(*trees: object) -> bool:
    """Whether results will be plain arrays. Under `jit` they are traced, even if all inputs are known."""
    return not is_traced(*trees, jnp.zeros(()) + 0)


@jax.jit
def prepare(model: Model, met: Weather) -> tuple[Any, Array]:
    """Each period's weather as the model uses it, and whether the period is usable."""
    met = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(met),)), met)
    return model.air(met), model.usable(met)


@partial(jax.jit, static_argnames="group_count")
def _finish(total: Array, group_count: int) -> Array:
    # A truncated series can dip just below zero beside a plume.
    return _MICROGRAMS * jnp.where(total < 0, 0.0, total).T.reshape(total.shape[1], -1, group_count)


def concentration(
    model: Model, sources: Sources, receptors: Receptors, met: Weather, method: str = "fast"
) -> Float[Array, "time receptor group"]:
    """Concentrations [micrograms/m3] in each period, at each receptor, from each group of sources.

    A pure function, for `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Calm and missing periods are NaN
    and add nothing to a gradient. Values are not checked here; the readers and `run` do that.

    Args:
        model: Such as `NearSurface()`, with its constants.
        sources: Roads or points.
        receptors: Where to compute.
        met: The weather.
        method: "exact" integrates along every link. "fast" uses matrices for the far parts of links, and tables for
            stacks, where that is quicker. It is the same as "exact" for other points, for small jobs, and when
            anything about sources or receptors but the emission is traced. "horst-venkatram" and "briant" are
            closed-form approximations for roads.
    """
    for name in model.needs(met):
        if any(getattr(record, name, 0.0) is None for record in (sources, met)):
            raise ValueError(f"{type(model).__name__} needs {name}, which is None.")
    return evaluate(Outline(model, sources, receptors, method, len(met)).build(), model, met)
