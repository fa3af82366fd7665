"""Sources one by one at each receptor, in chunks that fit a cache: quadrature, the closed forms, and points."""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.closed_form import FORMULAS, closed_form
from jaxplume.integrate.geometry import Network, Pairs, classes_of, group_index, has_traced_geometry, spots_of
from jaxplume.integrate.part import Factors, Part, add_by_blocks, emitted, scaled_fields, scaled_release
from jaxplume.integrate.quadrature import InWind, Piece, lid_distance, line_integral
from jaxplume.integrate.short_links import looks_short, short_integral
from jaxplume.integrate.stacks import stack_chunks
from jaxplume.integrate.wind_table import SIZE, WindTable, wind_table
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.coupling import PlumeState, Release, floor_distance, solve_state
from jaxplume.physics.model import Model, PlumeModel, PointModel, Spot
from jaxplume.physics.plume import has_meander, point_concentration, wind_frame
from jaxplume.physics.site import Receptors, Sources, points_in
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.devices import CPU_SPACE, accelerator_space
from jaxplume.runtime.loops import fold, row_of
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import AnyArray, Mask, as_floats, static
from jaxplume.runtime.tracing import is_traced

_PIECE_HOURS = 4096
_SPOT_HOURS = 2**17
_STACK_HOURS = 8192
"""So many pairs times hours fit in the caches of a CPU, for pieces of links, for points and for stacks."""


class Targets(NamedTuple):
    """Where the values of some pairs go.

    Attributes:
        weight: From the `source`'s emission to that on a horizontal metre, or 1 for a point. It is 0 in the padding.
        row: Where in the result each pair adds.
    """

    receptor: AnyArray
    source: AnyArray
    weight: Array
    row: AnyArray

    def add(self, total: Array, emission: Array, values: Array, weights: Array | None) -> Array:
        """`total` plus the pairs' `values` for a unit emission, hour by hour or summed with these `weights`."""
        values = values if weights is None else jnp.matmul(values, weights, precision="highest")
        strength = emitted(emission, self.receptor, self.source) * self.weight
        return total.at[self.row].add(strength[:, None] * values)


class Batch(Part):
    """Pieces of links, or points, with the axes (chunk, pair). Pieces of the `method` "fast" all look short.

    Attributes:
        releases: For each chunk, the release that all its pairs share, so that one table of the wind serves them.
            If it is None, the state is solved at every node.
        scale: How many times the work space of a CPU one step may take.
    """

    elements: Any
    targets: Targets
    releases: Release | None
    emission: Array
    method: str = static()
    scale: int = static()

    def scaled(self, factors: Factors) -> Self:
        elements = self.elements
        weight = self.targets.weight
        changed = scaled_fields(elements, factors)
        if "height" in factors and isinstance(elements, Piece):  # A steeper link is longer, and emits more.
            changed["slope"] = elements.slope * factors["height"]
            weight *= jnp.sqrt((1 + changed["slope"] ** 2) / (1 + elements.slope**2))
        return self.replace(
            elements=elements.replace(**changed),
            targets=self.targets._replace(weight=weight),
            releases=self.releases and scaled_release(self.releases, factors),
        )

    @program
    def add(self, total: Array, model: Any, air: Any, weights: Array | None) -> tuple[Array, Mask]:
        return add_by_blocks(total, partial(self._add_block, model), air, weights), True

    def _add_block(self, model: Any, total: Array, air: Any, weights: Array | None) -> Array:
        most = max(self.scale * self._pair_hours(model) // len(air.bearing), 1)
        size = min(self.targets.row.shape[1], 2 ** (most.bit_length() - 1))

        def add_chunk(total: Array, chunk: tuple[Any, Release | None]) -> Array:
            pairs, release = chunk
            table = wind_table(model, air, release) if release and isinstance(model, PlumeModel) else None

            def add_pairs(total: Array, some: tuple[Any, Targets]) -> Array:
                values = _unit_concentration(model, air, some[0], table, self.method)
                return some[1].add(total, self.emission, values, weights)

            return fold(add_pairs, total, jax.tree.map(lambda leaf: leaf.reshape(-1, size), pairs))

        return fold(add_chunk, total, ((self.elements, self.targets), self.releases))

    def _pair_hours(self, model: Any) -> int:
        """How many pairs times hours fit in the work space of a CPU."""
        if isinstance(self.elements, Spot):
            return _SPOT_HOURS
        cheap = 1 if self.method == "exact" else 4
        return _PIECE_HOURS * cheap // (2 if has_meander(model) else 1) // (2 if self.releases is None else 1)


class Stacks(Batch):
    """Points with an exit, each in chunks of its own. With known values, Python can spare most of AERMOD's work."""

    def add(self, total: Array, model: Any, air: Any, weights: Array | None) -> tuple[Array, Mask]:
        if is_traced(self, total, model, air, weights) or not isinstance(model, Aermod):
            return super().add(total, model, air, weights)
        elements, targets = jax.device_get((self.elements, self.targets))
        chunks = stack_chunks(model, air, elements, targets.weight != 0, self.method == "fast")
        by_row = total.T
        for index, values in enumerate(chunks):
            by_row = self._add_chunk(by_row, row_of(targets, index), self.emission, values, weights)
        return by_row.T, True

    @staticmethod
    @partial(jax.jit, donate_argnums=0)
    def _add_chunk(total: Array, targets: Targets, emission: Array, values: Array, weights: Array | None) -> Array:
        """Add a chunk's `values` in place to the `total`, which has the axes (row, hour or sum)."""
        return targets.add(total, emission, values, None if weights is None else weights.T)

    def _pair_hours(self, model: Any) -> int:
        """AERMOD's image sums need smaller chunks."""
        return _STACK_HOURS


def work_scale() -> int:
    """How many times the work space of a CPU one step may take on the device. Members go side by side in it."""
    return max((accelerator_space() or 0) // CPU_SPACE // 8, 1)


def road_batches(network: Network, pairs: Pairs, method: str, emission: Array) -> list[Part]:
    """Up to three batches of these `pairs`: for links that look short, for other level links, and for sloping ones."""
    roads = network.roads
    classes = classes_of((roads.height, roads.sigma_z0), len(roads)) if network.xp is np else np.arange(len(roads))
    on_slope = network.sloping[pairs.link]
    short = looks_short(network, pairs) if method == "fast" else np.zeros_like(on_slope)
    full_method = "exact" if method == "fast" else method

    def batch(chosen: np.ndarray, method: str, sloping: bool) -> Batch:
        order, real = chunks_of(classes[pairs.link[chosen]] * (not sloping), largest=4096, table_cost=4)
        chunks = pairs.take(chosen[order])
        weight = as_floats(network.stretch[chunks.link] * real)
        targets = Targets(chunks.receptor, network.source[chunks.link], weight, network.rows(chunks))
        releases = None if sloping else _releases(roads, chunks.link)
        pieces = as_floats(network.pieces(chunks))
        return Batch(pieces, targets, releases, emission, method=method, scale=work_scale())

    kinds = (short, method, False), (~short & ~on_slope, full_method, False), (on_slope, full_method, True)
    return [batch(np.flatnonzero(is_kind), how, sloping) for is_kind, how, sloping in kinds if is_kind.any()]


def point_batch(sources: Sources, rows: np.ndarray, receptors: Receptors, method: str, emission: Array) -> Part:
    """The point sources in these `rows`, with every receptor."""
    points = points_in(sources, rows)
    spots, receptor, source = spots_of(points, receptors)
    each = row_of(spots, slice(len(points)))
    stacks = points.diameter is not None
    own_chunks = stacks or points.urban_population is not None
    apart = own_chunks or has_traced_geometry(points, receptors)
    classes = np.arange(len(points)) if apart else classes_of((each.height, each.sigma_z0), len(points))
    tabulated = len(source) > SIZE * (classes.max() + 1)
    order, real = chunks_of(
        classes[source] * (tabulated or own_chunks), 2048 if stacks else _SPOT_HOURS, table_cost=2 * SIZE
    )
    row = receptor * len(sources.groups) + group_index(sources)[rows][source]
    targets = Targets(receptor[order], rows.astype(np.int32)[source[order]], as_floats(real), row[order])
    releases = _releases(each, source[order]) if tabulated else None
    kind = Stacks if stacks else Batch
    return kind(as_floats(row_of(spots, order)), targets, releases, emission, method=method, scale=work_scale())


def _releases(sources: Any, source: np.ndarray) -> Release:
    """The release of each chunk, from the `source` of each of its pairs."""
    return as_floats(Release(sources.height[source[:, 0]], sources.sigma_z0[source[:, 0]]))


def chunks_of(classes: np.ndarray, largest: int, table_cost: int) -> tuple[np.ndarray, np.ndarray]:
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
    integral = short_integral if method == "fast" else line_integral
    return integral(model, state_of, guide, line, kink, start)


def _state(
    model: PlumeModel, air: SurfaceLayer, table: WindTable | None, sigma_z0: AnyArray, height: Array, distance: Array
) -> PlumeState:
    if table is None:
        return solve_state(model, air, Release(height, sigma_z0), distance)
    return table.state_at(model, air, distance)
