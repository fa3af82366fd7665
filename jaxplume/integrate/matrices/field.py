"""Concentrations from matrices: the products of emissions and kernels, over the tiles that matter."""

from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.matrices.grid import COLUMNS, TILES, Links, Rings, phases
from jaxplume.integrate.matrices.near import fewer
from jaxplume.integrate.matrices.ranges import Term
from jaxplume.integrate.matrices.spreading import Spreading, basis_of
from jaxplume.integrate.part import Factors, Part, Tables
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import fold, joined, pick, when, zeros
from jaxplume.runtime.pytree import Numbers, as_floats, static
from jaxplume.runtime.steps import step


class Matrix(NamedTuple):
    """The emissions in one zone around all receptors.

    Attributes:
        series: With the axes (prototype, tile, row, column).
        rows: Where in the result each of its rows adds. The padding points past the end.
        spreading: What gives the series for other emissions, if it is kept.
    """

    series: Array
    rows: Numbers
    spreading: Spreading | None


class Layers(NamedTuple):
    """Each `prototype` of each `matrix`, with the number of its `release` and a receptor's height `z`."""

    matrix: Numbers
    prototype: Numbers
    release: Numbers
    z: Numbers
    rings: Rings


class Field(Part):
    """All matrices in the basis of one `term`. One loop serves them all, so a kernel compiles once."""

    matrices: tuple[Matrix, ...]
    layers: Layers
    links: Links
    term: Term = static()

    def with_emissions(self, emission: Array) -> Self:
        links, matrices = self.links._replace(emission=emission), []
        for matrix in self.matrices:
            assert matrix.spreading is not None
            matrices.append(matrix._replace(series=matrix.spreading.series(links)))
        return self.replace(matrices=tuple(matrices), links=links)

    def scaled(self, factors: Factors) -> Self:
        return self.replace(layers=self.layers._replace(z=self.layers.z * factors.get("z", 1.0)))

    def no_sums(self, rows: int, count: int) -> Array:
        """Kernels are summed before the matrix product, which is far cheaper."""
        return zeros((len(self.layers.z), TILES, COLUMNS, count))

    def add(
        self,
        total: Array,
        model: PlumeModel,
        air: SurfaceLayer,
        tables: Tables,
        mix: Array | None,
        held: Numbers = True,
    ) -> Array:
        """Only the hours that are `held` get anything."""
        basis = basis_of(self.term)
        turns, products = phases(air.bearing, held), [partial(_add_product, matrix) for matrix in self.matrices]

        def add_layer(total: Array, each: tuple[Numbers, Layers]) -> Array:
            index, layer = each
            kernel = basis.kernel(model, air, tables(layer.release), layer.z, layer.rings)
            if mix is not None:
                return _add_sums(total, index, basis.sums(kernel, turns, mix))

            def add_tile(tile: Numbers, total: Array) -> Array:
                return pick(layer.matrix, products, total, layer.prototype, tile, basis.columns(kernel, turns, tile))

            tiles = np.arange(TILES, dtype=np.int32), kernel.needed
            return fold(lambda total, tile: when(tile[1], partial(add_tile, tile[0]), total), total, tiles)

        return fold(add_layer, total, (np.arange(len(self.layers.z), dtype=np.int32), self.layers))

    def summed(self, model: PlumeModel, air: SurfaceLayer, tables: Tables, spectra: Array) -> Array:
        """What `add` gives with a mix, if each hour's wind comes from a whole spectrum of directions.

        The `spectra` are sums of `phases`, with a first axis for the sum. Each hour's own bearing turns its spectra.
        """
        basis, turns = basis_of(self.term), _turned(spectra, phases(air.bearing, True))
        mix = as_floats(np.ones((spectra.shape[-1], 1)))

        def add_layer(total: Array, each: tuple[Numbers, Layers]) -> Array:
            index, layer = each
            kernel = basis.kernel(model, air, tables(layer.release), layer.z, layer.rings)
            return _add_sums(total, index, joined(lambda own: basis.sums(kernel, own, mix), turns, axis=2))

        layers = np.arange(len(self.layers.z), dtype=np.int32), self.layers
        return fold(add_layer, self.no_sums(0, len(spectra)), layers)

    def add_sums(self, total: Array, sums: Array) -> Array:
        return _add_summed_products(total, [matrix[:2] for matrix in self.matrices], sums)


@step
def _turned(spectra: Array, turns: Array) -> Array:
    (cos, sin), (by_cos, by_sin) = jnp.moveaxis(spectra, 2, 0), jnp.moveaxis(turns, 1, 0)
    return jnp.stack([cos * by_cos - sin * by_sin, sin * by_cos + cos * by_sin], axis=2)


def _add_product(matrix: Matrix, total: Array, prototype: Numbers, tile: Numbers, columns: Array) -> Array:
    return _add_tile(total, matrix.series, matrix.rows, prototype, tile, columns)


@partial(step, donated=True)
def _add_tile(total: Array, series: Array, rows: Array, prototype: Array, tile: Array, columns: Array) -> Array:
    columns = fewer(columns, series.shape[-1])
    return total.at[rows].add(jnp.matmul(series[prototype, tile], columns, precision="highest"), mode="drop")


@partial(step, donated=True)
def _add_sums(sums: Array, layer: Array, tiles: Array) -> Array:
    return sums.at[layer].add(tiles)


@partial(step, donated=True)
def _add_summed_products(total: Array, matrices: list[tuple[Array, Array]], sums: Array) -> Array:
    first = 0
    for series, rows in matrices:
        count, tiles = series.shape[:2]
        parts = jnp.matmul(series, fewer(sums[first : first + count, :tiles], series.shape[-1]), precision="highest")
        total, first = total.at[rows].add(parts.sum(axis=(0, 1)), mode="drop"), first + count
    return total
