"""Concentrations from a zone: the matrix product of emissions and kernels, over the modes that matter."""

from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.polar.emissions import emission_series
from jaxplume.integrate.polar.grid import MODE_BLOCK, RINGS, Zone
from jaxplume.integrate.polar.kernel import Rings, map_frame_tile, wind_frame_kernel
from jaxplume.integrate.polar.prototypes import Prototype, Prototypes
from jaxplume.integrate.wind_table import Tables, wind_table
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
    rings = _rings(zone, reach)
    return ZoneMatrix(as_floats(prototypes.nodes()), series, jax.device_put(rows.astype(np.int32)), rings)


def empty_matrix(zone: Zone) -> ZoneMatrix:
    """One with no emissions."""
    prototypes, series = as_floats((Prototype(*np.ones((5, 1))), np.zeros((1, 2, 1, RINGS * MODE_BLOCK))))
    return ZoneMatrix(prototypes, series, jax.device_put(np.zeros(1, np.int32)), _rings(zone, zone.outer))


def _rings(zone: Zone, reach: float) -> Rings:
    return Rings(*as_floats((zone.radii, reach, zone.least_modes, zone.modes)))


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
            total = _add_tile(total, matrix.rows, matrix.series, index, tile, map_frame_tile(kernel, turns, tile, mix))
    return total


@partial(jax.jit, donate_argnums=0)
def _add_tile(total: Array, rows: Array, series: Array, prototype: int, tile: int, kernel: Array) -> Array:
    return total.at[rows].add(jnp.matmul(series[prototype, tile], kernel, precision="highest"), mode="drop")


@jax.jit
def add_traced_zone(
    total: Array, model: PlumeModel, air: SurfaceLayer, mix: Array | None, turns: Array, matrix: ZoneMatrix
) -> Array:
    """`add_zone` with loops that JAX can transform."""

    @jax.checkpoint
    def add_prototype(part: Array, prototype: tuple[Prototype, Array]) -> tuple[Array, None]:
        link, tiles = prototype
        table = wind_table(model, air, Release(link.height, link.sigma_z0))
        kernel = wind_frame_kernel(model, air, table, link, matrix.rings)

        @jax.checkpoint
        def add_tile(part: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            tile, series = step

            def added() -> Array:
                return part + jnp.matmul(series, map_frame_tile(kernel, turns, tile, mix), precision="highest")

            return jax.lax.cond((tile - 1) * MODE_BLOCK >= kernel.last_mode.max(), lambda: part, added), None

        return jax.lax.scan(add_tile, part, (jnp.arange(len(tiles)), tiles))[0], None

    empty = jnp.zeros((len(matrix.rows), total.shape[1]), total.dtype)
    part, _ = jax.lax.scan(add_prototype, empty, (matrix.prototypes, matrix.series))
    return total.at[matrix.rows].add(part, mode="drop")
