"""Cuttings and barriers beside a road, as in AERMOD 24142. Offsets count to the right of the link's direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.road_air import RoadAir
from jaxplume.physics.aermod.roads import AermodRoads
from jaxplume.physics.aermod.section import EDGE
from jaxplume.physics.coupling import PlumeState, Release, gaussian, solve_state
from jaxplume.runtime.pytree import AnyArray, Floats, Numbers

_FAR = 1e9
"""The distance [m] of a barrier that is not there."""

_ALONG = 1e-5
"""A wind within this angle of a link blows exactly along it [radians]."""

_ABREAST = 10.0
"""Two links start abreast if one starts less than this ahead of the other [m]."""

PLUME, WAKE, MEANDER_UPWIND, MEANDER_BEFORE, MEANDER_IN_WAKE = range(5)
"""The order of the five plumes of `Shelter.plumes`."""


class Cutting(NamedTuple):
    """A road's cutting, with its `depth` and its widths at the `top` and the `bottom` [m].

    The link lies at an `offset` [m] from its middle. A depth of 0 is no cutting.
    """

    depth: Array
    top: Array
    bottom: Array
    offset: Array

    @property
    def spread(self) -> Array:
        """What every plume's vertical spread gains in quadrature [m]."""
        return self.depth / EDGE

    def shift(self, sin: Array) -> Array:
        r"""How far the link seems to move to its right [m]. `sin` is positive if the wind comes from there.

        With $\rho = D (W_t + W_b) / 2 W_t W_b$, the offset grows by $W_e / W_b$, and the link moves upwind by
        $(W_f - W_e) \sin^2\theta / 2$.
        """
        top = jnp.where(self.depth > 0, self.top, 1.0)
        bottom = jnp.where(self.depth > 0, self.bottom, 1.0)
        steepness = self.depth * (top + bottom) / (2 * top * bottom)
        base = jnp.sqrt(1.506 - 7.143 * jnp.minimum(steepness, 0.0483)) - 0.0776
        widening = jnp.where(steepness < 0.0483, base, 1.0) ** (sin**2)
        filled = jnp.minimum(top, bottom * (1 + steepness / 0.2064))
        moved = self.offset * (widening - 1) + (filled - bottom * widening) / 2 * sin * jnp.abs(sin)
        return jnp.where(self.depth > 0, moved, 0.0)


class Barriers(NamedTuple):
    """A link's two barriers, along the last axis.

    Attributes:
        heights, offsets: Their heights, and their distances to the link's right [m].
        lee_along, eddy_along: The results of `sides_along`.
    """

    heights: Array
    offsets: Array
    lee_along: Array
    eddy_along: Array


def sides_along(east: AnyArray, north: AnyArray, length: AnyArray, ahead: AnyArray, aside: AnyArray) -> list[Array]:
    """The side that counts as downwind in a wind exactly along a link, and the side to which an eddy then moves it.

    Right is 1, left is -1 and neither is 0. The last axis has a wind with the link's direction, and one against it.
    AERMOD's rounding settles them, as below for links that run north, south, east or west. It depends on how far the
    link starts `ahead` of the first link's start and `aside` from it [m], since AERMOD counts from there.
    """
    runs_north_or_south = jnp.abs(north) > jnp.abs(east)
    right_is_east_or_north = jnp.where(runs_north_or_south, jnp.sign(north), -jnp.sign(east))
    lee_with = jnp.where(runs_north_or_south | (east > 0), 1.0, -1.0)
    lee_against = jnp.where(jnp.abs(ahead) < _ABREAST, right_is_east_or_north, 0.0)
    is_in_line = jnp.abs(aside) < jnp.where(runs_north_or_south, length / 2, length)
    is_reversed = is_in_line & (right_is_east_or_north < 0)
    eddy_with = jnp.where(is_reversed & runs_north_or_south, 1.0, -1.0)
    eddy_against = jnp.where(is_reversed, 1.0, -1.0)
    return [jnp.stack([lee_with, lee_against], axis=-1), jnp.stack([eddy_with, eddy_against], axis=-1)]


class Shelter(NamedTuple):
    """A link's barriers in each hour's wind. An absent one has the height 0.

    Attributes:
        downwind, highest: The heights of the barrier that the plume must pass, and of the higher of the two [m].
        trapping: The height of an upwind barrier in whose eddy the link lies [m].
        shift: How far that eddy moves the link to its right [m].
        distance: The distance along the wind to the downwind barrier [m], beyond which lies its wake.
    """

    downwind: Array
    highest: Array
    trapping: Array
    shift: Array
    distance: Array

    @classmethod
    def of(cls, barriers: Barriers, cos: Array, sin: Array) -> "Shelter":
        """The shelter in a wind that comes from ahead of the link by `cos`, and from its right by `sin`."""
        heights, offsets, lee_along, eddy_along = barriers
        is_along = jnp.abs(sin) < _ALONG
        lee = jnp.where(is_along, lee_along[1 * (cos > 0)], -jnp.sign(sin))
        eddy = jnp.where(is_along, eddy_along[1 * (cos > 0)], jnp.sign(sin))
        sin = jnp.where(is_along, _ALONG, sin)
        is_downwind = offsets[:, None] * lee > 0
        downwind, downwind_gap = _nearest_barrier(heights, offsets, is_downwind)
        upwind, upwind_gap = _nearest_barrier(heights, offsets, ~is_downwind)
        eddy_length = jnp.where(downwind > 0, 4.0, 6.5) * upwind
        trapped = upwind_gap < eddy_length
        shift = jnp.where(trapped, upwind_gap, 0.0) * eddy
        return cls(
            downwind=downwind,
            highest=jnp.maximum(upwind, downwind),
            trapping=jnp.where(trapped, upwind, 0.0),
            shift=shift,
            distance=jnp.where(downwind > 0, downwind_gap / jnp.abs(sin) + shift * sin, _FAR),
        )

    def lifted(self, height: Numbers) -> Array:
        """The height [m] of a plume from this `height`, after any eddy has trapped it."""
        return jnp.maximum(height, 0.75 * self.trapping)

    def plumes(
        self, model: AermodRoads, air: RoadAir, height: Array, sigma_z0: Array, cutting_spread: Floats
    ) -> tuple[RoadAir, Release]:
        """The air and the release of five plumes, along a new first axis.

        They are the coherent plume before the downwind barrier and in its wake, and the meander upwind of the link,
        before that barrier and in its wake. Each initial spread gains the `cutting_spread` [m] in quadrature.
        """
        lifted = self.lifted(height)
        meander_height = jnp.maximum(height, 0.75 * self.highest)
        arriving = Release(lifted, _root(sigma_z0**2 + cutting_spread**2))
        arriving_air = air.behind(self.trapping, self.downwind)
        at_barrier = solve_state(model, arriving_air, arriving, jnp.clip(self.distance, 1e-3, 1e6))
        wake_spread = 0.1 * self.downwind + at_barrier.sigma_z
        zero = 0 * lifted
        # A row has the barrier that roughens the air, the wind's lift, the release's height and its variance.
        rows = {
            PLUME: (self.trapping, zero, height + zero, sigma_z0**2 + zero),
            WAKE: (self.downwind, self.downwind, lifted, wake_spread**2),
            MEANDER_UPWIND: (self.highest, zero, meander_height, sigma_z0**2 + (self.highest / 4) ** 2),
            MEANDER_BEFORE: (self.trapping, zero, meander_height, sigma_z0**2 + zero),
            MEANDER_IN_WAKE: (self.downwind, self.downwind, meander_height, sigma_z0**2 + wake_spread**2),
        }
        barriers, lifts, heights, variances = map(jnp.stack, zip(*rows.values(), strict=True))
        airs = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, barriers.shape), air)
        return airs.behind(barriers, lifts), Release(heights, _root(variances + cutting_spread**2))

    def escaping(self, distance: Array) -> Array:
        """The factor $F = 1 - e^{-x / 8 H_u}$ at a `distance` [m], by which a trapped plume is divided."""
        return jnp.where(self.trapping > 0, -jnp.expm1(-distance / (8 * jnp.maximum(self.trapping, 1e-3))), 1.0)

    def in_wake(self, state: PlumeState, top_wind: Array, past: Array, z: AnyArray) -> Array:
        r"""The crosswind integral [s/m2], `past` [m] behind the barrier, at whose top blows the `top_wind` [m/s].

        $$\frac{v(\max(0, z - H_e))}{1 + b H_e U v(0) / 2}, \quad H_e = 1.25 H_d, \quad
        b = 1 - \Big(1 - \frac{0.75 H_d}{\max(H_d, 12)}\Big) e^{-\xi / 9 H_d}$$
        """
        height = jnp.maximum(self.downwind, 1e-3)
        entrained = 1 - (1 - 0.75 * height / jnp.maximum(height, 12)) * jnp.exp(-past / (9 * height))
        at_ground = 2 * gaussian(state.height, state.sigma_z) / state.wind
        above_wake = jnp.maximum(z - 1.25 * height, 0.0)
        return state.crosswind_integral(above_wake) / (1 + 0.625 * entrained * height * top_wind * at_ground)


def _nearest_barrier(heights: Array, offsets: Array, on_this_side: Array) -> tuple[Array, Array]:
    """The height and the distance [m] of the nearer barrier on one side, in each hour. With none, the height is 0."""
    gaps = jnp.where(on_this_side & (heights[:, None] > 0), jnp.abs(offsets)[:, None], _FAR)
    gap = jnp.minimum(*gaps)
    height = jnp.where(gaps[0] < gaps[1], heights[0], heights[1])
    return jnp.where(gap < _FAR, height, 0.0), gap


def _root(square: Array) -> Array:
    """A square root that has a finite slope at 0."""
    return jnp.sqrt(square + 1e-12)
