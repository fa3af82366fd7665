"""The zones, their rings and their Fourier modes, and what the two bases have in common."""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.physics.coupling import PlumeState
from jaxplume.physics.model import PlumeModel
from jaxplume.runtime.pytree import Numbers, Pytree
from jaxplume.runtime.steps import step

RINGS = 16
"""In a zone, even in ln r, the first and last on its edges."""

DEGREES = 4
"""Across the rings, a function is a sum of polynomials, in groups of this many. A smooth one needs the first alone."""

MODE_BLOCK = 128
MAX_MODES = 1024

COLUMNS = 2 * DEGREES * MODE_BLOCK
"""A tile is multiplied, or skipped, as a whole. Its columns are a cosine or sine, a degree, and a mode."""

TILES = 1 + 2 * MAX_MODES // MODE_BLOCK
"""The most that a zone has, in either basis."""

RATIO = 3.0
RING_STEP = math.log(RATIO) / (RINGS - 1)

_SMOOTH, _ROUGH = 0.001, 0.002
"""A group of degrees fades in as those below it miss the plume by this much, as a root mean square over the rings."""


class Zone(NamedTuple):
    """A range of distances from a receptor. Number 0 starts at 1 m, within which the plume's state is held."""

    number: int

    @property
    def inner(self) -> float:
        """Radius [m]."""
        return RATIO**self.number

    @property
    def outer(self) -> float:
        """Radius [m]."""
        return self.inner * RATIO


def zones_reaching(distance: float) -> list[Zone]:
    """The zones that cover everything up to `distance` [m], from the outside in."""
    return [Zone(number) for number in reversed(range(math.ceil(math.log(max(distance, 1.0), RATIO))))]


class Rings(Pytree):
    """A zone in numbers, as a kernel needs it.

    Attributes:
        inner: Its radius [m].
        reach: No emission is farther away than this [m].
        least_modes, modes: The range within which each hour chooses its last mode.
        plume: 1, or 0 for meander alone.
        half_width, order: In the near basis, for a model that weighs meander by the radius: that of the widest road
            [m], and which term of that weight a layer holds.
    """

    inner: Numbers
    reach: Numbers
    least_modes: Numbers
    modes: Numbers
    plume: Numbers
    half_width: Numbers = None
    order: Numbers = None

    @property
    def radii(self) -> Array:
        """With the axes (ring, 1) [m]."""
        return self.inner * jnp.exp(RING_STEP * jnp.arange(RINGS, dtype=self.inner.dtype))[:, None]


class Stretches(NamedTuple):
    """Short parts of links as receptors see them. Lengths are in metres.

    Attributes:
        row: Of the matrix, within its block.
        middle, length: Along the link. The middle counts from the foot of the receptor's perpendicular.
        across: From the receptor to the stretch, positive to the left of the link's direction.
        aside: How much farther to the left its second Gauss point lies, and to the right its first.
        weight: For each prototype, the length in space that it stands for. It is 0 in the padding.
    """

    row: Numbers
    link: Numbers
    middle: Numbers
    length: Numbers
    across: Numbers
    aside: Numbers
    weight: Numbers


class Links(NamedTuple):
    """Each link's `emission` [g/m/s], `heading` [radians, clockwise from north] and `width` [m]."""

    emission: Array
    heading: Array
    width: Array


def block_modes() -> np.ndarray:
    """The order of the modes within a block: the even ones, and then the odd."""
    return np.r_[0:MODE_BLOCK:2, 1:MODE_BLOCK:2].astype(np.int32)


def phases(bearing: Array, held: Numbers) -> Array:
    """The cosine and sine of mode times bearing, with the axes (block, cosine or sine, mode, hour), or 0 if not `held`.

    Sines are slow, so few are taken, and a rotation adds their angles. In one step XLA would take them all.
    """
    return _rotated(*_few_phases(bearing, held))


@step
def _few_phases(bearing: Array, held: Numbers) -> tuple[Array, ...]:
    within = jnp.asarray(block_modes(), bearing.dtype)[:, None] * bearing
    first = jnp.arange(0, MAX_MODES, MODE_BLOCK, dtype=bearing.dtype)[:, None] * bearing
    return held * jnp.cos(first), held * jnp.sin(first), jnp.cos(within), jnp.sin(within)


@step
def _rotated(cos: Array, sin: Array, cos_within: Array, sin_within: Array) -> Array:
    along, across = (jnp.stack(pair, axis=1)[:, :, None] for pair in ((cos, sin), (-sin, cos)))
    return along * cos_within + across * sin_within


@cache
def ring_polynomials() -> np.ndarray:
    """An orthonormal basis of polynomials on the rings, with the axes (degree, ring)."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, RINGS), RINGS - 1))[0].T


def judged(model: PlumeModel, state: PlumeState) -> PlumeState:
    """For a measure of relative error. Where meander can take all, what rounding leaves of the plume must not count."""
    return state.replace(meander_weight=0.9 * state.meander_weight) if model.weighs_by_radius else state


def degree_shares(state: PlumeState, z: Array, rings: Rings) -> Array:
    """From 0 to 1, how much each hour needs the first three groups of degrees, given its `state` on the rings.

    A lid or the wind's floor puts a kink into the state. It is judged on the plume's axis and flank, and by meander.
    """
    vertical, opening = state.crosswind_integral(z), state.sigma_y / rings.radii
    axis, flank = (
        (1 - state.meander_weight) * state.plume_integral(z) / opening,
        jnp.exp(-2 * (opening.mean(axis=0) / opening) ** 2),
    )
    cases = jnp.stack([rings.plume * axis, rings.plume * axis * flank, state.meander_weight * vertical])
    cases /= cases.mean(axis=1, keepdims=True) + 1e-15
    basis = jnp.broadcast_to(jnp.asarray(ring_polynomials()[DEGREES:], z.dtype), (3, RINGS - DEGREES, RINGS))
    squares = jnp.square(jnp.matmul(basis, cases, precision="highest")).sum(axis=0) / RINGS
    left_out = np.arange(DEGREES, RINGS) >= DEGREES * np.arange(3)[:, None]
    misses = jnp.matmul(jnp.asarray(left_out, z.dtype), squares, precision="highest")
    return jnp.where(np.arange(3)[:, None], smooth_step((misses - _SMOOTH**2) / (_ROUGH**2 - _SMOOTH**2)), 1.0)


def smooth_step(x: Array) -> Array:
    """From 0 at 0 to 1 at 1, with no kink."""
    x = jnp.clip(x, 0.0, 1.0)
    return x**2 * (3 - 2 * x)
