r"""The mean unit plume of many hours, on rings around a receptor.

Weather enters an hour's plume through its strength A and its opening s, which depend on the distance x along the wind:

$$A(x)\, G\big(y; \sqrt{(s x)^2 + \sigma_{y0}^2}\big) + f(|x|)\, V(R) / 2 \pi R.$$

Both terms are interpolated between fixed distances and openings, so the hours of each wind direction can be summed
before any geometry. A link's width enters afterwards, through its sigma_y0 in each direction.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.wind_table import lagrange_weights
from jaxplume.physics.coupling import Release, solve_state
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE, has_meander, has_plume
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import fold, in_blocks
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

STEP = math.log(4) / 6
"""Between rings, and between the distances at which the state is solved, in the logarithm."""

_OPENING_STEP = 0.35
"""Between openings, in the logarithm."""

_WIDEST_OPENING = 17.0
"""The largest sigma_y / x. Such a plume is as good as even across the wind."""

_NARROWEST_OPENING = 0.183
"""In steps between directions. The samples within a direction would miss some of a narrower plume's mass."""

_WITHIN_A_DIRECTION = (np.arange(4) - 1.5) / 4
"""A kernel is the mean of these samples around each direction, in steps between directions."""

_SPREAD_STEP = 0.45
"""Between the values of sigma_y0 that have a kernel, in its asinh."""

_HOURS_AT_ONCE = 128
"""The weights of so many hours fit in a CPU's caches."""


def cubics(position: Numbers, count: int, arrays: Numbers = np) -> Numbers:
    """Weights on `count` even nodes, along a new last axis, of the polynomial through the four nearest, or all."""
    position = arrays.clip(position, 0, count - 1)[..., None]
    size = min(count, 4)
    first = arrays.clip(arrays.floor(position) - 1, 0, count - size)
    shares = lagrange_weights(position - first, size)
    return sum(arrays.where(np.arange(count) - first == node, share, 0.0) for node, share in enumerate(shares))


def fading(radius: Numbers, outer: Numbers) -> Numbers:
    """A window that falls from 1 at half of the `outer` radius to 0 there, with two continuous derivatives."""
    rest = (2 - 2 * radius / outer).clip(0, 1)
    return rest**3 * (10 - 15 * rest + 6 * rest**2)


def flattening(radius: Numbers) -> Numbers:
    """Kernels are stored times this function of the `radius` [m], so that cubics fit them better."""
    return (1 + radius) ** 1.5


def rings_between(inner: float, outer: float) -> np.ndarray:
    """Radii [m] for cubics from `inner` to `outer`. From 1 m on, they are distances at which the state is solved."""
    return np.exp(STEP * np.arange(math.floor(math.log(inner) / STEP) - 1, math.ceil(math.log(outer) / STEP) + 2))


def sampled_angles(count: int, directions: int) -> np.ndarray:
    """The angles [radians] around the first `count` of so many `directions`, with the axes (direction, sample)."""
    return (np.arange(count)[:, None] + _WITHIN_A_DIRECTION) * 2 * np.pi / directions


class Bins(Pytree):
    """What the hours are summed into.

    Attributes:
        distances: At which the state is solved [m].
        openings: The values of sigma_y / x between which a plume is interpolated.
        directions: How many there are in a whole turn.
    """

    distances: Numbers
    openings: Numbers
    directions: int = static()

    @classmethod
    def of(cls, distances: np.ndarray, directions: int) -> "Bins":
        """With all the openings that so many `directions` can hold."""
        narrowest = _NARROWEST_OPENING * 2 * np.pi / directions
        count = math.ceil(math.log(_WIDEST_OPENING / narrowest) / _OPENING_STEP) + 1
        return cls(distances, narrowest * np.exp(_OPENING_STEP * np.arange(count)), directions=directions)

    def sums(self, model: PlumeModel, air: SurfaceLayer, weights: Array, release: Release, z: Array) -> list[Array]:
        """The hours times their `weights`, at the height `z` [m]. Cubics share each hour among four directions.

        The plume's A [s/m2] has the axes (direction, distance, opening), and meander's f V [s/m2] has the axes
        (direction, distance along the wind, radius).
        """

        def add_block(sums: Array, block: tuple[SurfaceLayer, Array]) -> Array:
            air, weights = block
            position = air.bearing * (self.directions / (2 * np.pi))
            first = jnp.floor(position) - 1
            shares = jnp.stack(lagrange_weights(position - first, 4), axis=1) * weights[:, None]
            direction = (first.astype(jnp.int32)[:, None] + jnp.arange(4, dtype=jnp.int32)) % self.directions
            terms = self._terms(model, air, release, z)
            return sums.at[direction].add(shares[..., None, None] * terms[:, None], mode="promise_in_bounds")

        count = len(self.distances)
        blocks = in_blocks(air, _HOURS_AT_ONCE), in_blocks(weights, _HOURS_AT_ONCE, "constant")
        sums = fold(add_block, jnp.zeros((self.directions, count, len(self.openings) + count)), blocks)
        # The mean over the samples within a direction will blur the kernel, and this undoes that beforehand.
        curvature = jnp.roll(sums, 1, axis=0) - 2 * sums + jnp.roll(sums, -1, axis=0)
        return jnp.split(sums - float(_WITHIN_A_DIRECTION.var()) / 2 * curvature, [len(self.openings)], axis=2)

    def _terms(self, model: PlumeModel, air: SurfaceLayer, release: Release, z: Array) -> Array:
        """Each hour's part of both sums, with the axes (hour, distance, opening or radius)."""
        state = solve_state(model, air, release, self.distances[:, None])
        vertical = state.crosswind_integral(z).T
        share = state.meander_weight.T
        position = jnp.log(state.sigma_y.T / self.distances / self.openings[0]) / _OPENING_STEP
        plume = has_plume(model) * ((1 - share) * vertical)[..., None] * cubics(position, len(self.openings), jnp)
        meander = has_meander(model) * share[..., None] * vertical[:, None]
        return jnp.concatenate([plume, meander], axis=2)


class Polar(Pytree):
    """From sums of hours to kernels on some rings. It knows no weather.

    Attributes:
        radii: Of the rings [m].
        plume, meander: From the sums of one direction to the kernel at each angle from it, up to a right angle. Their
            axes are (sum, angle, sigma_y0, ring) and (sum, angle, ring).
        widening: With the axes (shape of link, direction, sigma_y0), the weight of each.
    """

    bins: Bins
    radii: Numbers
    plume: Numbers
    meander: Numbers
    widening: Numbers

    @classmethod
    def of(
        cls, radii: np.ndarray, directions: int, widths: np.ndarray, headings: np.ndarray, shapes: np.ndarray
    ) -> "Polar":
        """The `shapes`, with the axes (shape, heading, width), mix links with these `widths` [m] and `headings`."""
        count = round(math.log(radii[-1]) / STEP) + 1
        bins = Bins.of(np.exp(STEP * np.arange(count)), directions)
        spreads, widening = _widening(radii[0], directions, widths, headings)
        angles = sampled_angles(directions // 4 + 1, directions)
        x = np.float32(radii[:, None, None] * np.cos(angles))
        y = np.float32(radii[:, None, None] * np.sin(angles))
        held = np.maximum(np.abs(x), MIN_DISTANCE)
        along = np.float32(cubics(np.log(held) / STEP, count))
        variance = (held[..., None, None] * np.float32(bins.openings)) ** 2 + np.float32(spreads[:, None]) ** 2
        lateral = np.exp(-(y[..., None, None] ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        lateral *= ((x > 0) * flattening(radii)[:, None, None] / angles.shape[1])[..., None, None]
        plume = np.einsum("rasi,rastk->ikatr", along, lateral, optimize=True)
        radius = np.maximum(radii, MIN_DISTANCE)
        around = cubics(np.log(radius) / STEP, count) * (flattening(radii) / (2 * np.pi * radius))[:, None]
        meander = np.einsum("rai,rn->inar", along.mean(axis=2), np.float32(around))
        plume = plume.reshape(-1, *plume.shape[2:])
        meander = meander.reshape(-1, *meander.shape[2:])
        return as_floats(cls(bins, radii, plume, meander, np.tensordot(shapes, widening, 2)))

    def kernels(self, model: PlumeModel, air: SurfaceLayer, weights: Array, releases: Release, z: Array) -> Array:
        """C/Q [s/m3] times `flattening`, with the axes (bearing of the source, ring, shape, release)."""

        def of_release(release: Release) -> Array:
            return self._kernel(*self.bins.sums(model, air, weights, release, z))

        return jnp.moveaxis(jax.lax.map(jax.checkpoint(of_release), releases), 0, -1)

    def _kernel(self, plume: Array, meander: Array) -> Array:
        directions = self.bins.directions
        half = directions // 2
        plume = jnp.tensordot(plume.reshape(directions, -1), self.plume, 1, precision="highest")
        meander = jnp.tensordot(meander.reshape(directions, -1), self.meander, 1, precision="highest")
        wind = jnp.arange(directions, dtype=jnp.int32)
        apart = jnp.abs((wind[:, None] - wind + half) % directions - half)
        around = meander[wind, jnp.minimum(apart, half - apart)].sum(axis=1)
        # Beyond a right angle there is no plume.
        ahead = jnp.pad(plume, [(0, 0), (0, 1), (0, 0), (0, 0)])[wind, jnp.minimum(apart, directions // 4 + 1)]
        ahead = jax.lax.dot_general(ahead, self.widening, (((1, 2), (1, 2)), ((), ())), precision="highest")
        # The meander has no width. The weights of a shape add up to 1, or to 0 for a harmonic of the heading.
        return ahead + around[..., None] * self.widening[:, 0].sum(axis=1)

    def stencil(self, radius: Array, bearing: Array) -> "Stencil":
        """For the places at this `radius` [m] and `bearing` [radians]."""
        radius = jnp.clip(radius, self.radii[0], self.radii[-1])
        turn = bearing * (self.bins.directions / (2 * np.pi))
        ring = jnp.log(radius / self.radii[0]) / STEP
        first_turn = jnp.floor(turn) - 1
        first_ring = jnp.clip(jnp.floor(ring) - 1, 0, len(self.radii) - 4)
        around = jnp.stack(lagrange_weights(turn - first_turn, 4), axis=-1)
        outward = jnp.stack(lagrange_weights(ring - first_ring, 4), axis=-1) / flattening(radius)[..., None]
        nodes = jnp.arange(4, dtype=jnp.int32)
        return Stencil(
            first_turn.astype(jnp.int32)[..., None, None] + nodes[:, None],
            first_ring.astype(jnp.int32)[..., None, None] + nodes,
            around[..., None] * outward[..., None, :],
        )


class Stencil(NamedTuple):
    """Bicubics from a kernel on rings to some places. The last two axes are (direction, ring)."""

    turns: Array
    rings: Array
    weights: Array

    def values(self, kernels: Array, turned: Numbers = 0) -> Array:
        """C/Q [s/m3] at the places, `turned` by so many directions. All shapes and releases lie along a last axis."""
        directions, rings = kernels.shape[:2]
        index = (self.turns + turned) % directions * rings + self.rings
        near = kernels.reshape(directions * rings, -1).at[index].get(mode="promise_in_bounds")
        near = jax.lax.collapse(near, near.ndim - 3, near.ndim - 1)
        return jnp.einsum("...nc,...n->...c", near, self.weights.reshape(near.shape[:-1]), precision="highest")


def _widening(
    innermost: float, directions: int, widths: np.ndarray, headings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A few values of sigma_y0 [m], and weights on them with the axes (heading, width, direction, sigma_y0)."""
    scale = 0.3 + 0.05 * innermost  # No plume on these rings is much narrower [m].
    widest = math.asinh(widths.max() / 2 / scale)
    count = math.ceil(widest / _SPREAD_STEP) + 2 if widest else 1
    turned = np.abs(np.cos(2 * np.pi * np.arange(directions) / directions - headings[:, None]))
    position = np.arcsinh(widths[:, None] / 2 * turned[:, None] / scale) / (widest or 1) * (count - 1)
    return scale * np.sinh(np.linspace(0, widest, count)), cubics(position, count)
