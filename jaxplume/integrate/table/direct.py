"""The plume's columns for the stretches near a receptor, direction by direction. They hold a road's width exactly."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.table.basis import DIRECTIONS, HALF_TURN, Basis
from jaxplume.integrate.table.columns import Sections
from jaxplume.integrate.table.stretches import Chunks, Links, Stretches
from jaxplume.integrate.wind_table import lagrange_weights
from jaxplume.physics.plume import held_distance
from jaxplume.runtime.loops import fold, when
from jaxplume.runtime.pytree import AnyArray, Pytree, as_single

_STENCIL = 8
_STEP = 0.55
"""A polynomial through so many directions, which are this many openings apart, misses a plume's flank by 0.5 %."""

_LEAST_DIRECTIONS = 60
"""Even the widest plumes get so many directions in half a turn."""

_OFF_CENTRE = 1 / math.sqrt(3) - 0.5
"""A Gauss point lies beyond the middle of its half of a stretch by this share of that half."""


class Near(Pytree):
    """Those shapes, rings and turns of a table that the nearest stretches need.

    Attributes:
        basis: The table's basis, without the openings that are too narrow to occur here.
        sections: The nearest sections, with their weights on just those shapes and rings.
        turns: The fractions of a degree that the columns of those sections need.
        filling: The matrix that interpolates to whole degrees from the evenly spaced directions that are integrated.
    """

    basis: Basis
    sections: Sections
    turns: AnyArray
    filling: AnyArray

    def columns(self, chunks: Chunks, links: Links, emission: Array, receptor: AnyArray) -> Callable[[Array], Array]:
        """A function that gives a row's part of the table from its number. Each row is a block of the `chunks`."""
        points, strengths = jax.vmap(links.points, (0, None, None))(chunks.stretches, emission, receptor)
        vectors = jax.vmap(_vectors, (0, None))(points, links)
        strengths = strengths.swapaxes(1, 2)
        weights = jax.lax.collapse(jnp.asarray(self.sections.weights), 1, 3)
        sections, functions, rings, _ = weights.shape
        lookup = self.basis.rings.lookup()[:, : sections * rings]
        count = self.filling.shape[1] // 2
        angles = jnp.radians(np.arange(count) * (HALF_TURN / count) + self.turns[:, None])
        winds = jnp.stack([jnp.sin(angles), jnp.cos(angles)], axis=-1)

        def of_row(row: Array) -> Array:
            def add_turn(columns: Array, turn: tuple[Array, Array]) -> Array:
                def add_chunk(chunk: Array, sums: Array) -> Array:
                    return sums + self._integrals(links, vectors[chunk], strengths[chunk], turn[1], lookup)

                sums = chunks.fold(add_chunk, jnp.zeros((count, 2 * functions, sections * rings)), row)
                sums = sums.reshape(2 * count, functions, sections, rings)
                found = jnp.einsum("dfti,tfic->tdc", sums, weights, precision="highest")
                return jnp.where(self.sections.turn[:, None] == turn[0], found, columns)

            empty = jnp.zeros((sections, 2 * count, weights.shape[-1]))
            found = when(chunks.count[row] > 0, lambda empty: fold(add_turn, empty, (self.turns, winds)), empty)
            return jnp.matmul(self.filling, self.sections.joined(found), precision="highest")[:, None]

        return of_row

    def _integrals(self, links: Links, vectors: Array, strengths: Array, winds: Array, lookup: AnyArray) -> Array:
        """The basis' integrals over some points in half a turn of `winds`. `lookup` is that of the rings.

        The axes are (direction, half of the turn and prototype and shape, ring). What is downwind in one half is upwind
        in the other, so both share their functions.
        """
        # XLA would take each sine again for every shape, but it does not look into a matrix product.
        x, y, sigma_y0, extent, *broadways = jnp.tensordot(winds, vectors, 1, precision="highest").swapaxes(0, 1)
        if links.is_round:
            sigma_y0 = jnp.sqrt(jnp.square(vectors[:, 2]).sum(axis=0))
        # The plume starts abruptly, so a point counts by the share of its half of the stretch that is upwind.
        upwind = as_single([1, -1])[:, None] * (x - _OFF_CENTRE * extent)[:, None] - links.plume_start
        extent = jnp.sqrt(extent**2 + broadways[0] ** 2) if broadways else jnp.abs(extent)
        halves = jnp.clip(0.5 + upwind / (extent[:, None] + 1e-6), 0.0, 1.0)
        shapes = self.basis.plume_shapes(x, y, sigma_y0)
        weighted = (halves[:, :, None] * strengths)[:, :, :, None] * shapes[:, None, None]
        rings = lookup[self.basis.rings.place(held_distance(x))]
        return jnp.matmul(jax.lax.collapse(weighted, 1, 4), rings, precision="highest")


def directions_for(opening: float) -> int:
    """How many directions in half a turn resolve a plume of this `opening` that does not start abruptly."""
    return min(max(4 * math.ceil(np.pi / (_STEP * opening) / 4), _LEAST_DIRECTIONS), HALF_TURN)


def near_of(basis: Basis, sections: Sections, radius: float, directions: int) -> Near:
    """What the stretches need within this `radius` [m], in so many `directions` of half a turn."""
    rings = basis.rings_between(0.0, radius).stop
    sections = sections.some(range(math.ceil(rings / sections.weights.shape[3])))
    weights = sections.weights[:, :, : basis.plume_count, :rings]
    is_used: np.ndarray = np.any(weights, axis=(1, 3))
    opening = np.arange(basis.plume_count) % len(basis.openings)
    narrowest = opening[is_used.any(axis=(0, 2))].min(initial=opening[-1])
    turns = np.unique(np.r_[0, sections.turn[is_used.any(axis=1)]])
    return Near(
        basis._replace(openings=basis.openings[narrowest:]),
        sections.replace(weights=weights[:, :, opening >= narrowest]),
        turns,
        _filling(directions),
    )


def _filling(directions: int) -> np.ndarray:
    """The `filling` of `Near`. Each of the `directions` of half a turn is followed by its opposite."""
    place = np.arange(DIRECTIONS) * directions / HALF_TURN
    first = place.astype(int) - _STENCIL // 2 + 1
    filling = np.zeros((DIRECTIONS, 2 * directions))
    for node, weight in enumerate(lagrange_weights(place - first, _STENCIL)):
        filling[np.arange(DIRECTIONS), (first + node) % (2 * directions)] = weight
    return filling.reshape(DIRECTIONS, 2, directions).swapaxes(1, 2).reshape(filling.shape)


def _vectors(points: Stretches, links: Links) -> Array:
    """Four vectors for each point, whose parts along the wind are x, y, sigma_y0 and the extent in x [m].

    The extent is that of the point's half of its stretch, from the middle outwards. An area's has a fifth vector,
    for the extent of its breadth.
    """
    ahead = jnp.stack([jnp.sin(points.heading), jnp.cos(points.heading)])
    left = jnp.stack([-ahead[1], ahead[0]])
    place = points.middle * ahead + points.across * left
    aside = points.across * ahead - points.middle * left
    outwards = np.repeat(np.sign(links.sides), len(points.link) // len(links.sides)) * points.length * ahead
    vectors = [place, aside, links.width[points.link] / 2 * ahead, outwards]
    return jnp.stack([*vectors, points.share * left] if links.is_area else vectors, axis=1)
