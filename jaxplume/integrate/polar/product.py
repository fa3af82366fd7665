"""Concentrations from a zone: the matrix product of emissions and kernels, over the modes that matter."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.polar.emissions import emission_series
from jaxplume.integrate.polar.grid import MODE_BLOCK, Zone, cosine_transform
from jaxplume.integrate.polar.kernel import kernels
from jaxplume.integrate.polar.prototypes import Prototype, Prototypes
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.pytree import Pytree, as_floats, static
from jaxplume.physics.surface_layer import SurfaceLayer

MODES_PER_OPENING = 5.2
"""A plume that is sigma_y / r radians wide uses this many modes, divided by that angle."""

_TAPER = 0.15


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
    zone: Zone = static()


def zone_matrix(network: Network, zone: Zone, pairs: Pairs, prototypes: Prototypes) -> ZoneMatrix:
    """Spread the `pairs` that reach into `zone`."""
    rows, series = emission_series(network, zone, pairs, prototypes)
    rows = np.pad(rows, (0, series.shape[1] - len(rows)), constant_values=np.iinfo(np.int32).max)
    return ZoneMatrix(as_floats(prototypes.nodes()), series, jnp.asarray(rows, jnp.int32), zone=zone)


def evaluate_zone(model: PlumeModel, air: SurfaceLayer, matrix: ZoneMatrix, row_count: int) -> Array:
    """Concentrations [g/m3] with the axes (hour, row)."""
    values, opening = kernels(model, air, matrix.prototypes, jnp.asarray(matrix.zone.radii, dtype=float))
    return _product(values, opening, air.bearing, matrix, row_count)


@partial(jax.jit, static_argnames="row_count")
def _product(values: Array, opening: Array, bearing: Array, matrix: ZoneMatrix, row_count: int) -> Array:
    """Each hour's series is tapered to zero at its own last mode, so it is the same beside any other hours.

    A block of modes that no hour needs is skipped, which pays when hours come sorted by their opening.
    """
    zone, hours = matrix.zone, len(bearing)
    blocks = zone.modes // MODE_BLOCK
    last_mode = jnp.clip(MODES_PER_OPENING / opening, zone.least_modes, zone.modes)
    transform = jnp.asarray(cosine_transform()[: zone.modes], values.dtype).reshape(blocks, MODE_BLOCK, -1)

    def block_product(index: Array) -> Array:
        prototype, block = index // blocks, index % blocks
        mode = (block * MODE_BLOCK + jnp.arange(MODE_BLOCK)).astype(values.dtype)
        cosines = jnp.einsum("hra,ma->hrm", values[prototype], transform[block], precision="highest")
        fade = jnp.clip((1 - mode / last_mode[:, None]) / _TAPER, 0.0, 1.0)
        phase = bearing[:, None] * mode
        turn = jnp.stack([jnp.cos(phase), jnp.sin(phase)], axis=1) * (fade**2 * (3 - 2 * fade))[:, None]
        kernel = (jax.lax.optimization_barrier(turn)[:, :, None] * cosines[:, None]).reshape(hours, -1)
        return jnp.einsum("hc,rc->hr", kernel, matrix.series[index], precision="highest")

    @jax.checkpoint
    def add_block(total: Array, index: Array) -> tuple[Array, None]:
        skip = index % blocks * MODE_BLOCK >= last_mode.max()
        return jax.lax.cond(skip, lambda: total, lambda: total + block_product(index)), None

    empty = jnp.zeros((hours, len(matrix.rows)), values.dtype)
    total, _ = jax.lax.scan(add_block, empty, jnp.arange(len(matrix.series)))
    return jnp.zeros((row_count, hours), values.dtype).at[matrix.rows].set(total.T, mode="drop").T
