"""The table as a part of a scene, and its product with the hours."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network, Pairs
from jaxplume.integrate.part import Factors, Part, hours_in_block, scaled_release
from jaxplume.integrate.table.basis import DIRECTIONS
from jaxplume.integrate.table.design import TOLERANCE, Columns, Design
from jaxplume.integrate.table.layout import Layout, layout_of
from jaxplume.integrate.table.zone import Heights, Zone
from jaxplume.integrate.wind_table import lagrange_weights
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import has_meander
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.devices import accelerator_space, in_threads
from jaxplume.runtime.loops import in_blocks, joined, row_of, usual_size, when
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import Numbers, as_single, on_device, static
from jaxplume.runtime.tracing import is_traced

_TILES_ON_A_GPU = 16

_SECTORS = 16
"""Of wind, in each of which a mean is checked."""

_ROWS_AT_ONCE = 32
"""A large table's rows are padded to a multiple of this, so that they can be built in equal blocks."""

_SMALL_DESIGN = 2**22
"""With fewer weights in their combinations than this, two zones can be built at once."""


class Table(Part):
    """Each zone has `values` with the axes (direction, row, column). The last rows are padding.

    Attributes:
        layouts: What builds the values for other emissions, if it is kept.
        level_shares: How each row's height is mixed, with the axes (level, row).
        between: Whether it interpolates between directions.
        needs_meander: Whether it holds links so close that it serves only models with meander.
        side_by_side: How many tiles of hours go into one product.
    """

    zones: tuple[Zone, ...]
    columns: tuple[Columns, ...]
    layouts: tuple[Layout, ...] | None
    values: tuple[Array, ...]
    heights: Heights
    level_shares: Numbers
    between: bool = static()
    needs_meander: bool = static()
    side_by_side: int = static()

    def with_emissions(self, emission: Array) -> Self:
        assert self.layouts is not None
        return self.replace(values=tuple(layout.columns(emission) for layout in self.layouts))

    def scaled(self, factors: Factors) -> Self:
        zones = tuple(zone._replace(releases=scaled_release(zone.releases, factors)) for zone in self.zones)
        levels, probes, mixes = self.heights
        factor = factors.get("z", 1.0)
        return self.replace(zones=zones, heights=Heights(factor * levels, factor * probes, mixes))

    def fixed(self) -> Self:
        return self.replace(layouts=None)

    @program
    def add(self, total: Array, model: PlumeModel, air: SurfaceLayer, weights: Array | None) -> tuple[Array, Array]:
        combined, errors = self.hour_weights(model, air, None if weights is None else _checked_sums(air, weights))
        degrees = jnp.degrees(air.bearing)
        if weights is None:
            values = self._hours(combined, degrees)
        else:
            values = jax.lax.map(partial(self._sum, combined, degrees), weights)
        covered = reduce(jnp.maximum, jax.tree.leaves(errors)) <= TOLERANCE
        return total + values[:, : total.shape[1]], covered & (has_meander(model) or not self.needs_meander)

    def hour_weights(self, model: PlumeModel, air: SurfaceLayer, shares: Array | None) -> tuple[list[Array], list[Any]]:
        """For each zone: its weights with the axes (hour, level, combination), and each interpolation's error.

        With `shares` of the axes (hour, sum), an error is the worst of those sums. That takes far less work.
        """
        hours = len(air.bearing)
        size = hours_in_block(hours, 128 * self.side_by_side)
        blocks = in_blocks(air, size), in_blocks(shares, size, "constant")

        def of_zone(zone: Zone) -> tuple[Array, Any]:
            def of_block(block: tuple[SurfaceLayer, Array | None]) -> tuple[Array, Array, Any]:
                combined, evidence, outside = zone.weights(model, block[0], self.heights, block[1])
                found = zone.errors(evidence, self.heights) if shares is None else row_of(evidence, None)
                return combined.transpose(2, 0, 1), outside, found

            combined, outside, found = joined(of_block, blocks)
            if shares is not None:
                evidence = jax.tree.map(lambda each: each.sum(axis=0), found)
                found = jax.tree.map(jnp.max, zone.errors(evidence, self.heights))
            errors = {name: jnp.broadcast_to(each, len(combined)) for name, each in found.items()}
            errors["openings"] = outside
            return row_of((combined, errors), slice(hours))

        zones = [of_zone(zone) for zone in self.zones]
        return [combined for combined, _ in zones], [errors for _, errors in zones]

    def _by_direction(self, combined: list[Array], degrees: Array) -> list[Array]:
        """For each zone, with the axes (hour, direction from the `_first` on, level, column)."""
        found = []
        for hourly, columns in zip(combined, self.columns, strict=True):
            weights = hourly[:, None]
            if hourly.shape[2] < len(columns.turn):
                weights = weights[..., columns.combination]
            found.append(weights * _cubics(columns, degrees % 1)[:, :, None] if self.between else weights)
        return found

    def _first(self, degrees: Array) -> Array:
        """The first of the table's directions that each hour takes."""
        return (jnp.floor(degrees) - 1 if self.between else jnp.round(degrees)).astype(jnp.int32) % DIRECTIONS

    def _sum(self, combined: list[Array], degrees: Array, shares: Array) -> Array:
        """The hours of each direction are summed before the product, which is far cheaper."""
        found = jnp.zeros(())
        for table, weights in zip(self.values, self._by_direction(combined, degrees), strict=True):
            directions = (self._first(degrees)[:, None] + jnp.arange(weights.shape[1])) % DIRECTIONS
            sums = jnp.zeros((DIRECTIONS, *weights.shape[2:])).at[directions].add(weights * shares[:, None, None, None])
            found += jnp.einsum("dzc,drc->dzr", sums, table, precision="highest").sum(axis=0)
        return jnp.sum(self.level_shares * found, axis=0)

    def _hours(self, combined: list[Array], degrees: Array) -> Array:
        """The hours are sorted into tiles of one direction, so that each tile is one product."""
        first = self._first(degrees)
        tiles, places, count = _tiles(first)

        def of_tile(hours: Array) -> Array:
            found = jnp.zeros(())
            by_zone = self._by_direction(row_of(combined, hours), degrees[hours])
            for table, weights in zip(self.values, by_zone, strict=True):
                for step in range(weights.shape[1]):
                    page = table[(first[hours[0]] + step) % DIRECTIONS]
                    found += jnp.einsum("rc,hzc->hzr", page, weights[:, step], precision="highest")
            return jnp.sum(self.level_shares * found, axis=1)

        def of_tiles(some: tuple[Array, Array]) -> Array:
            hours, number = some
            compute = jax.vmap(of_tile) if len(hours) > 1 else lambda hours: of_tile(hours[0])[None]
            return when(number[0] < count, lambda _: compute(hours), jnp.zeros((*hours.shape, self.values[0].shape[1])))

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


def _cubics(columns: Columns, fraction: Array) -> Array:
    """For winds that are a `fraction` past a whole degree, with the axes (hour, degree from -1 to 2, column)."""
    position = fraction[:, None, None] * columns.turns
    cell = jnp.floor(position)
    node = np.arange(-1, 3)[:, None] * columns.turns + columns.turn - cell + 1
    weights = lagrange_weights(position - cell + 1, 4)
    return jnp.asarray(sum(jnp.where(node == index, weight, 0.0) for index, weight in enumerate(weights)))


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


def table_of(designs: Sequence[Design], network: Network, pairs: Pairs, emission: Array) -> Table:
    """For these `pairs`."""
    receptor = np.repeat(np.arange(len(network.receptors)), network.group_count)
    count = len(receptor)
    padding = 0, (-count % _ROWS_AT_ONCE if count > 4 * _ROWS_AT_ONCE else usual_size(count) - count)
    owners = np.pad(receptor, padding).astype(np.int32)
    pairs = pairs._replace(receptor=network.rows(pairs))
    pairs = pairs.take(np.argsort(pairs.receptor, kind="stable"))
    distances = as_single(network.distances(pairs))

    def built(design: Design) -> tuple[Zone, Columns, Layout, Array]:
        zone, columns, layout = on_device(
            (design.zone, design.columns, layout_of(design, network, pairs, distances, owners))
        )
        return zone, columns, layout, layout.columns(emission)

    # Cutting links keeps NumPy busy, and building keeps JAX busy, so two zones go side by side if memory allows.
    at_once = 2 if sum(design.combined.size for design in designs) < _SMALL_DESIGN else 1
    found = map(built, designs) if is_traced(emission) else in_threads(built, designs, at_once)
    side_by_side = 1 if accelerator_space() is None else _TILES_ON_A_GPU
    zones, columns, layouts, values = zip(*found, strict=True)
    levels = designs[0].levels
    heights = Heights(levels.levels, levels.heights[levels.probes], levels.mixes[levels.probes])
    return Table(
        zones,
        columns,
        layouts,
        values,
        on_device(heights),
        on_device(levels.shares(network.receptors.z[owners])),
        between=designs[0].between,
        needs_meander=not designs[0].nearest,
        side_by_side=side_by_side,
    )
