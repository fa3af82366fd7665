"""Sources one by one at each receptor, in chunks that fit a cache: quadrature, the closed forms, and points."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.closed_form import FORMULAS, closed_form
from jaxplume.integrate.geometry import Network, Pairs, group_index, has_traced_geometry, spots_of
from jaxplume.integrate.part import Factors, Part, Tables
from jaxplume.integrate.quadrature import RULES, InWind, Piece, lid_distance, line_integral
from jaxplume.integrate.stacks import stack_chunks
from jaxplume.integrate.wind_table import SIZE, WindTable, intervals_within
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.coupling import PlumeState, Release, floor_distance, solve_state
from jaxplume.physics.model import Model, PlumeModel, PointModel, Spot
from jaxplume.physics.plume import has_meander, point_concentration, wind_frame
from jaxplume.physics.site import Points, Receptors
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.devices import CPU_SPACE
from jaxplume.runtime.loops import at_hand, fold, row_of
from jaxplume.runtime.pytree import Numbers, as_floats, static
from jaxplume.runtime.steps import is_staging, step

_PIECE_HOURS = 4096
_SPOT_HOURS = 2**17
_STACK_HOURS = 8192

Register = Callable[[Numbers, Numbers], np.ndarray]
"""From heights and initial spreads [m] to their numbers among a scene's releases."""


class _Chunks(NamedTuple):
    """Source-receptor pairs. Each array has the axes (chunk, pair).

    Attributes:
        elements: The geometry.
        weight: From the `source`'s emission to that on a horizontal metre, or 1 for a point. It is 0 in the padding.
        row: Where in the result each pair adds.
        release: The number of a release that all pairs of a chunk share, and so its table of the state. Or None.
    """

    elements: Any
    source: Numbers
    weight: Numbers
    row: Numbers
    release: Numbers


class Batch(Part):
    """Pieces of links, or points. For pieces, the `method` is one of the `RULES` or the `FORMULAS`.

    Attributes:
        scale: How many times the work space of a CPU one step may take.
    """

    chunks: _Chunks
    emission: Array
    method: str = static()
    scale: int = static(default=1)
    intervals: int = static(default=SIZE)

    @property
    def table_size(self) -> int:
        return self.intervals

    def within(self, space: int) -> Self:
        return self.replace(scale=max(space // CPU_SPACE, 1))

    def with_emissions(self, emission: Array) -> Self:
        return self.replace(emission=emission)

    def scaled(self, factors: Factors) -> Self:
        elements, weight = self.chunks.elements, self.chunks.weight
        changed = {name: own * factors[name] for name, own in elements.leaves().items() if name in factors}
        if "height" in factors and isinstance(elements, Piece):  # A steeper link is longer, and emits more.
            changed["slope"] = elements.slope * factors["height"]
            weight *= jnp.sqrt((1 + changed["slope"] ** 2) / (1 + elements.slope**2))
        return self.replace(chunks=self.chunks._replace(elements=elements.replace(**changed), weight=weight))

    def add(self, total: Array, model: Any, air: Any, tables: Tables, mix: Array | None) -> Array:
        def add_chunk(total: Array, chunk: _Chunks) -> Array:
            table = None if chunk.release is None else tables(chunk.release[0])
            values = _unit_concentration(model, air, chunk.elements, table, self.method)
            return add_rows(total, self.emission, *chunk[1:4], values, mix)

        pairs = max(self.scale * self._pair_hours(model) // len(air.bearing), 1)
        size = min(self.chunks.row.shape[1], 2 ** (pairs.bit_length() - 1))
        return fold(add_chunk, total, jax.tree.map(lambda leaf: leaf.reshape(-1, size), at_hand(self.chunks)))

    def _pair_hours(self, model: Any) -> int:
        """How many fit in the work space of a CPU."""
        if isinstance(self.chunks.elements, Spot):
            return _SPOT_HOURS
        cheap = 4 if self.method in FORMULAS else 2 if self.method == "near" else 1
        return _PIECE_HOURS * cheap // (2 if has_meander(model) else 1) // (2 if self.chunks.release is None else 1)


class Stacks(Batch):
    """Points with an exit, each in chunks of its own. With known values, Python can spare most of AERMOD's work."""

    def add(self, total: Array, model: Any, air: Any, tables: Tables, mix: Array | None) -> Array:
        if is_staging() or not isinstance(model, Aermod):
            return super().add(total, model, air, tables, mix)
        chunks = at_hand(self.chunks)
        for index, values in enumerate(
            stack_chunks(model, air, chunks.elements, chunks.weight != 0, self.method == "fast")
        ):
            total = add_rows(total, self.emission, *row_of(chunks, index)[1:4], values, mix)
        return total

    def prefers_python(self, model: Model) -> bool:
        return isinstance(model, Aermod) and self.method == "fast"

    def _pair_hours(self, model: Any) -> int:
        """AERMOD's image sums need smaller chunks."""
        return _STACK_HOURS


def road_batches(
    network: Network,
    pairs: Pairs,
    radius: np.ndarray | None,
    method: str,
    emission: Array,
    register: Register,
    signs: Numbers = 1.0,
) -> list[Part]:
    """The parts of links within each pair's `radius` [m] of its receptor: level links, then sloping ones."""
    batches, roads = list[Part](), network.roads
    classes = _release_classes(roads.height, roads.sigma_z0) if network.xp is np else np.arange(len(roads))
    intervals = SIZE if radius is None else intervals_within(radius.max(initial=0))
    for sloping in (False, True):
        if len(chosen := np.flatnonzero(network.sloping[pairs.link] == sloping)):
            order, real = _chunks(classes[pairs.link[chosen]] * (not sloping), largest=4096, table_cost=4)
            own = pairs.take(chosen[order])
            pieces = network.pieces(own, None if radius is None else radius[chosen[order]])
            release = None if sloping else _release_numbers(roads, classes, own.link, register)
            pieces, weight = as_floats(
                (pieces, network.stretch[own.link] * real * np.broadcast_to(signs, len(pairs.link))[chosen[order]])
            )
            batches.append(
                Batch(
                    _Chunks(pieces, own.link, weight, network.rows(own), release),
                    emission,
                    method=method,
                    intervals=intervals,
                )
            )
    return batches


def point_batch(points: Points, receptors: Receptors, method: str, emission: Array, register: Register) -> Part:
    """Every point source with every receptor."""
    spots, receptor, source = spots_of(points, receptors)
    each, stacks = row_of(spots, slice(len(points))), points.diameter is not None
    apart = stacks or has_traced_geometry(points, receptors)
    classes = np.arange(len(points)) if apart else _release_classes(each.height, each.sigma_z0)
    tabulated = len(source) > SIZE * (classes.max() + 1)
    order, real = _chunks(classes[source] * (tabulated or stacks), 2048 if stacks else _SPOT_HOURS, table_cost=2 * SIZE)
    release = _release_numbers(each, classes, source[order], register) if tabulated else None
    row = (receptor * len(points.groups) + group_index(points)[source])[order]
    chunks = _Chunks(as_floats(row_of(spots, order)), source[order], as_floats(real), row, release)
    return (Stacks if stacks else Batch)(chunks, emission, method=method)


def _release_classes(height: np.ndarray, sigma_z0: np.ndarray) -> np.ndarray:
    return np.unique(height + 1j * sigma_z0, return_inverse=True)[1]


def _release_numbers(sources: Any, classes: np.ndarray, source: np.ndarray, register: Register) -> np.ndarray:
    """For each `source`, whose axes are (chunk, pair)."""
    _, first, index = np.unique(classes[source[:, 0]], return_index=True, return_inverse=True)
    numbers = register(sources.height[source[first, 0]], sources.sigma_z0[source[first, 0]])
    return np.repeat(numbers[index, None], source.shape[1], axis=1)


def _chunks(classes: np.ndarray, largest: int, table_cost: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices with the axes (chunk, pair) that keep classes apart, and which of them are no padding.

    The chunk size is the power of two with the least work, when a chunk's table costs as much as
    `table_cost` pairs.
    """
    counts = np.unique(classes, return_counts=True)[1]
    sizes = 2 ** np.arange(max(largest, 1).bit_length())
    size = int(min(sizes, key=lambda size: np.ceil(counts / size).sum() * (size + table_cost)))
    per_class = -(-counts // size)
    owner = np.repeat(np.arange(len(counts)), per_class)
    within = (np.arange(len(owner)) - (np.cumsum(per_class) - per_class)[owner])[:, None] * size + np.arange(size)
    real = within < counts[owner, None]
    order = np.argsort(classes, kind="stable")[(np.cumsum(counts) - counts)[owner, None] + within * real]
    return order, real


@partial(step, donated=True)
def add_rows(
    total: Array, emission: Array, source: Array, weight: Array, row: Array, values: Array, mix: Array | None
) -> Array:
    """`total` plus some pairs' `values` per unit emission, hour by hour or as a `mix` of the hours."""
    values = values if mix is None else jnp.matmul(values, mix, precision="highest")
    return total.at[row].add((emission[source] * weight)[:, None] * values)


@partial(step, static="method")
def _unit_concentration(model: Model, air: Any, elements: Piece | Spot, table: WindTable | None, method: str) -> Array:
    """C/q or C/Q with the axes (pair, hour). With no `table`, the state is solved at every node."""
    column = partial(jax.tree.map, lambda values: values[:, None])
    if isinstance(model, PointModel):
        return model.unit_concentration(air, column(elements))
    assert isinstance(model, PlumeModel)
    # Loops vectorise along the last axis, so the longer one goes there.
    if len(elements.z) > len(air.bearing):
        return elementwise(model, column(air), elements, table, method).T
    return elementwise(model, air, column(elements), table, method)


def elementwise(
    model: PlumeModel, air: SurfaceLayer, elements: Piece | Spot, table: WindTable | None, method: str
) -> Array:
    """C/q [s/m2] or C/Q [s/m3], for `air` and `elements` that broadcast. Calibration predicts by it too."""
    state_of = partial(_state, model, air, table, elements.sigma_z0)

    def guide(height: Array, distance: Array) -> PlumeState:
        return _state(*jax.lax.stop_gradient((model, air, table, elements.sigma_z0, height, distance)))

    if isinstance(elements, Spot):
        x, y = wind_frame(air.bearing, elements.east, elements.north)
        return point_concentration(model, partial(state_of, elements.height), x, y, elements.z)
    line = InWind.of(elements, air.bearing)
    if method in FORMULAS:
        return closed_form(FORMULAS[method], model, state_of, line)
    if table is not None:
        kink = table.floor_distance.reshape(air.bearing.shape)
    else:
        kink = floor_distance(*jax.lax.stop_gradient((model, air, Release(elements.height, elements.sigma_z0))))
    start = lid_distance(line, lambda height: model.lid_distance(air, Release(height, elements.sigma_z0), elements.z))
    return line_integral(model, state_of, guide, line, kink, start, RULES[method])


def _state(
    model: PlumeModel, air: SurfaceLayer, table: WindTable | None, sigma_z0: Array, height: Array, distance: Array
) -> PlumeState:
    if table is None:
        return solve_state(model, air, Release(height, sigma_z0), distance)
    return table.state_at(model, air, distance)
