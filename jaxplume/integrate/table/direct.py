"""The plume's columns for the stretches near a receptor, direction by direction. They hold a road's width exactly."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.table.basis import DIRECTIONS, Basis
from jaxplume.integrate.table.columns import Sections
from jaxplume.integrate.table.stretches import Chunks, Links, Stretches
from jaxplume.physics.plume import held_distance
from jaxplume.runtime.loops import fold, when
from jaxplume.runtime.pytree import Numbers, Pytree, as_single


class Near(Pytree):
    """Those shapes, rings and turns of a table that the nearest stretches need.

    Attributes:
        basis: With no openings that are too narrow to occur.
        sections: With their weights on just those shapes and rings.
        turns: The fractions of a degree.
    """

    basis: Basis
    sections: Sections
    turns: Numbers

    def columns(self, chunks: Chunks, links: Links, emission: Array, receptor: Array) -> Callable[[Array], Array]:
        """From a row's number to its part of the table. Each row is a block of the `chunks`."""
        points, strengths = jax.vmap(links.points, (0, None, None))(chunks.stretches, emission, receptor)
        vectors = jax.vmap(_vectors, (0, None))(points, links)
        strengths = strengths.swapaxes(1, 2)
        weights = jax.lax.collapse(self.sections.weights, 1, 3)
        sections, functions, rings, _ = weights.shape
        lookup = self.basis.rings.lookup()[:, : sections * rings]
        angles = jnp.radians(np.arange(DIRECTIONS // 2) + self.turns[:, None])
        winds = jnp.stack([jnp.sin(angles), jnp.cos(angles)], axis=-1)

        def of_row(row: Array) -> Array:
            def add_turn(columns: Array, turn: tuple[Array, Array]) -> Array:
                def add_chunk(chunk: Array, sums: Array) -> Array:
                    return sums + self._integrals(vectors[chunk], strengths[chunk], turn[1], lookup)

                sums = chunks.fold(add_chunk, jnp.zeros((DIRECTIONS // 2, 2 * functions, sections * rings)), row)
                sums = sums.reshape(DIRECTIONS, functions, sections, rings)
                found = jnp.einsum("dfti,tfic->tdc", sums, weights, precision="highest")
                return jnp.where(self.sections.turn[:, None] == turn[0], found, columns)

            empty = jnp.zeros((sections, DIRECTIONS, weights.shape[-1]))
            found = when(chunks.count[row] > 0, lambda empty: fold(add_turn, empty, (self.turns, winds)), empty)
            halves = self.sections.joined(found).reshape(DIRECTIONS // 2, 2, 1, -1)
            return jax.lax.collapse(halves.swapaxes(0, 1), 0, 2)

        return of_row

    def _integrals(self, vectors: Array, strengths: Array, winds: Array, lookup: Array) -> Array:
        """Of the basis, for some points in half a turn of `winds`. `lookup` is that of the rings.

        The axes are (direction, half of the turn and prototype and shape, ring). What is downwind in one half is upwind
        in the other, so both share their functions.
        """
        # XLA would take each sine again for every shape, but it does not look into a matrix product.
        x, y, sigma_y0, extent = jnp.tensordot(winds, vectors, 1, precision="highest").swapaxes(0, 1)
        # The plume starts abruptly, so a point counts by the share of its length that is upwind.
        upwind = jnp.clip(x / (jnp.abs(extent) + 1e-6), -0.5, 0.5)
        halves = 0.5 + as_single([1, -1])[:, None] * upwind[:, None]
        shapes = self.basis.plume_shapes(x, y, sigma_y0)
        weighted = (halves[:, :, None] * strengths)[:, :, :, None] * shapes[:, None, None]
        rings = lookup[self.basis.rings.place(held_distance(x))]
        return jnp.matmul(jax.lax.collapse(weighted, 1, 4), rings, precision="highest")


def near_of(basis: Basis, sections: Sections, radius: float) -> Near:
    """For the stretches within this `radius` [m]."""
    rings = basis.rings_between(0.0, radius).stop
    sections = sections.some(range(math.ceil(rings / sections.weights.shape[3])))
    weights = sections.weights[:, :, : basis.plume_count, :rings]
    is_used = weights.any(axis=(1, 3))
    opening = np.arange(basis.plume_count) % len(basis.openings)
    narrowest = opening[is_used.any(axis=(0, 2))].min(initial=opening[-1])
    turns = np.unique(np.r_[0, sections.turn[is_used.any(axis=1)]])
    return Near(
        basis._replace(openings=basis.openings[narrowest:]),
        sections.replace(weights=weights[:, :, opening >= narrowest]),
        turns,
    )


def _vectors(points: Stretches, links: Links) -> Array:
    """With the axes (east or north, part). Along the wind they give x, y, sigma_y0 and the extent in x."""
    heading = links.heading[points.link]
    ahead = jnp.stack([jnp.sin(heading), jnp.cos(heading)])
    left = jnp.stack([-ahead[1], ahead[0]])
    place = points.middle * ahead + points.across * left
    aside = points.across * ahead - points.middle * left
    return jnp.stack([place, aside, links.width[points.link] / 2 * ahead, points.length * ahead], axis=1)
