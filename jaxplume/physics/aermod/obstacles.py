"""Cuttings and barriers beside a road, as in AERMOD 24142. Offsets count to the right of the link's direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.road_air import RoadAir
from jaxplume.physics.aermod.roads import AermodRoads
from jaxplume.physics.aermod.section import EDGE
from jaxplume.physics.coupling import PlumeState, Release, gaussian, solve_state
from jaxplume.runtime.pytree import Numbers

_FAR = 1e9


class Cutting(NamedTuple):
    """Its `depth` and its widths [m], and the `offset` of the link from its middle. A depth of 0 is no cutting."""

    depth: Numbers
    top: Numbers
    bottom: Numbers
    offset: Numbers

    @property
    def spread(self) -> Numbers:
        """What every plume's vertical spread gains in quadrature [m]."""
        return self.depth / EDGE

    def shift(self, sin: Array) -> Array:
        r"""How far the link seems to move to its right [m]. `sin` is positive if the wind comes from there.

        With $\rho = D (W_t + W_b) / 2 W_t W_b$, the offset grows by $W_e / W_b$, and the link moves upwind by
        $(W_f - W_e) \sin^2\theta / 2$.
        """
        top, bottom = (jnp.where(self.depth > 0, own, 1.0) for own in (self.top, self.bottom))
        steepness = self.depth * (top + bottom) / (2 * top * bottom)
        base = jnp.sqrt(1.506 - 7.143 * jnp.minimum(steepness, 0.0483)) - 0.0776
        widening = jnp.where(steepness < 0.0483, base, 1.0) ** (sin**2)
        filled = jnp.minimum(top, bottom * (1 + steepness / 0.2064))
        moved = self.offset * (widening - 1) + (filled - bottom * widening) / 2 * sin * jnp.abs(sin)
        return jnp.where(self.depth > 0, moved, 0.0)


class Shelter(NamedTuple):
    """A link's barriers in each hour's wind. An absent one has the height 0.

    Attributes:
        downwind, highest: The heights of the barrier that the plume must pass, and of the higher of the two [m].
        trapping: That of an upwind barrier in whose eddy the link lies.
        shift: How far that eddy moves the link to its right [m].
        distance: Along the wind to the downwind barrier [m], beyond which lies its wake. With none, it is very far.
    """

    downwind: Array
    highest: Array
    trapping: Array
    shift: Array
    distance: Array

    @classmethod
    def of(cls, heights: Array, offsets: Array, sin: Array) -> "Shelter":
        """From two barriers. Of two on one side, the nearer counts."""
        leeward, sides = offsets[:, None] * sin < 0, []
        for side in (leeward, ~leeward):
            gaps = jnp.where(side & (heights[:, None] > 0), jnp.abs(offsets)[:, None], _FAR)
            gap = jnp.minimum(*gaps)
            sides.append((jnp.where(gap < _FAR, jnp.where(gaps[0] < gaps[1], heights[0], heights[1]), 0.0), gap))
        (downwind, behind), (upwind, before) = sides
        trapped = before < jnp.where(downwind > 0, 4.0, 6.5) * upwind
        shift = jnp.where(trapped, before, 0.0) * jnp.sign(sin)
        distance = jnp.where(downwind > 0, behind / jnp.abs(sin) + shift * sin, _FAR)
        return cls(downwind, jnp.maximum(upwind, downwind), jnp.where(trapped, upwind, 0.0), shift, distance)

    def lifted(self, height: Numbers) -> Array:
        """Of a plume that an eddy has trapped [m]."""
        return jnp.maximum(height, 0.75 * self.trapping)

    def plumes(
        self, model: AermodRoads, air: RoadAir, height: Array, sigma_z0: Array, more: Numbers
    ) -> tuple[RoadAir, Release]:
        """Five, along a new first axis: the plume before the barrier and in its wake, and the meander behind the link,
        before the barrier and in its wake. Each initial spread gains `more` in quadrature.
        """
        raised, mixed = self.lifted(height), jnp.maximum(height, 0.75 * self.highest)
        arriving = Release(raised, _root(sigma_z0**2 + more**2))
        at_barrier = solve_state(
            model, air.behind(self.trapping, self.downwind), arriving, jnp.clip(self.distance, 1e-3, 1e6)
        )
        wake, zero = 0.1 * self.downwind + at_barrier.sigma_z, 0 * raised
        rows = (
            (self.trapping, zero, height + zero, sigma_z0**2 + zero),
            (self.downwind, self.downwind, raised, wake**2),
            (self.highest, zero, mixed, sigma_z0**2 + (self.highest / 4) ** 2),
            (self.trapping, zero, mixed, sigma_z0**2 + zero),
            (self.downwind, self.downwind, mixed, sigma_z0**2 + wake**2),
        )
        barrier, lift, heights, variances = map(jnp.stack, zip(*rows, strict=True))
        every = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, barrier.shape), air)
        return every.behind(barrier, lift), Release(heights, _root(variances + more**2))

    def escaping(self, distance: Array) -> Array:
        r"""$F = 1 - e^{-x / 8 H_u}$, by which a trapped plume is divided."""
        return jnp.where(self.trapping > 0, -jnp.expm1(-distance / (8 * jnp.maximum(self.trapping, 1e-3))), 1.0)

    def in_wake(self, state: PlumeState, top_wind: Array, past: Array, z: Numbers) -> Array:
        r"""The crosswind integral [s/m2], `past` [m] behind the barrier, at whose top blows the `top_wind` [m/s].

        $$\frac{v(\max(0, z - H_e))}{1 + b H_e U v(0) / 2}, \quad H_e = 1.25 H_d, \quad
        b = 1 - \Big(1 - \frac{0.75 H_d}{\max(H_d, 12)}\Big) e^{-\xi / 9 H_d}$$
        """
        height = jnp.maximum(self.downwind, 1e-3)
        entrained = 1 - (1 - 0.75 * height / jnp.maximum(height, 12)) * jnp.exp(-past / (9 * height))
        ground = 2 * gaussian(state.height, state.sigma_z) / state.wind
        return state.crosswind_integral(jnp.maximum(z - 1.25 * height, 0.0)) / (
            1 + 0.625 * entrained * height * top_wind * ground
        )


def _root(square: Array) -> Array:
    """With a finite slope at 0."""
    return jnp.sqrt(square + 1e-12)
