r"""The mean unit plume of many hours, on rings around a receptor.

Weather enters an hour's plume through its strength A and its opening s, which depend on the distance x along the wind:

$$A(x)\, G\big(y; \sqrt{(s x)^2 + \sigma_{y0}^2}\big) + f(|x|)\, V(R) / 2 \pi R.$$

Both terms are interpolated between fixed distances and openings, so the hours of each wind direction can be summed
before any geometry. A link's width enters afterwards, through its sigma_y0 in each direction.
"""

import math
from types import ModuleType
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
from jaxplume.runtime.loops import fold, row_of
from jaxplume.runtime.pytree import AnyArray, ArrayKind, Pytree, as_floats, static

STEP = math.log(4) / 6
"""The usual step between rings, and between the distances at which the state is solved, in the logarithm."""

_SIDEWAYS = 30.0
"""Rings beyond this radius [m] are far. On them, no plume counts where the distance along the wind is
so many times less."""

_OPENING_STEP = 0.24
"""The step between openings, in the logarithm."""

_OPENING_NODES = 6
"""So many are interpolated. Cubics would miss a plume's flanks, which change quickly with its opening."""

_WIDEST_OPENING = 12.0
"""The largest sigma_y / x. Such a plume is as good as even across the wind."""

_NARROWEST_OPENING = 0.183
"""The least sigma_y / x, in steps between directions. The samples would miss some of a narrower plume's mass."""

_WITHIN_A_DIRECTION = (np.arange(4) - 1.5) / 4
"""A kernel is the mean of these samples around each direction, in steps between directions."""

_SPREAD_STEP = 0.45
"""The step between the values of sigma_y0 that have a kernel, in asinh(sigma_y0 / `_THINNEST`)."""

_THINNEST = 0.3
"""A plume starts with about this sigma_y [m]."""

_HOURS_AT_ONCE = 256
"""The weights of so many hours fit in a CPU's caches."""

_LARGEST_BUNDLE = 16
"""Hours from one direction are summed in bundles of at most so many."""


def cubics(position: ArrayKind, count: int, arrays: ModuleType = np, size: int = 4) -> ArrayKind:
    """Weights on `count` even nodes, along a new last axis, of the polynomial through the nearest `size`, or all."""
    position = arrays.clip(position, 0, count - 1)[..., None]
    size = min(count, size)
    first = arrays.clip(arrays.floor(position) + 1 - size // 2, 0, count - size)
    shares = lagrange_weights(position - first, size)
    by_node = [arrays.where(np.arange(count) - first == node, share, 0.0) for node, share in enumerate(shares)]
    return sum(by_node[1:], by_node[0])


def fading(radius: ArrayKind, outer: ArrayKind | float) -> ArrayKind:
    """A window that falls from 1 at half of the `outer` radius to 0 there, with two continuous derivatives."""
    rest = (2 - 2 * radius / outer).clip(0, 1)
    return rest**3 * (10 - 15 * rest + 6 * rest**2)


def flattening(radius: ArrayKind) -> ArrayKind:
    """Kernels are stored times this function of the `radius` [m], so that cubics fit them better."""
    return (1 + radius) ** 1.5


def sampled_angles(count: int, directions: int) -> np.ndarray:
    """The angles [radians] around the first `count` of so many `directions`, with the axes (direction, sample)."""
    return (np.arange(count)[:, None] + _WITHIN_A_DIRECTION) * 2 * np.pi / directions


class Bundles(NamedTuple):
    """Hours that lie between the same two directions. The first axes are (block, bundle).

    Attributes:
        air: With a last axis of the hours.
        directions: The four among which cubics share them.
        shares: With the last axes (hour, direction). They hold the hours' weights, and are 0 in the padding.
    """

    air: SurfaceLayer
    directions: Array
    shares: Array

    @classmethod
    def of(cls, air: SurfaceLayer, weights: Array, directions: int) -> "Bundles":
        """Bundle the hours among so many `directions` in a whole turn. There is room for any weather."""
        hours = len(weights)
        size = min(2 ** math.ceil(math.log2(max(hours / directions, 1))), _LARGEST_BUNDLE)
        in_block = _HOURS_AT_ONCE // size
        blocks = -(-min(hours // size + directions, hours) // in_block)
        position = air.bearing * (directions / (2 * np.pi))
        before = jnp.floor(position).astype(jnp.int32) % directions
        order = jnp.argsort(before)
        counts = jnp.bincount(before, length=directions)
        padding = -counts % size
        place = jnp.arange(hours) + (jnp.cumsum(padding) - padding)[before[order]]
        hour = jnp.full(blocks * _HOURS_AT_ONCE, -1).at[place].set(order).reshape(blocks, in_block, size)
        shares = jnp.stack(lagrange_weights(position % 1 + 1, 4), axis=1) * weights[:, None]
        around = (before[hour[..., :1]] + jnp.arange(-1, 3, dtype=jnp.int32)) % directions
        return cls(row_of(air, hour), around, jnp.where(hour[..., None] >= 0, shares[hour], 0.0))


class Bins(Pytree):
    """What the hours are summed into.

    Attributes:
        distances: The distances at which the state is solved [m].
        openings: The values of sigma_y / x between which a plume is interpolated.
        directions: How many there are in a whole turn.
    """

    distances: AnyArray
    openings: AnyArray
    directions: int = static()

    @classmethod
    def of(cls, distances: np.ndarray, directions: int) -> "Bins":
        """The bins at these `distances` [m], with all the openings that so many `directions` can hold."""
        narrowest = _NARROWEST_OPENING * 2 * np.pi / directions
        count = math.ceil(math.log(_WIDEST_OPENING / narrowest) / _OPENING_STEP) + 1
        return cls(distances, narrowest * np.exp(_OPENING_STEP * np.arange(count)), directions=directions)

    def sums(self, model: PlumeModel, bundles: Bundles, release: Release, z: Array) -> tuple[Array, Array]:
        """The weighted hours at the height `z` [m].

        The plume's A [s/m2] has the axes (direction, distance, opening), and meander's f V [s/m2] has the axes
        (direction, distance along the wind, radius).
        """

        def add_block(sums: Array, block: Bundles) -> Array:
            air = jax.tree.map(jnp.ravel, block.air)
            state = solve_state(model, air, release, jnp.asarray(self.distances)[:, None])
            fields = state.crosswind_integral(z), state.meander_weight, state.sigma_y
            vertical, share, sigma_y = (field.T.reshape(*block.shares.shape[:2], -1) for field in fields)
            position = jnp.log(sigma_y / self.distances / self.openings[0]) / _OPENING_STEP
            by_opening = cubics(position, len(self.openings), jnp, _OPENING_NODES)
            plume = has_plume(model) * ((1 - share) * vertical)[..., None] * by_opening
            plume = jnp.einsum("bhd,bhik->bdik", block.shares, plume, precision="highest")
            along = has_meander(model) * block.shares[..., None] * share[:, :, None]
            meander = jnp.einsum("bhdi,bhr->bdir", along, vertical, precision="highest")
            return sums.at[block.directions].add(jnp.concatenate([plume, meander], axis=3), mode="promise_in_bounds")

        count = len(self.distances)
        sums = fold(add_block, jnp.zeros((self.directions, count, len(self.openings) + count)), bundles)
        # The mean over the samples within a direction will blur the kernel, and this undoes that beforehand.
        curvature = jnp.roll(sums, 1, axis=0) - 2 * sums + jnp.roll(sums, -1, axis=0)
        sums -= float(_WITHIN_A_DIRECTION.var()) / 2 * curvature
        return sums[..., : len(self.openings)], sums[..., len(self.openings) :]


class Polar(Pytree):
    """Turns sums of hours into kernels on some rings. It knows no weather.

    Attributes:
        radii: Of the rings [m]. From 1 m on, they are distances of the `bins`.
        ring_distance, window: For each ring, the number of its distance, and those of the distances of its plume.
        plume, meander: From the sums of one direction to the kernel at each angle from it, up to a right angle. Their
            axes are (ring, distance in the window and opening, angle, sigma_y0) and (ring, distance, angle).
        widening: With the axes (shape of link, direction, sigma_y0), the weight of each.
    """

    bins: Bins
    radii: Array
    ring_distance: AnyArray
    window: AnyArray
    plume: Array
    meander: Array
    widening: Array

    @classmethod
    def of(
        cls,
        span: tuple[float, float],
        step: float,
        directions: int,
        widths: np.ndarray,
        headings: np.ndarray,
        shapes: np.ndarray,
    ) -> "Polar":
        """The rings that cover some `span` of radii [m], a `step` apart in the logarithm.

        The `shapes`, with the axes (shape, heading, width), mix links with these `widths` [m] and `headings`.
        """
        ring = np.arange(math.floor(math.log(span[0]) / step) - 1, math.ceil(math.log(span[1]) / step) + 2)
        radii = np.exp(step * ring)
        count = ring[-1] + 1
        bins = Bins.of(np.exp(step * np.arange(count)), directions)
        far = span[0] > _SIDEWAYS
        size = math.ceil(math.log(_SIDEWAYS) / step) + 2 if far else count
        window = np.clip(ring + 2 - size, 0, count - size)[:, None] + np.arange(size)
        spreads, widening = _widening(far, directions, widths, headings)

        angles = sampled_angles(directions // 4 + 1, directions)
        x = (radii[:, None, None] * np.cos(angles)).astype(np.float32)
        y = (radii[:, None, None] * np.sin(angles)).astype(np.float32)
        held = np.maximum(np.abs(x), MIN_DISTANCE)
        position = np.log(held) / np.float32(step)
        variance = (held[..., None, None] * bins.openings.astype(np.float32)) ** 2
        variance = variance + spreads[:, None].astype(np.float32) ** 2
        # The cap keeps the far flanks from being subnormal numbers, with which a CPU is slow.
        exponent = np.minimum(y[..., None, None] ** 2 / (2 * variance), 40)
        lateral = np.exp(-exponent) / np.sqrt(2 * np.pi * variance)
        lateral *= ((x > 0) * flattening(radii)[:, None, None] / angles.shape[1])[..., None, None]
        along = np.float32(cubics(position - window[:, :1, None], size))
        plume = np.einsum("rasi,rastk->rikat", along, lateral, optimize=True)
        around = flattening(radii) / (2 * np.pi * np.maximum(radii, MIN_DISTANCE))
        meander = cubics(position, count).mean(axis=2).swapaxes(1, 2) * around[:, None, None]
        return cls(
            bins=as_floats(bins),
            radii=as_floats(radii),
            ring_distance=np.maximum(ring, 0).astype(np.int32),
            window=window.astype(np.int32),
            plume=as_floats(plume.reshape(len(radii), -1, *plume.shape[3:])),
            meander=as_floats(meander),
            widening=as_floats(np.tensordot(shapes, widening, 2)),
        )

    def kernels(self, model: PlumeModel, air: SurfaceLayer, weights: Array, releases: Release, z: Array) -> Array:
        """C/Q [s/m3] times `flattening`, with the axes (bearing of the source, ring, shape, release)."""
        bundles = Bundles.of(air, weights, self.bins.directions)

        def of_release(release: Release) -> Array:
            return self._kernel(*self.bins.sums(model, bundles, release, z))

        return jnp.moveaxis(jax.lax.map(jax.checkpoint(of_release), releases), 0, -1)

    def _kernel(self, plume: Array, meander: Array) -> Array:
        directions = self.bins.directions
        half = directions // 2
        plume = jax.lax.collapse(plume[:, self.window], 2, 4)
        plume = jnp.einsum("drs,rsat->datr", plume, self.plume, precision="highest")
        meander = jnp.einsum("dir,ria->dar", meander[:, :, self.ring_distance], self.meander, precision="highest")
        wind = jnp.arange(directions, dtype=jnp.int32)
        apart = jnp.abs((wind[:, None] - wind + half) % directions - half)
        around = meander[wind, jnp.minimum(apart, half - apart)].sum(axis=1)
        # Beyond a right angle there is no plume.
        ahead = jnp.pad(plume, [(0, 0), (0, 1), (0, 0), (0, 0)])[wind, jnp.minimum(apart, directions // 4 + 1)]
        ahead = jax.lax.dot_general(ahead, self.widening, (((1, 2), (1, 2)), ((), ())), precision="highest")
        # The meander has no width. The weights of a shape add up to 1, or to 0 for a harmonic of the heading.
        return ahead + around[..., None] * self.widening[:, 0].sum(axis=1)

    def stencil(self, radius: Array, bearing: Array) -> "Stencil":
        """The stencil for the places at this `radius` [m] and `bearing` [radians]."""
        radius = jnp.clip(radius, self.radii[0], self.radii[-1])
        turn = bearing * (self.bins.directions / (2 * np.pi))
        ring = jnp.log(radius / self.radii[0]) / jnp.log(self.radii[-1] / self.radii[0]) * (len(self.radii) - 1)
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

    def values(self, kernels: Array, turned: int | Array = 0) -> Array:
        """C/Q [s/m3] at the places, `turned` by so many directions. All shapes and releases lie along a last axis."""
        directions, rings = kernels.shape[:2]
        index = (self.turns + turned) % directions * rings + self.rings
        near = kernels.reshape(directions * rings, -1).at[index].get(mode="promise_in_bounds")
        near = jax.lax.collapse(near, near.ndim - 3, near.ndim - 1)
        return jnp.einsum("...nc,...n->...c", near, self.weights.reshape(near.shape[:-1]), precision="highest")


def _widening(far: bool, directions: int, widths: np.ndarray, headings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few values of sigma_y0 [m], and weights on them with the axes (heading, width, direction, sigma_y0).

    On `far` rings, a parabola in its square will do.
    """
    turned = np.abs(np.cos(2 * np.pi * np.arange(directions) / directions - headings[:, None]))
    sigma_y0 = widths[:, None] / 2 * turned[:, None]
    largest = widths.max() / 2
    if not largest:
        return np.zeros(1), np.ones((*sigma_y0.shape, 1))
    if far:
        return largest * np.sqrt([0, 0.5, 1]), cubics(2 * (sigma_y0 / largest) ** 2, 3)
    widest = math.asinh(largest / _THINNEST)
    count = math.ceil(widest / _SPREAD_STEP) + 2
    position = np.arcsinh(sigma_y0 / _THINNEST) / widest * (count - 1)
    return _THINNEST * np.sinh(np.linspace(0, widest, count)), cubics(position, count)
