"""The table for the roads within one range of distance from each receptor, and its product with the hours."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.part import Factors, Part, hours_in_block, scaled_release
from jaxplume.integrate.prototypes import Prototypes
from jaxplume.integrate.table.basis import DIRECTIONS, Basis
from jaxplume.integrate.table.design import Design
from jaxplume.integrate.table.layout import Layout, layout_of
from jaxplume.integrate.table.weights import (
    Terms,
    direction_weights,
    errors,
    hour_weights,
    is_resolved,
    sample_distances,
)
from jaxplume.physics.coupling import PlumeState, max_growth, solve_wind, state_in_wind
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import has_meander
from jaxplume.physics.surface_layer import WIND_FLOOR, SurfaceLayer
from jaxplume.runtime.devices import accelerator_space
from jaxplume.runtime.loops import fold, in_blocks, joined, row_of, when
from jaxplume.runtime.pytree import Numbers, as_floats, static


class Zone(Part):
    """The `table` has the axes (direction, sheet, row, column) for each term. The rows of a sheet share a height `z`.

    Attributes:
        slots: For each row of the result, its place among the sheets' rows, or one past their end.
        between: Whether it interpolates between directions.
        tolerance: That of each hour's errors.
        side_by_side: How many tiles go into one product.
    """

    basis: Basis
    prototypes: Prototypes
    layout: Layout
    table: Terms
    z: Numbers
    slots: Numbers
    tolerance: Numbers
    between: bool = static()
    side_by_side: int = static()

    def with_emissions(self, emission: Array) -> Self:
        return self.replace(table=self.layout.table(self.basis, emission))

    def scaled(self, factors: Factors) -> Self:
        prototypes = self.prototypes._replace(releases=scaled_release(self.prototypes.releases, factors))
        return self.replace(prototypes=prototypes, z=self.z * factors.get("z", 1.0))

    def fixed(self) -> Self:
        return self.replace(layout=None)

    @partial(jax.jit, donate_argnums=1)
    def add(self, total: Array, model: PlumeModel, air: SurfaceLayer, weights: Array | None) -> tuple[Array, Array]:
        hours = len(air.bearing)
        size = hours_in_block(hours, 64 * self.side_by_side)
        winds, covered = row_of(joined(partial(self._solved, model), in_blocks(air, size)), slice(hours))
        if weights is None:
            values = self._hours(model, air, winds)
        else:
            values = self._sums(model, in_blocks((air, winds), size), in_blocks(weights.T, size, "constant"))
        return total + values.at[:, self.slots].get(mode="fill", fill_value=0), covered

    def _solved(self, model: PlumeModel, air: SurfaceLayer) -> tuple[Array, Array]:
        """The effective winds with the axes (hour, prototype, sample), and whether each hour is covered."""
        releases = row_of(self.prototypes.releases, np.s_[:, None, None])
        distances = sample_distances(self.basis)[:, None]
        wind = solve_wind(model, air, releases, distances, max_growth(air, releases), WIND_FLOOR)
        state = jax.lax.stop_gradient(state_in_wind(model, air, releases, distances, wind))
        found = errors(self.basis, self.prototypes, state, self.z)
        covered = jnp.stack(list(found.values())).max(axis=0) <= self.tolerance
        covered &= is_resolved(self.basis, state, jnp.degrees(air.bearing), self.between)
        covered &= self.table.meander is not None or not has_meander(model)
        return wind[: self.prototypes.probes.shape[1]].transpose(2, 0, 1), covered

    def _weights(self, model: PlumeModel, air: SurfaceLayer, winds: Array) -> Terms:
        """With the axes (direction, sheet, column, hour). The directions are the `_nearest` and those after it."""
        releases = row_of(self.prototypes.releases, np.s_[: winds.shape[1], None, None])
        state = state_in_wind(model, air, releases, sample_distances(self.basis)[:, None], winds.transpose(1, 2, 0))
        fraction = jnp.degrees(air.bearing) - jnp.floor(jnp.degrees(air.bearing))

        def turned(weights: Array, shapes: Any) -> Array:
            if not self.between:
                return jax.lax.collapse(weights[None], 2, 5)
            by_direction = direction_weights(shapes, fraction)[:, None, None, :, None]
            return jax.lax.collapse(
                by_direction * (weights[:, :, shapes.function] if shapes.most_turns > 1 else weights), 2, 5
            )

        weights = hour_weights(self.basis, model, state, self.z)
        return jax.tree.map(turned, weights, Terms(self.basis.plume, self.basis.meander))

    def _nearest(self, air: SurfaceLayer) -> Array:
        """The first of the table's directions that each hour takes."""
        degrees = jnp.degrees(air.bearing)
        return (jnp.floor(degrees) - 1 if self.between else jnp.round(degrees)).astype(jnp.int32) % DIRECTIONS

    def _sums(self, model: PlumeModel, blocks: tuple[SurfaceLayer, Array], weights: Array) -> Array:
        """The hours of each direction are summed before the product, which is far cheaper."""

        def add_block(sums: Terms, block: tuple[tuple[SurfaceLayer, Array], Array]) -> Terms:
            (air, winds), shares = block

            def added(sums: Array, weights: Array) -> Array:
                directions = (self._nearest(air) + jnp.arange(len(weights))[:, None]) % len(sums)
                return sums.at[directions].add(jnp.moveaxis(weights, 3, 1)[:, :, :, None] * shares[:, None, :, None])

            return jax.tree.map(added, sums, self._weights(model, air, winds))

        sums = jax.tree.map(lambda table: jnp.zeros((*table.shape[:2], weights.shape[2], table.shape[3])), self.table)
        sums = fold(add_block, sums, (blocks, weights))
        products = jax.tree.map(partial(jnp.einsum, "dzkc,dzrc->dzkr", precision="highest"), sums, self.table)
        return jax.lax.collapse(sum(each.sum(axis=0) for each in jax.tree.leaves(products)).swapaxes(0, 1), 1)

    def _hours(self, model: PlumeModel, air: SurfaceLayer, winds: Array) -> Array:
        """The hours are sorted into tiles of one direction, so that each tile is one product."""
        nearest = self._nearest(air)
        tiles, places, count = _tiles(nearest)

        def of_tile(hours: Array) -> Array:
            weights = self._weights(model, *row_of((air, winds), hours))
            found = 0.0
            for table, own in zip(*map(jax.tree.leaves, (self.table, weights)), strict=True):
                for step in range(len(own)):
                    page = table[(nearest[hours[0]] + step) % len(table)]
                    found += jnp.matmul(page, own[step], precision="highest")
            return jax.lax.collapse(found, 0, 2).T

        def of_tiles(some: tuple[Array, Array]) -> Array:
            hours, number = some
            compute = jax.vmap(of_tile) if len(hours) > 1 else lambda hours: of_tile(hours[0])[None]
            empty = jnp.zeros((*hours.shape, self.z.size * self.table.plume.shape[2]))
            return when(number[0] < count, lambda _: compute(hours), empty)

        found = joined(of_tiles, in_blocks((tiles, jnp.arange(len(tiles))), min(self.side_by_side, len(tiles))))
        return jax.lax.collapse(found, 0, 2)[places]


def _tiles(directions: Array) -> tuple[Array, Array, Array]:
    """The hours with the axes (tile, place), each hour's place among all, and how many of the tiles are needed."""
    hours = len(directions)
    size = 32 if hours > 16 * DIRECTIONS else 8 if hours > DIRECTIONS // 4 else 1
    order = jnp.argsort(directions)
    counts = jnp.bincount(directions, length=DIRECTIONS)
    padding = -counts % size
    places = jnp.arange(hours) + (jnp.cumsum(padding) - padding)[directions[order]]
    most = min(hours // size + DIRECTIONS, hours)
    tiles = jnp.zeros(most * size, jnp.int32).at[places].set(order).reshape(most, size)
    return tiles, jnp.zeros_like(places).at[order].set(places), (counts + padding).sum() // size


def zone_of(design: Design, network: Network, pairs: Pairs, emission: Array) -> Zone | None:
    """For these `pairs`, or None if no link comes into the zone of any of their receptors."""
    if (found := layout_of(design, network, pairs)) is None:
        return None
    layout, z, slots = found
    basis, prototypes = _on_device((design.basis, design.prototypes._replace(mixes=None)))
    layout = _on_device(layout)
    return Zone(
        basis,
        prototypes,
        layout,
        layout.table(basis, emission),
        *as_floats((z,)),
        slots,
        as_floats(design.tolerance),
        between=design.between,
        side_by_side=1 if accelerator_space() is None else 16,
    )


def _on_device(tree: Any) -> Any:
    return jax.device_put(
        jax.tree.map(
            lambda leaf: np.asarray(
                leaf, jax.dtypes.canonicalize_dtype(float) if np.asarray(leaf).dtype.kind == "f" else np.int32
            ),
            tree,
        )
    )
