"""The table as a part of a scene, and its product with the hours."""

from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.part import Factors, Part, hours_in_block
from jaxplume.integrate.table.basis import DIRECTIONS
from jaxplume.integrate.table.columns import TableColumns
from jaxplume.integrate.table.design import Design
from jaxplume.integrate.table.layout import TableLayout, layout_of
from jaxplume.integrate.table.projection import TOLERANCE, Projection
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import has_meander
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.devices import accelerator_space
from jaxplume.runtime.loops import in_blocks, joined, row_of, usual_size, when
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import AnyArray, on_device, static

_TILES_ON_A_GPU = 16
"""So many tiles of hours go into one product on a GPU, which a single one would leave idle."""

_SECTORS = 16
"""A mean is checked in each of so many sectors of wind."""

_ROWS_AT_ONCE = 32
"""A large table's rows are padded to a multiple of this, so that they can be built in equal blocks."""


class DirectionTable(Part):
    """The roads' integrals by wind direction. The `values` have the axes (direction, row, column), with padded rows.

    Attributes:
        layout: What builds the values for other emissions, if it is kept.
        level_shares: How each row's height is mixed, with the axes (level, row).
        between: Whether it interpolates between directions.
        needs_meander: Whether it holds links so close that it serves only models with meander.
        side_by_side: How many tiles of hours go into one product.
    """

    projection: Projection
    columns: TableColumns
    layout: TableLayout | None
    values: Array
    level_shares: AnyArray
    between: bool = static()
    needs_meander: bool = static()
    side_by_side: int = static()

    def with_emissions(self, emission: Array) -> Self:
        assert self.layout is not None
        return self.replace(values=self.layout.columns(emission))

    def scaled(self, factors: Factors) -> Self:
        return self.replace(projection=self.projection.scaled(factors))

    def fixed(self) -> Self:
        return self.replace(layout=None)

    @program
    def add(self, total: Array, model: PlumeModel, air: SurfaceLayer, weights: Array | None) -> tuple[Array, Array]:
        combined, errors = self.hour_weights(model, air, None if weights is None else _checked_sums(air, weights))
        degrees = jnp.degrees(air.bearing)
        if weights is None:
            values = self._hours(combined, degrees)
        else:
            values = jax.lax.map(partial(self._sum, combined, degrees), weights)
        covered = reduce(jnp.maximum, errors.values()) <= TOLERANCE
        return total + values[:, : total.shape[1]], covered & (has_meander(model) or not self.needs_meander)

    def hour_weights(self, model: PlumeModel, air: SurfaceLayer, shares: Array | None) -> tuple[Array, dict[str, Any]]:
        """The weights with the axes (hour, level, combination), and each interpolation's error.

        With `shares` of the axes (hour, sum), an error is the worst of those sums. That takes far less work.
        """
        hours = len(air.bearing)
        size = hours_in_block(hours, 128 * self.side_by_side)

        def of_block(block: tuple[SurfaceLayer, Array | None]) -> tuple[Array, Array, Any]:
            combined, evidence, outside = self.projection.weights(model, *block)
            found = self.projection.errors(evidence) if shares is None else row_of(evidence, None)
            return combined.transpose(2, 0, 1), outside, found

        combined, outside, found = joined(of_block, (in_blocks(air, size), in_blocks(shares, size, "constant")))
        if shares is not None:
            evidence = jax.tree.map(lambda each: each.sum(axis=0), found)
            found = jax.tree.map(jnp.max, self.projection.errors(evidence))
        errors = {name: jnp.broadcast_to(each, len(combined)) for name, each in found.items()}
        errors["openings"] = outside
        return row_of((combined, errors), slice(hours))

    def _by_direction(self, combined: Array, degrees: Array) -> Array:
        """The weights with the axes (hour, direction from the `_first` on, level, column)."""
        weights = combined[:, None]
        if combined.shape[2] < len(self.columns.turn):
            weights = weights[..., self.columns.combination]
        return weights * self.columns.cubics(degrees % 1)[:, :, None] if self.between else weights

    def _first(self, degrees: Array) -> Array:
        """The first of the table's directions that each hour takes."""
        return (jnp.floor(degrees) - 1 if self.between else jnp.round(degrees)).astype(jnp.int32) % DIRECTIONS

    def _sum(self, combined: Array, degrees: Array, shares: Array) -> Array:
        """Each row's sum of the hours with these `shares`. Summing by direction before the product is far cheaper."""
        weights = self._by_direction(combined, degrees)
        directions = (self._first(degrees)[:, None] + jnp.arange(weights.shape[1])) % DIRECTIONS
        sums = jnp.zeros((DIRECTIONS, *weights.shape[2:])).at[directions].add(weights * shares[:, None, None, None])
        found = jnp.einsum("dzc,drc->dzr", sums, self.values, precision="highest").sum(axis=0)
        return jnp.sum(self.level_shares * found, axis=0)

    def _hours(self, combined: Array, degrees: Array) -> Array:
        """The values with the axes (hour, row). Hours of one direction form tiles, and each tile is one product."""
        first = self._first(degrees)
        tiles, places, count = _tiles(first)

        def of_tile(hours: Array) -> Array:
            found = jnp.zeros(())
            weights = self._by_direction(combined[hours], degrees[hours])
            for step in range(weights.shape[1]):
                page = self.values[(first[hours[0]] + step) % DIRECTIONS]
                found += jnp.einsum("rc,hzc->hzr", page, weights[:, step], precision="highest")
            return jnp.sum(self.level_shares * found, axis=1)

        def of_tiles(some: tuple[Array, Array]) -> Array:
            hours, number = some
            compute = jax.vmap(of_tile) if len(hours) > 1 else lambda hours: of_tile(hours[0])[None]
            return when(number[0] < count, lambda _: compute(hours), jnp.zeros((*hours.shape, self.values.shape[1])))

        found = joined(of_tiles, in_blocks((tiles, jnp.arange(len(tiles))), min(self.side_by_side, len(tiles))))
        return jax.lax.collapse(found, 0, 2)[places]


def _checked_sums(air: SurfaceLayer, weights: Array) -> Array:
    """The hours' shares in the sums that check means: one for each sector of wind, and one for each of many means.

    A receptor has its plumes from one sector, and its meander from all.
    """
    sizes = jnp.abs(weights).T
    sector = jnp.floor(air.bearing * (_SECTORS / (2 * np.pi))) % _SECTORS
    by_sector = sizes.sum(axis=1, keepdims=True) * ((sector[:, None] == np.arange(_SECTORS)) + 0.5 / _SECTORS)
    return by_sector if len(weights) == 1 else jnp.hstack([by_sector, sizes])


def _tiles(directions: Array) -> tuple[Array, Array, Array]:
    """The hours with the axes (tile, place), each hour's place among all, and how many of the tiles are needed."""
    hours = len(directions)
    size = 32 if hours > 16 * DIRECTIONS else 8 if hours > DIRECTIONS // 4 else 1
    order = jnp.argsort(directions)
    counts = jnp.bincount(directions, length=DIRECTIONS)
    padding = -counts % size
    places = jnp.arange(hours) + (jnp.cumsum(padding) - padding)[directions[order]]
    most = min(hours // size + DIRECTIONS, hours)
    tiles = jnp.zeros(most * size, order.dtype).at[places].set(order).reshape(most, size)
    return tiles, jnp.zeros_like(places).at[order].set(places), (counts + padding).sum() // size


def table_of(design: Design, network: Network, pairs: Pairs, emission: Array) -> DirectionTable:
    """Build the table for these `pairs`."""
    receptor = np.repeat(np.arange(len(network.receptors)), network.group_count)
    count = network.row_count
    padding = -count % _ROWS_AT_ONCE if count > 4 * _ROWS_AT_ONCE else usual_size(count) - count
    owners = np.pad(receptor, (0, padding)).astype(np.int32)
    pairs = pairs._replace(receptor=network.rows(pairs))
    pairs = pairs.take(np.argsort(pairs.receptor, kind="stable"))
    layout = on_device(layout_of(design, network, pairs, owners))
    return DirectionTable(
        on_device(design.projection),
        on_device(design.columns),
        layout,
        layout.columns(emission),
        on_device(design.levels.shares(network.receptors.z[owners])),
        between=design.between,
        needs_meander=not (design.nearest or network.plume_start),
        side_by_side=1 if accelerator_space() is None else _TILES_ON_A_GPU,
    )
