"""The `exact` method: every source is evaluated at every receptor, in chunks that fit a cache."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.batching import map_hours, padded_size
from jaxplume.integrate.geometry import Network, Pairs, group_index, localise
from jaxplume.integrate.quadrature import Piece, line_integral
from jaxplume.integrate.wind_table import tabulated_state
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import StateAt, point_concentration
from jaxplume.physics.pytree import Numbers, Pytree, as_floats, static
from jaxplume.physics.site import Points, Receptors
from jaxplume.physics.surface_layer import SurfaceLayer

_TABLE_SIZE = 128


class Spot(Pytree):
    """A point source, `east` and `north` of a receptor at the height `z` [m]."""

    east: Numbers
    north: Numbers
    height: Numbers
    sigma_z0: Numbers
    z: Numbers


class Batch(Pytree):
    """Source-receptor pairs in chunks of one size. Each array has the axes (chunk, pair).

    Attributes:
        elements: The geometry.
        strength: The emission [g/s, or g/s on a horizontal metre]. It is 0 in the padding.
        row: Where in the result each pair adds.
        tabulated: Whether all pairs of a chunk have one release, and so share a table of the state.
    """

    elements: Piece | Spot
    strength: Array
    row: Array
    tabulated: bool = static()


def road_batches(network: Network, pairs: Pairs, radius: float = np.inf) -> list[Batch]:
    """The parts of links within `radius` [m] of their receptors: level links first, then sloping ones."""
    batches = []
    strength = jnp.asarray(network.roads.emission, dtype=float) * network.stretch
    releases = _release_index(network.roads, known=network.xp is np)
    for sloping in (False, True):
        chosen = pairs.take(np.flatnonzero(network.sloping[pairs.link] == sloping))
        if len(chosen.link):
            classes = np.zeros_like(chosen.link) if sloping else releases[chosen.link]
            order, real = _chunks(classes, largest=16 if sloping else 128, table_cost=4)
            chosen = chosen.take(order)
            pieces, rows = as_floats(network.pieces(chosen, radius)), jnp.asarray(network.rows(chosen))
            batches.append(Batch(pieces, _masked(strength, chosen.link, real), rows, tabulated=not sloping))
    return batches


def point_batch(points: Points, receptors: Receptors) -> Batch:
    """Every point source with every receptor."""
    xp, local, receptors = localise(points, receptors)
    assert isinstance(local, Points)
    receptor, source = np.indices((len(receptors), len(local)), np.int32).reshape(2, -1)
    classes = _release_index(local, known=xp is np)[source]
    tabulated = bool(len(classes) > _TABLE_SIZE * (classes.max() + 1))
    order, real = _chunks(classes * tabulated, largest=4096, table_cost=3 * _TABLE_SIZE)
    receptor, source = receptor[order], source[order]
    spots = Spot(
        east=local.x[source] - receptors.x[receptor],
        north=local.y[source] - receptors.y[receptor],
        height=local.height[source],
        sigma_z0=local.sigma_z0[source],
        z=receptors.z[receptor],
    )
    emission = jnp.broadcast_to(jnp.asarray(local.emission, dtype=float), (len(local),))
    rows = jnp.asarray(receptor * len(local.groups) + group_index(local)[source])
    return Batch(as_floats(spots), _masked(emission, source, real), rows, tabulated=tabulated)


@jax.jit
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
    sizes = 2 ** np.arange(largest.bit_length())
    size = int(min(sizes, key=lambda size: np.ceil(counts / size).sum() * (size + table_cost)))
    per_class = -(-counts // size)
    owner = np.repeat(np.arange(len(counts)), per_class)
    within = (np.arange(len(owner)) - (np.cumsum(per_class) - per_class)[owner])[:, None] * size + np.arange(size)
    real = within < counts[owner, None]
    order = np.argsort(classes, kind="stable")[(np.cumsum(counts) - counts)[owner, None] + within * real]
    spare = ((0, padded_size(len(order)) - len(order)), (0, 0))
    return np.pad(order, spare, mode="edge"), np.pad(real, spare)


@partial(jax.jit, static_argnames="row_count")
def evaluate_batch(model: PlumeModel, air: SurfaceLayer, batch: Batch, row_count: int) -> Array:
    """Concentrations [g/m3] with the axes (hour, row)."""
    pairs_at_once = 2048 if isinstance(batch.elements, Piece) else 65536

    def in_hours(air: SurfaceLayer) -> Array:
        @jax.checkpoint
        def in_chunk(elements: Piece | Spot) -> Array:
            columns = jax.tree.map(lambda values: values[:, None], elements)
            return _unit_concentration(model, air, columns, batch.tabulated)

        values = batch.strength[..., None] * jax.lax.map(in_chunk, batch.elements)
        return jax.ops.segment_sum(values.reshape(batch.row.size, -1), batch.row.ravel(), row_count).T

    # The second limit bounds the memory of `values`.
    return map_hours(in_hours, air, max(1, min(pairs_at_once // batch.row.shape[1], 2**24 // batch.row.size)))


def _unit_concentration(model: PlumeModel, air: SurfaceLayer, elements: Piece | Spot, tabulated: bool) -> Array:
    """C/q or C/Q with the axes (pair, hour)."""
    first = Release(elements.height[0], elements.sigma_z0[0])
    table = tabulated_state(model, air, first, _TABLE_SIZE) if tabulated else None

    def state_of(height: Array) -> StateAt:
        return table or partial(solve_state, model, air, Release(height, elements.sigma_z0))

    if isinstance(elements, Piece):
        return line_integral(model, state_of, air.bearing, elements)
    east, north = jnp.sin(air.bearing), jnp.cos(air.bearing)
    x, y = elements.east * east + elements.north * north, elements.north * east - elements.east * north
    return point_concentration(model, state_of(elements.height), elements.height, x, y, elements.z)
