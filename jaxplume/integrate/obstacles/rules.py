"""Where the nodes lie along a link: many on a whole one, or a few on a short piece.

The integrand jumps where the plume starts, where its lid passes the receptor, and at a downwind barrier. So each
stretch between those places has its own nodes.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from jaxplume.integrate.obstacles.plumes import LinkPlumes
from jaxplume.integrate.quadrature import (
    InWind,
    Nodes,
    WidthOf,
    gauss_legendre,
    joined_nodes,
    lid_distance,
    meander_nodes,
    nodes_at,
    plume_beyond,
    plume_in_first_metre,
    rounded,
    stacked,
)
from jaxplume.physics.aermod.obstacles import MEANDER_BEFORE, PLUME, WAKE
from jaxplume.physics.coupling import Release, floor_distance
from jaxplume.physics.plume import MIN_DISTANCE, PLUME_START, held_radius
from jaxplume.runtime.loops import row_of, when
from jaxplume.runtime.pytree import AnyArray, Floats, as_floats

ENDLESS = 1e9
"""No part of a link lies so far upwind or downwind [m]."""

_WAKE_HALVINGS = 9
"""The first panel in a wake ends at 1 m over 2 to this power."""

_REACH = 6.0
"""A pair of nodes follows a plume to so many sigma_y from its axis."""

_GENTLE = 1.2
"""If the Gaussian's exponent changes by less than about this along a stretch, it needs no rule of its own."""


@dataclass(frozen=True)
class Rule:
    """It places the nodes of some `plumes` along a `line`, or along a part of it."""

    plumes: LinkPlumes
    line: InWind

    def from_source(self, part: InWind, start: Floats) -> Nodes:
        """The plume's nodes on a `part`. A lid hides it between 1 m and the `start` [m]."""
        raise NotImplementedError

    def beyond(self, part: InWind, start: Floats) -> Nodes:
        """The plume's nodes from the distance `start` [m] on."""
        raise NotImplementedError

    def in_wake(self, part: InWind, least: Array) -> Nodes:
        """The nodes on a `part` in a wake, from whose start x counts. The state is held within the `least` x [m]."""
        raise NotImplementedError

    def meander(self, *jumps: Array) -> Nodes:
        """The nodes of meander, with panels that end at two `jumps`, which are positions along the line [m]."""
        raise NotImplementedError

    def radius(self, x: Array, y: Array) -> Array:
        """The distance [m] at which to take meander and its weight, for nodes at `x` and `y` [m]."""
        raise NotImplementedError

    def visible_from(self, z: AnyArray) -> Array:
        """The distance [m] from which the plume's lid lies above the height `z` [m]."""
        plumes = self.plumes
        air = row_of(plumes.airs, PLUME)

        def for_height(height: AnyArray) -> Array:
            centre = None if plumes.shelter is None else plumes.shelter.lifted(height)
            return plumes.model.lid_distance(air, Release(height, plumes.link.initial_spread), z, centre)

        at_once = jnp.full_like(self.line.x0, MIN_DISTANCE)
        return when(jnp.any(z > air.lid), lambda _: jnp.asarray(lid_distance(self.line, for_height)), at_once)

    def _pair(self, part: InWind, plume: int, least: Floats) -> Nodes:
        """Two nodes on a `part`, for a `plume` whose state is held within the `least` distance [m].

        If sigma_y is linear along the part, then t = y / sigma_y is a variable in which the plume is a plain Gaussian.
        """
        ends = stacked([part.piece.start, part.piece.end])
        middle = ends.mean(axis=0)
        distance = jnp.maximum(part.x(middle), least)
        opening = rounded(self._sigma_y(plume, part.height(middle), distance) / distance, 64)
        sigma_y = jnp.sqrt((opening * jnp.maximum(part.x(ends), least)) ** 2 + part.sigma_y0**2)
        share, weight = _gaussian_pair(*(part.y(ends) / sigma_y))
        # A share of the way in t is this share of the way along the part.
        scale = 1 / (share * sigma_y[0] + (1 - share) * sigma_y[1])
        length = ends[1] - ends[0]
        position = ends[0] + length * share * sigma_y[0] * scale
        return nodes_at(part, position, length * weight * sigma_y[0] * sigma_y[1] * scale**2)

    def _sigma_y(self, plume: int, height: Array, distance: Array) -> Array:
        return jax.lax.stop_gradient(self.plumes).state(plume, height, distance).sigma_y


class FullRule(Rule):
    """The rules of `quadrature`, for a link of any length."""

    def from_source(self, part: InWind, start: Floats) -> Nodes:
        return joined_nodes(plume_in_first_metre(part, self._width_of(PLUME)), self.beyond(part, start))

    def beyond(self, part: InWind, start: Floats) -> Nodes:
        return plume_beyond(part, self._width_of(PLUME), start)

    def in_wake(self, part: InWind, least: Array) -> Nodes:
        """The plume starts anew with no width, so its first metre has panels that halve towards that start."""
        edges = as_floats(np.r_[-ENDLESS, 2.0 ** np.arange(-_WAKE_HALVINGS, 1)])[:, None, None]
        first_metre = self._pair(between(part, edges[:-1], edges[1:]), WAKE, least)
        return joined_nodes(first_metre, plume_beyond(part, self._width_of(WAKE), MIN_DISTANCE))

    def meander(self, *jumps: Array) -> Nodes:
        plumes = self.plumes
        if plumes.tables is None:
            release = Release(self.line.piece.height, self.line.piece.sigma_z0)
            kink = floor_distance(*jax.lax.stop_gradient((plumes.model, plumes.open_air, release)))
        else:
            kink = plumes.tables.floor_distance[PLUME if plumes.shelter is None else MEANDER_BEFORE]
        return meander_nodes(self.line, rounded(kink, 128), crossings=jumps)

    def radius(self, x: Array, y: Array) -> Array:
        return held_radius(x, y)

    def _width_of(self, plume: int) -> WidthOf:
        return lambda height, distance: rounded(self._sigma_y(plume, height, distance), 8)


class ShortRule(Rule):
    """For a piece along which only the plume's Gaussian changes much. Meander is taken at a single radius."""

    def from_source(self, part: InWind, start: Floats) -> Nodes:
        return self.beyond(part, jnp.where(start > MIN_DISTANCE, start, PLUME_START))

    def beyond(self, part: InWind, start: Floats) -> Nodes:
        return self._pair(between(part, start, ENDLESS), PLUME, MIN_DISTANCE)

    def in_wake(self, part: InWind, least: Array) -> Nodes:
        return self._pair(part, WAKE, least)

    def meander(self, *jumps: Array) -> Nodes:
        """Terrain's effect changes along a panel, which then has two nodes."""
        piece = self.line.piece
        edges = stacked([piece.start, jnp.minimum(*jumps), jnp.maximum(*jumps), piece.end])
        count = 1 if self.plumes.profiles is None else 2
        return nodes_at(self.line, *gauss_legendre(count, edges[:-1], edges[1:]))

    def radius(self, x: Array, y: Array) -> Array:
        """Meander falls about as the square of the distance, so this radius gives its mean along the piece."""
        piece = self.line.piece
        positions, _ = gauss_legendre(2, *(piece.along + stacked([piece.start, piece.end])))
        first, second = held_radius(positions, piece.across) ** 2
        return jnp.sqrt(2 * first * second / (first + second))[None]


def _gaussian_pair(first: Array, last: Array) -> tuple[Array, Array]:
    """Two nodes and their weights, as shares of the way from `first` to `last`, for a Gaussian times a smooth function.

    They lie one standard deviation to either side of the mean of that part of the Gaussian.
    """
    side = jnp.where(first + last < 0, -1.0, 1.0)  # On the positive side, erfc keeps the digits of a tail.
    first *= side
    last *= side
    low = jnp.clip(jnp.minimum(first, last), -_REACH, _REACH)
    high = jnp.minimum(jnp.maximum(first, last), _REACH)
    is_sharp = (high - low) * (high + 1) > _GENTLE
    low = jnp.where(is_sharp, low, 0.0)
    high = jnp.where(is_sharp, high, 1.0)
    area = math.sqrt(math.pi / 2) * (erfc(low / math.sqrt(2)) - erfc(high / math.sqrt(2)))
    at_low = jnp.exp(-(low**2) / 2) / area
    at_high = jnp.exp(-(high**2) / 2) / area
    mean = at_low - at_high
    variance = 1 + (low - mean) * at_low - (high - mean) * at_high
    sides = jnp.array([-1.0, 1.0], mean.dtype).reshape(2, *[1] * mean.ndim)
    nodes = jnp.clip(mean + sides * jnp.sqrt(jnp.maximum(variance, 1e-6)), low, high)
    per_span = 1 / jnp.where(is_sharp, last - first, 1.0)
    share = jnp.where(is_sharp, (nodes - first) * per_span, 0.5 + sides / math.sqrt(12))
    return share, jnp.where(is_sharp, area * jnp.exp(nodes**2 / 2) * jnp.abs(per_span), 1.0) / 2


def moved(line: InWind, right: Floats = 0.0, upwind: Floats = 0.0) -> InWind:
    """The link moved to its right, and against the wind [m]."""
    piece = line.piece.replace(
        along=line.piece.along + upwind * line.cos, across=line.piece.across - right - upwind * line.sin
    )
    return InWind(piece, line.cos, line.sin, line.x0 + right * line.sin + upwind, line.y0 - right * line.cos)


def between(line: InWind, nearest: Floats, farthest: Floats) -> InWind:
    """The part of the link that is so far upwind [m]."""
    ends = line.crossing(nearest), line.crossing(farthest)
    return line._replace(piece=line.piece.replace(start=jnp.minimum(*ends), end=jnp.maximum(*ends)))
