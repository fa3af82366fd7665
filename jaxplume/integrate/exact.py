"""Every source at every receptor, in chunks that fit a cache: the method `exact`, and the closed forms."""

from collections.abc import Iterable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batching import mixed
from jaxplume.integrate.closed_form import FORMULAS, closed_form
from jaxplume.integrate.geometry import Network, Pairs, group_index
from jaxplume.integrate.points import spots_of
from jaxplume.integrate.quadrature import RULES, InWind, Piece, line_integral
from jaxplume.integrate.stacks import stack_chunks
from jaxplume.integrate.steps import step
from jaxplume.integrate.wind_table import SIZE, Tables, WindTable, table_for
from jaxplume.physics.coupling import Release, effective_wind, floor_distance, solve_state
from jaxplume.physics.model import Model, PlumeModel, PointModel, Spot
from jaxplume.physics.plume import StateAt, has_meander, point_concentration, wind_frame
from jaxplume.physics.pytree import Numbers, Pytree, as_floats, is_traced, static
from jaxplume.physics.site import Points, Receptors
from jaxplume.physics.stack.model import Aermod
from jaxplume.physics.surface_layer import WIND_FLOOR, SurfaceLayer

_PIECE_HOURS = 4096
_SPOT_HOURS = 2**17
_STACK_HOURS = 4096


class Batch(Pytree):
    """Source-receptor pairs in chunks of one size. Each array has the axes (chunk, pair).

    Attributes:
        elements: The geometry.
        strength: The emission [g/s, or g/s on a horizontal metre]. It is 0 in the padding.
        row: Where in the result each pair adds.
        tabulated: Whether all pairs of a chunk have one release, and so share a table of the state.
        method: For pieces, one of the `RULES` or the `FORMULAS`.
    """

    elements: Piece | Spot
    strength: Array
    row: Array
    tabulated: bool = static()
    method: str = static()


def road_batches(model: Model, network: Network, pairs: Pairs, radius: float, hours: int, rule: str) -> list[Batch]:
    """The parts of links within `radius` [m] of their receptors: level links, then sloping ones.

    `hours` is how many are computed at once, and `rule` is a `Batch.method`.
    """
    batches = []
    strength = network.strength()
    # Work space beyond about 30 MB is mapped afresh in every call, which takes as long as the work.
    meander = isinstance(model, PlumeModel) and has_meander(model)
    pair_hours = _PIECE_HOURS * (4 if rule in FORMULAS else 2 if rule == "near" else 1) // (2 if meander else 1)
    releases = _release_index(network.roads, known=network.xp is np)
    for sloping in (False, True):
        chosen = pairs.take(np.flatnonzero(network.sloping[pairs.link] == sloping))
        if len(chosen.link):
            classes = np.zeros_like(chosen.link) if sloping else releases[chosen.link]
            order, real = _chunks(classes, largest=pair_hours // (2 if sloping else 1) // hours, table_cost=4)
            chosen = chosen.take(order)
            pieces, rows = as_floats(network.pieces(chosen, radius)), jax.device_put(network.rows(chosen))
            batches.append(
                Batch(pieces, _masked(strength, chosen.link, real), rows, tabulated=not sloping, method=rule)
            )
    return batches


def point_batch(model: Model, points: Points, receptors: Receptors, hours: int, method: str) -> Batch:
    """Every point source with every receptor, for this many `hours` at once. A stack has chunks of its own."""
    spots, receptor, source = spots_of(points, receptors)
    traced = is_traced(points.replace(emission=0.0), receptors)
    classes = source if traced else _release_index(jax.tree.map(itemgetter(slice(len(points))), spots), True)[source]
    tabulated = isinstance(model, PlumeModel) and bool(len(classes) > SIZE * (classes.max() + 1))
    if isinstance(model, Aermod):
        order, real = _chunks(source, largest=2048, table_cost=2 * SIZE)
    else:
        order, real = _chunks(classes * tabulated, largest=_SPOT_HOURS // hours, table_cost=3 * SIZE)
    emission = jnp.broadcast_to(jnp.asarray(points.emission, dtype=float), (len(points),))
    rows = jax.device_put((receptor * len(points.groups) + group_index(points)[source])[order])
    spots = as_floats(jax.tree.map(itemgetter(order), spots))
    return Batch(spots, _masked(emission, source[order], real), rows, tabulated=tabulated, method=method)


@step
def _masked(strength: Array, source: Array, real: Array) -> Array:
    return jnp.where(real, strength[source], 0.0)


def _release_index(sources: Numbers, known: bool) -> np.ndarray:
    """Numbers that sources share if they have the same height and initial spread."""
    if not known:
        return np.arange(len(sources))
    return np.unique(np.stack([sources.height, sources.sigma_z0], 1), axis=0, return_inverse=True)[1].ravel()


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


def add_batch(total: Array, model: Model, air: Any, mix: Array | None, batch: Batch, tables: Tables) -> Array:
    """`total` [g/m3], with the axes (row, hour), plus this batch's part. `total` itself is used up."""
    batch = jax.device_get(batch)

    def chunk_values(index: int) -> Array:
        elements = jax.tree.map(itemgetter(index), batch.elements)
        table = tables(elements.height[0], elements.sigma_z0[0]) if batch.tabulated else None
        return _unit_concentration(model, air, elements, table, batch.method)

    chunks: Iterable[Numbers] = map(chunk_values, range(len(batch.row)))
    if isinstance(model, Aermod) and isinstance(batch.elements, Spot):
        chunks = stack_chunks(model, air, batch.elements, np.asarray(batch.strength != 0), batch.method == "fast")
    for index, values in enumerate(chunks):
        total = _add_rows(total, batch.row[index], batch.strength[index], values, mix)
        if index % 64 == 63:
            total.block_until_ready()  # Keeps the queue of work, and its memory, short.
    return total


@jax.jit
def add_traced_batch(total: Array, model: Model, air: Any, batch: Batch, tables: WindTable | None) -> Array:
    """`add_batch` with a loop that JAX can transform. The `tables` are stacked ones."""
    batch = _traceable(model, air, batch)

    def add_chunk(total: Array, chunk: Batch) -> tuple[Array, None]:
        values = _traced_chunk(model, air, chunk, tables)
        return total.at[chunk.row].add(chunk.strength[:, None] * values), None

    if len(batch.row) == 1:  # A gradient then compiles in half the time.
        return add_chunk(total, jax.tree.map(itemgetter(0), batch))[0]
    return jax.lax.scan(jax.checkpoint(add_chunk), total, batch)[0]


def unit_sums(model: Model, air: Any, mix: Array, batch: Batch, tables: WindTable | None) -> Array:
    """Each pair's C/q or C/Q, summed over the hours by `mix`. The axes are (pair, sum), with chunks run together."""
    if isinstance(model, Aermod) and isinstance(batch.elements, Spot) and not is_traced(model, air, mix, batch):
        spots, real = jax.device_get((batch.elements, batch.strength != 0))
        return jnp.concatenate([mixed(v, mix) for v in stack_chunks(model, air, spots, real, batch.method == "fast")])
    chunk_sums = jax.checkpoint(lambda chunk: mixed(_traced_chunk(model, air, chunk, tables), mix))
    return jax.lax.map(chunk_sums, _traceable(model, air, batch)).reshape(-1, mix.shape[1])


def _traceable(model: Model, air: Any, batch: Batch) -> Batch:
    """AERMOD's image sums need smaller chunks."""
    if not isinstance(model, Aermod):
        return batch
    size = min(batch.row.shape[1], 2 ** max(_STACK_HOURS // len(air.bearing), 1).bit_length())
    return jax.tree.map(lambda values: values.reshape(-1, size), batch)


def _traced_chunk(model: Model, air: Any, chunk: Batch, tables: WindTable | None) -> Array:
    release = Release(chunk.elements.height[0], chunk.elements.sigma_z0[0])
    table = table_for(model, air, release, tables) if chunk.tabulated else None
    return _unit_concentration(model, air, chunk.elements, table, chunk.method)


@partial(step, donated=True)
def _add_rows(total: Array, row: Array, strength: Array, values: Array, mix: Array | None) -> Array:
    return total.at[row].add(strength[:, None] * mixed(values, mix))


@partial(step, static="method")
def _unit_concentration(model: Model, air: Any, elements: Piece | Spot, table: WindTable | None, method: str) -> Array:
    """C/q or C/Q with the axes (pair, hour). With no `table`, the state is solved at every node."""
    column = partial(jax.tree.map, lambda values: values[:, None])
    if isinstance(model, PointModel):
        return model.unit_concentration(air, column(elements))
    assert isinstance(model, PlumeModel)
    # Loops vectorise along the last axis, so the longer one goes there.
    if len(elements.z) > len(air.bearing):
        return _elementwise(model, column(air), elements, table, method).T
    return _elementwise(model, air, column(elements), table, method)


def _elementwise(
    model: PlumeModel, air: SurfaceLayer, elements: Piece | Spot, table: WindTable | None, method: str
) -> Array:
    def state_of(height: Array) -> StateAt:
        if table is not None:
            return partial(table.state_at, model, air)
        return partial(solve_state, model, air, Release(height, elements.sigma_z0))

    if isinstance(elements, Spot):
        x, y = wind_frame(air.bearing, elements.east, elements.north)
        return point_concentration(model, state_of(elements.height), x, y, elements.z)
    if method in FORMULAS:
        return closed_form(FORMULAS[method], model, state_of, InWind.of(elements, air.bearing))
    if table is not None:
        kink = table.floor_distance.reshape(air.bearing.shape)
    else:
        release = Release(elements.height, elements.sigma_z0)
        kink = floor_distance(model, air, release, effective_wind(model, air, release, jnp.asarray(1e-3), WIND_FLOOR))
    return line_integral(model, state_of, air.bearing, elements, kink, RULES[method])
