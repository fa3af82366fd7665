"""The functions of which every plume in a table is a weighted sum."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.physics.plume import held_distance, held_radius
from jaxplume.runtime.pytree import AnyArray, Floats

DIRECTIONS = 360
"""A table holds the winds from whole degrees."""

HALF_TURN = DIRECTIONS // 2

SIDE_NODES = np.array([0.0, 0.3, 1.0])
"""For a model that weighs meander at the radius, that weight is a polynomial in `Basis.sideways` through these."""

YOUNG = 8.0
"""Within about this distance [m], a plume's initial spread keeps meander's weight from changing."""

_LOOKUP_SIZE = 4096
"""The weights of an axis are stored at so many even steps, between which they change by under 1 %."""


class Axis(NamedTuple):
    """Distances [m] between which a function is interpolated by cubics in their logarithm.

    Attributes:
        samples: The nodes, and between each two their middle.
        fit: The matrix that takes a function at the samples to its values at the nodes. These lean towards the
            middles, which halves the error at a kink.
        misfit: The matrix that takes a function at the samples to the error of its interpolation there.
        first, weights: For many even steps along the axis, the first of four nodes and the weights of the four.
    """

    samples: AnyArray
    fit: AnyArray
    misfit: AnyArray
    first: AnyArray
    weights: AnyArray

    @classmethod
    def through(cls, nodes: np.ndarray) -> "Axis":
        """The axis through four `nodes` [m] or more."""
        logs = np.log(nodes)
        count = 2 * len(logs) - 1
        samples = np.interp(np.arange(count) / 2, np.arange(len(logs)), logs)
        first, weights = _cubics(logs, samples)
        between = np.zeros((count, len(logs)))
        np.put_along_axis(between, first[:, None] + np.arange(4), weights, axis=1)
        identity = np.eye(count)
        at_nodes = identity[::2]
        misses = identity - between @ at_nodes
        neighbours = np.eye(count, k=1) + np.eye(count, k=-1)
        fit = at_nodes + neighbours[::2] @ misses / 2
        even_steps = np.linspace(logs[0], logs[-1], _LOOKUP_SIZE)
        return cls(np.exp(samples), fit, between @ fit - identity, *_cubics(logs, even_steps))

    @property
    def nodes(self) -> AnyArray:
        """The distances [m]."""
        return self.samples[::2]

    def place(self, distance: AnyArray) -> AnyArray:
        """The row of `first` and `weights` for each distance. One beyond an end counts as at that end."""
        arrays = self.samples.__array_namespace__()
        share = arrays.log(distance / self.samples[0]) / arrays.log(self.samples[-1] / self.samples[0])
        return arrays.clip(share * (_LOOKUP_SIZE - 1) + 0.5, 0, _LOOKUP_SIZE - 1).astype(np.int32)

    def lookup(self) -> AnyArray:
        """The weights of all nodes at each `place`."""
        offset = np.arange(len(self.nodes)) - self.first[:, None]
        arrays = self.samples.__array_namespace__()
        return arrays.asarray(sum((offset == node) * self.weights[:, node, None] for node in range(4)))


def _cubics(nodes: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of some `places` among uneven `nodes`, the first of four nodes and Lagrange's weights of the four."""
    first = np.clip(np.searchsorted(nodes, places) - 2, 0, len(nodes) - 4).astype(np.int32)
    stencil = [nodes[first + offset] for offset in range(4)]
    weights = [
        math.prod((places - other) / (node - other) for other in stencil if other is not node) for node in stencil
    ]
    return first, np.stack(weights, axis=1)


class Basis(NamedTuple):
    r"""There is a function for each prototype, shape and ring. The plume's shapes come first, and then meander's.

    With the cubics $\ell_i$ of the `rings` and $\ell_k$ of `along`, the two kinds are

    $$\ell_i(x)\, G(y; \sqrt{(s_k x)^2 + \sigma_{y0}^2}) / x, \qquad \ell_i(R)\, \ell_k(|x|) / 2 \pi R^2.$$

    Attributes:
        along: None if meander's weight is that at the radius. Meander then has one shape, and the plume has each of
            its own in each power of `sideways`.
        openings: The s_k, which are even in their logarithm.
        widest: The greatest opening that the table holds at each sample of the rings.
        half_width: Half the width of the widest link [m].
        side_share: How much of a single point's error in `sideways` counts. Along long roads most of it cancels.
    """

    rings: Axis
    along: Axis | None
    openings: AnyArray
    widest: AnyArray
    half_width: Floats
    side_share: Floats

    @property
    def plume_count(self) -> int:
        """How many of the shapes are the plume's."""
        return len(self.openings) * (1 if self.along else len(SIDE_NODES))

    @property
    def shape_count(self) -> int:
        """How many shapes the plume and meander have together."""
        return self.plume_count + (len(self.along.nodes) if self.along else 1)

    def rings_between(self, inner: float, outer: float) -> range:
        """The rings on which the roads between two radii [m] are gathered, with their widths."""
        margin = 4 * self.half_width
        first, last = self.rings.first[self.rings.place(np.array([max(inner - margin, 1), outer + margin]))]
        return range(first, last + 4)

    def plume_shapes(self, x: Array, y: Array, sigma_y0: Floats) -> Array:
        """The plume's shapes [1/m2] along a new axis before the last. They are the same upwind as downwind."""
        x, y, sigma_y0 = (jnp.expand_dims(each, -2) for each in jnp.broadcast_arrays(x, y, sigma_y0))
        distance = held_distance(x)
        sharpness = jax.lax.rsqrt((self.openings[:, None] * distance) ** 2 + sigma_y0**2)
        values = sharpness * jnp.exp(-0.5 * (y * sharpness) ** 2) * (1 / (math.sqrt(2 * math.pi) * distance))
        if self.along:
            return values
        sideways = jnp.log((held_radius(x, y) + YOUNG) / (distance + YOUNG)) / self.sideways(distance)
        return jnp.concatenate([values * jnp.minimum(sideways, 1.5) ** power for power in range(len(SIDE_NODES))], -2)

    def sideways(self, distance: AnyArray) -> Array:
        """The value of ln((R + `YOUNG`) / (x + `YOUNG`)) far out on the flank of a wide plume, at x = `distance` [m].

        That logarithm says how far to the side a place is. Meander's weight is expanded in it, in units of this value.
        """
        radius = jnp.sqrt(distance**2 + (1.2 * distance) ** 2 + (2.5 * self.half_width) ** 2)
        return jnp.log((radius + YOUNG) / (distance + YOUNG))
