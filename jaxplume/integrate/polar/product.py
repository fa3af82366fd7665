"""Concentrations from a zone: the matrix product of emissions and kernels, over the modes that matter."""

import math
from collections.abc import Sequence
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.polar.emissions import emission_series
from jaxplume.integrate.polar.grid import MAX_MODES, MODE_BLOCK, RINGS, Zone
from jaxplume.integrate.polar.kernel import Kernel, Rings, phases, wind_frame_kernel
from jaxplume.integrate.polar.prototypes import Prototype, Prototypes
from jaxplume.integrate.steps import step
from jaxplume.integrate.wind_table import Tables, WindTable, table_for
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.pytree import Pytree, as_floats
from jaxplume.physics.surface_layer import SurfaceLayer


class ZoneMatrix(Pytree):
    """The emissions in one zone around all receptors.

    Attributes:
        prototypes: The kinds of link that need a kernel.
        series: From `emission_series`.
        rows: Where in the result each of its rows adds. The padding points past the end.
    """

    prototypes: Prototype
    series: Array
    rows: Array
    rings: Rings


def zone_matrix(network: Network, zone: Zone, pairs: Pairs, prototypes: Prototypes, reach: float) -> ZoneMatrix:
    """Spread the `pairs` that reach into `zone`. None of them goes beyond `reach` [m]."""
    rows, series = emission_series(network, zone, pairs, prototypes)
    rows = np.pad(rows, (0, series.shape[2] - len(rows)), constant_values=np.iinfo(np.int32).max)
    roads = network.roads
    rings = _rings(zone, reach, math.hypot(np.ptp([roads.x1, roads.x2]), np.ptp([roads.y1, roads.y2])))
    return ZoneMatrix(as_floats(prototypes.nodes()), series, jax.device_put(rows.astype(np.int32)), rings)


def empty_matrix(zone: Zone) -> ZoneMatrix:
    """One with no emissions."""
    prototypes, series = as_floats((Prototype(*np.ones((5, 1))), np.zeros((1, 2, 1, RINGS * MODE_BLOCK))))
    return ZoneMatrix(prototypes, series, jax.device_put(np.zeros(1, np.int32)), _rings(zone, zone.outer, math.inf))


def _rings(zone: Zone, reach: float, span: float) -> Rings:
    """Roads whose whole `span` [m] looks narrow from the zone leave the cusp of meander sharp, so need more modes."""
    least_modes = zone.least_modes * max(zone.inner / max(span, 1.0), 1.0)
    return Rings(*as_floats((zone.radii, reach, least_modes, zone.modes)))


def add_zone(
    total: Array,
    model: PlumeModel,
    air: SurfaceLayer,
    mix: Array | None,
    turns: Array,
    matrix: ZoneMatrix,
    tables: Tables,
) -> Array:
    """`total` [g/m3], with the axes (row, hour), plus this zone's part. `total` itself is used up.

    Tiles that no hour needs are skipped, which pays when alike hours come together.
    """
    links, first_modes = jax.device_get(matrix.prototypes), MODE_BLOCK * np.arange(matrix.series.shape[1] - 1)
    for index in range(len(matrix.series)):
        link = jax.tree.map(itemgetter(index), links)
        kernel = wind_frame_kernel(model, air, tables(link.height, link.sigma_z0), link, matrix.rings)
        skipped = np.count_nonzero(first_modes >= np.asarray(kernel.last_mode).max())
        for tile in range(matrix.series.shape[1] - skipped):
            total = _add_tile(total, matrix.rows, matrix.series, index, tile, kernel.tile(turns, tile, mix))
    return total


@partial(step, donated=True)
def _add_tile(total: Array, rows: Array, series: Array, prototype: int, tile: int, kernel: Array) -> Array:
    return total.at[rows].add(jnp.matmul(series[prototype, tile], kernel, precision="highest"), mode="drop")


@jax.jit
def add_traced_zones(
    total: Array,
    model: PlumeModel,
    air: SurfaceLayer,
    turns: Array,
    matrices: Sequence[ZoneMatrix],
    tables: WindTable | None,
) -> Array:
    """`add_zone` for each matrix, with loops that JAX can transform. The `tables` are stacked ones."""
    for matrix in matrices:

        @jax.checkpoint
        def add_prototype(
            part: Array, each: tuple[Prototype, Array], rings: Rings = matrix.rings
        ) -> tuple[Array, None]:
            link, tiles = each
            return _add_traced_tiles(part, _traced_kernel(model, air, link, rings, tables), turns, tiles), None

        empty = jnp.zeros((len(matrix.rows), total.shape[1]), total.dtype)
        part, _ = jax.lax.scan(add_prototype, empty, (matrix.prototypes, matrix.series))
        total = total.at[matrix.rows].add(part, mode="drop")
    return total


def _add_traced_tiles(part: Array, kernel: Kernel, turns: Array, tiles: Array) -> Array:
    @jax.checkpoint
    def add_tile(part: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
        tile, series = each

        def added() -> Array:
            return part + jnp.matmul(series, kernel.tile(turns, tile, None), precision="highest")

        return jax.lax.cond(_is_needed(kernel, tile), added, lambda: part), None

    return jax.lax.scan(add_tile, part, (jnp.arange(len(tiles)), tiles))[0]


def kernel_sums(
    model: PlumeModel, air: SurfaceLayer, mix: Array, matrices: Sequence[ZoneMatrix], tables: WindTable | None
) -> Array:
    """The kernels of all prototypes of all `matrices`, summed over the hours by `mix`. No series is looked at.

    The axes are (prototype, tile, column, sum). One loop serves all zones, so the kernel compiles once.
    """
    turns, nothing = phases(air.bearing), jnp.zeros((RINGS * MODE_BLOCK, mix.shape[1]), mix.dtype)
    steps = [(m.prototypes, jax.vmap(lambda _, rings=m.rings: rings)(m.prototypes)) for m in matrices]

    @jax.checkpoint
    def tile_sums(kernel: Kernel, tile: Array) -> Array:
        return jax.lax.cond(_is_needed(kernel, tile), lambda: kernel.tile(turns, tile, mix), lambda: nothing)

    @jax.checkpoint
    def prototype_sums(each: tuple[Prototype, Rings]) -> Array:
        kernel = _traced_kernel(model, air, *each, tables)
        return jax.lax.map(partial(tile_sums, kernel), jnp.arange(1 + MAX_MODES // MODE_BLOCK))

    return jax.lax.map(prototype_sums, jax.tree.map(lambda *parts: jnp.concatenate(parts), *steps))


def add_kernel_sums(total: Array, matrices: Sequence[ZoneMatrix], sums: Array) -> Array:
    """`total` [g/m3], with the axes (row, sum), plus the products of the `matrices` and their `kernel_sums`."""
    first = 0
    for matrix in matrices:
        count, tiles = matrix.series.shape[:2]
        parts = jnp.matmul(matrix.series, sums[first : first + count, :tiles], precision="highest")
        total, first = total.at[matrix.rows].add(parts.sum(axis=(0, 1)), mode="drop"), first + count
    return total


def _traced_kernel(
    model: PlumeModel, air: SurfaceLayer, link: Prototype, rings: Rings, tables: WindTable | None
) -> Kernel:
    return wind_frame_kernel(
        model, air, table_for(model, air, Release(link.height, link.sigma_z0), tables), link, rings
    )


def _is_needed(kernel: Kernel, tile: Array) -> Array:
    return (tile - 1) * MODE_BLOCK < kernel.last_mode.max()
