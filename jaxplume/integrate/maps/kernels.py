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
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats

STEP = math.log(4) / 6
"""Between rings, and between the distances at which the state is solved, in the logarithm."""

_OPENINGS = 0.008 * np.exp(0.35 * np.arange(23))
_WITHIN_A_DIRECTION = (np.arange(4) - 1.5) / 4


def cubics(position: Numbers, count: int, xp: Numbers = np) -> Numbers:
    """Weights on `count` even nodes, along a new last axis, of the polynomial through the four nearest, or all."""
    position, size = xp.clip(position, 0, count - 1)[..., None], min(count, 4)
    first = xp.clip(xp.floor(position) - 1, 0, count - size)
    shares = lagrange_weights(position - first, size)
    return sum(xp.where(np.arange(count) - first == node, share, 0.0) for node, share in enumerate(shares))


def fading(radius: np.ndarray, outer: float) -> np.ndarray:
    """From 1 at half of the `outer` radius to 0 there, with two continuous derivatives."""
    x = np.clip(2 - 2 * radius / outer, 0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)


class Polar(Pytree):
    """From sums of hours to kernels on some rings. It knows no weather.

    Attributes:
        distances: At which the state is solved [m].
        plume, meander: From the sums of one direction to the kernel at each angle from it, up to a right angle. Their
            axes are (sum, angle, sigma_y0, ring) and (sum, angle, ring).
        widening: With the axes (shape of link, direction, sigma_y0), the weight of each.
    """

    distances: Numbers
    plume: Numbers
    meander: Numbers
    widening: Numbers

    @classmethod
    def of(
        cls, radii: np.ndarray, directions: int, widths: np.ndarray, headings: np.ndarray, mix: np.ndarray
    ) -> "Polar":
        """A shape is a `mix`, with the axes (shape, heading, width), of links with these `widths` and `headings`."""
        count, scale = math.ceil(math.log(radii[-1]) / STEP) + 2, 0.3 + 0.05 * radii[0]
        widest = math.asinh(widths.max() / 2 / scale)
        spreads = np.linspace(0, widest, math.ceil(widest / 0.45) + 2 if widest else 1)
        angles = (np.arange(directions // 4 + 1)[:, None] + _WITHIN_A_DIRECTION) * 2 * np.pi / directions
        x, y = (radii[:, None, None] * turn(angles) for turn in (np.cos, np.sin))
        held, radius = np.maximum(np.abs(x), MIN_DISTANCE), np.maximum(radii, MIN_DISTANCE)
        along, around = (cubics(np.log(each) / STEP, count).astype(np.float32) for each in (held, radius))
        variance = (held[..., None, None] * _OPENINGS) ** 2 + (scale * np.sinh(spreads))[:, None] ** 2
        lateral = np.exp(-(y[..., None, None] ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        lateral *= ((x > 0) * flattening(radii)[:, None, None] / len(_WITHIN_A_DIRECTION))[..., None, None]
        plume = np.einsum("rasi,rastk->ikatr", along, lateral.astype(np.float32), optimize=True)
        around *= (flattening(radii) / (2 * np.pi * radius))[:, None]
        meander = np.einsum("rai,rn->inar", along.mean(axis=2), around)
        turned = np.abs(np.cos(2 * np.pi * np.arange(directions) / directions - headings[:, None]))
        position = np.arcsinh(widths[:, None] / 2 * turned[:, None] / scale) / (widest or 1) * (len(spreads) - 1)
        widening = np.tensordot(mix, cubics(position, len(spreads)), 2)
        plume, meander = (each.reshape(-1, *each.shape[2:]) for each in (plume, meander))
        return as_floats(cls(np.exp(STEP * np.arange(count)), plume, meander, widening))

    def sums_shape(self, prototypes: int, sums: int) -> tuple[int, ...]:
        """Of what `add_hours` adds to: (sum, prototype, direction, distance, opening or radius)."""
        return sums, prototypes, self.widening.shape[1], len(self.distances), len(_OPENINGS) + len(self.distances)


def flattening(radius: Numbers) -> Numbers:
    """Kernels are stored times this, so that cubics fit them better."""
    return (1 + radius) ** 1.5


class Layer(NamedTuple):
    """A prototype's number and release, and the receptors' height [m]."""

    number: Numbers
    release: Release
    z: Numbers


def add_hours(sums: Array, model: PlumeModel, air: SurfaceLayer, mix: Array, layer: Layer, distances: Array) -> Array:
    """Each hour is shared between the two nearest directions."""
    state = solve_state(model, air, layer.release, distances[:, None])
    vertical, share, directions = state.crosswind_integral(layer.z).T, state.meander_weight.T, sums.shape[2]
    position = jnp.log(state.sigma_y.T / distances / _OPENINGS[0]) / math.log(_OPENINGS[1] / _OPENINGS[0])
    plume = has_plume(model) * ((1 - share) * vertical)[..., None] * cubics(position, len(_OPENINGS), jnp)
    meander = has_meander(model) * share[..., None] * vertical[:, None]
    turns = air.bearing / (2 * np.pi) - jnp.arange(directions)[:, None] / directions
    place = directions * (turns - jnp.round(turns))
    # This form has one slope at a direction itself, where winds in whole degrees often lie.
    hats = jnp.where((place >= -1) & (place < 1), 1 - jnp.where(place < 0, -place, place), 0.0)
    found = jnp.tensordot(mix.T[:, None] * hats, jnp.concatenate([plume, meander], axis=2), 1, precision="highest")
    return sums.at[:, layer.number].add(found)


def kernel(polar: Polar, sums: Array, which: Array, prototype: Array) -> Array:
    """C/Q [s/m3] times `flattening`, with the axes (shape, bearing of the source, ring, 1)."""
    own, directions = sums[which, prototype], sums.shape[2]
    plume, meander = (
        jnp.tensordot(part.reshape(directions, -1), basis, 1, precision="highest")
        for part, basis in zip(jnp.split(own, [len(_OPENINGS)], axis=2), (polar.plume, polar.meander), strict=True)
    )
    wind = np.arange(directions)
    apart = np.abs((wind[:, None] - wind + directions // 2) % directions - directions // 2)
    around = meander[wind, np.minimum(apart, directions // 2 - apart)].sum(axis=1)
    ahead = jnp.pad(plume, [(0, 0), (0, 1), (0, 0), (0, 0)])[wind, np.minimum(apart, directions // 4 + 1)]
    ahead = jax.lax.dot_general(ahead, polar.widening, (((1, 2), (1, 2)), ((), ())), precision="highest")
    # The meander has no width. The weights of a shape add up to 1, or to 0 for a harmonic of the heading.
    return jnp.moveaxis(ahead + around[..., None] * polar.widening[:, 0].sum(axis=1), 2, 0)[..., None]


def stencils(radius: np.ndarray, bearing: np.ndarray, radii: np.ndarray, directions: int) -> tuple[np.ndarray, ...]:
    """Bicubics from a kernel on rings to these places: their directions, rings and weights, along two new last axes."""
    turn, ring = bearing / (2 * np.pi) * directions, np.log(np.clip(radius, radii[0], radii[-1]) / radii[0]) / STEP
    first_turn, first_ring = np.floor(turn) - 1, np.clip(np.floor(ring) - 1, 0, len(radii) - 4)
    around, outward = (np.stack(lagrange_weights(each, 4), -1) for each in (turn - first_turn, ring - first_ring))
    weights = around[..., None] * (outward / flattening(np.maximum(radius, radii[0]))[..., None])[..., None, :]
    turns, rings = (
        each.astype(np.int32)[..., None] + np.arange(4, dtype=np.int32) for each in (first_turn, first_ring)
    )
    return turns[..., None] % directions, rings[..., None, :], weights
