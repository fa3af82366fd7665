"""What the table by wind direction leaves out of volumes and areas: the step at which a plume leaves the shallow air.

In a mixed layer, a low plume narrows by about 7 % at once, at a distance of 10 to 150 m that changes with the hour and
the release. No table holds that, so it holds a plume that narrows gradually before the step. This part adds the true
plume less that one, for the few rays that are so near.
"""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.areas.networks import RayNetwork
from jaxplume.integrate.batches import Targets, chunks_of, work_scale
from jaxplume.integrate.geometry import classes_of
from jaxplume.integrate.part import Cost, Factors, Part, add_by_blocks, scaled_fields
from jaxplume.physics.aermod.column import Column
from jaxplume.physics.aermod.convective import ROUNDING, end_of_shallow_air, mixed_layer
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.model import Aermod, blend, surroundings
from jaxplume.physics.aermod.section import SHALLOW
from jaxplume.physics.aermod.source import top_of
from jaxplume.physics.model import Spot
from jaxplume.physics.plume import MIN_DISTANCE, held_radius, wind_frame
from jaxplume.runtime.loops import fold, row_of, when
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import AnyArray, as_floats, on_device, static

_REACH = 500.0
"""Rays are kept within this distance [m]. An hour whose step reaches farther is not covered."""

_SPREADS = 3.6
"""The step reaches so many times a bound on sigma_y to the side."""

_CELL = 0.25
"""A ray is at most this long, and two of them are at most this broad, times their distance."""

_PLACES = np.cos(np.linspace(0, np.pi, 6))
"""The plume is a polynomial through these places, which run in ln x from 1 at the step to -1 where rounding starts."""

_JUST_BEFORE = 0.999
"""The place 1 is taken at this share of the step's distance."""

_LARGEST_CHUNK = 2048
_RAYS_AT_ONCE = 64
_HOURS_AT_ONCE = 128
"""A chunk of rays shares its polynomials. So many rays and hours are computed, or skipped, together on a CPU."""

_CHUNK_COST = 200
"""The polynomials of a chunk cost as much as so many rays."""

_RAY_WORK = 8.0
_RAY_NUMBERS = 10
"""The work for a ray in an average hour, in the units of `Cost`, and how many numbers a scene holds for it."""

_USUAL_REACH = 90.0
"""A cost takes it that the step reaches so far [m]."""

_MOST_PAIRS = 2**16
"""Of a larger job, an even sample of the receptors says how many rays are near."""


class _Rays(NamedTuple):
    """Rays as points.

    Attributes:
        east, north, radius: From the receptor to the middle [m].
        length, breadth: The ray's size [m].
        sigma_y0: That of a volume [m].
    """

    east: AnyArray
    north: AnyArray
    radius: AnyArray
    length: AnyArray
    breadth: AnyArray
    sigma_y0: AnyArray
    targets: Targets


class _Band(NamedTuple):
    """The plume of one release at one height, over the distances at which its `step` [m] is rounded off.

    Attributes:
        powers: The polynomials, with the axes (true or rounded, term, power, hour). The terms are the logarithm of the
            crosswind integral, the opening, and meander's weight.
    """

    step: Array
    bearing: Array
    powers: Array

    @classmethod
    def of(cls, model: Aermod, hours: ScreenedHours, column: Column, spot: Spot) -> "_Band":
        source = model.stack_hours(hours, column, spot)
        step = end_of_shallow_air(source.top, source.layer, hours.mixing_height)
        shares = as_floats(np.minimum(ROUNDING ** ((_PLACES - 1) / 2), _JUST_BEFORE))
        distance = jnp.stack([shares[:, None] * step] * 2)
        both = source.with_step_rounded(as_floats(np.arange(2))[:, None, None])
        section = model.section(both, column, spot, distance, "mixed")
        strength = jnp.log(section.direct + section.indirect + 1e-30)
        terms = jnp.stack([strength, section.sigma_y / distance, section.meander_weight], axis=1)
        fit = as_floats(np.linalg.inv(np.vander(_PLACES)))
        powers = jnp.einsum("pn,ktnh->ktph", fit, terms, precision="highest")
        return cls(jnp.where(source.mixed & (spot.height < SHALLOW), step, MIN_DISTANCE), source.bearing, powers)

    def terms(self, rounded: int, distance: Array) -> list[Array]:
        """The three terms at a `distance` [m]. Outside the band they are those at its ends."""
        place = jnp.clip(1 + jnp.log(distance / self.step) * (2 / math.log(ROUNDING)), -1.0, 1.0)
        return [jnp.polyval(powers, place, unroll=len(_PLACES)) for powers in self.powers[rounded]]

    def difference(self, rays: _Rays, has_meander: bool) -> Array:
        """The true plume less the rounded one [s/m3], with the axes (ray, hour)."""
        x, y = wind_frame(self.bearing, rays.east, rays.north)
        distance = jnp.maximum(x, MIN_DISTANCE)
        radius = held_radius(rays.east, rays.north)
        around = [self.terms(rounded, radius) for rounded in range(2)]
        around[0] = [jnp.where(radius < self.step, *both) for both in zip(*around, strict=True)]

        def plume(rounded: int) -> Array:
            strength, opening, _ = self.terms(rounded, distance)
            strength_around, _, weight = around[rounded]
            sigma_y = jnp.sqrt((opening * distance) ** 2 + rays.sigma_y0**2)
            return blend(jnp.exp(strength), sigma_y, jnp.exp(strength_around), weight if has_meander else 0.0, x, y)

        extent = jnp.sqrt((rays.length * x) ** 2 + (rays.breadth * y) ** 2 + 1e-6) / radius
        share_before = jnp.clip(0.5 + (self.step - x) / extent, 0.0, 1.0)
        return jnp.where(self.step > MIN_DISTANCE, share_before * (plume(0) - plume(1)), 0.0)


class Step(Part):
    """`rays` with the axes (chunk, ray), from the nearest on. Those of a chunk share its `spots`' heights.

    Attributes:
        scale: How many times the work space of a CPU one step may take.
    """

    rays: _Rays
    spots: Spot
    emission: Array
    scale: int = static()

    def scaled(self, factors: Factors) -> Self:
        return self.replace(spots=self.spots.replace(**scaled_fields(self.spots, factors)))

    @program
    def add(self, total: Array, model: Aermod, air: ScreenedHours, weights: Array | None) -> tuple[Array, Array]:
        """Hours go in the order of their reach, so that most blocks of them need few rays or none."""
        reach = self._reach(*jax.lax.stop_gradient((model, air)))
        order = jnp.argsort(reach)
        in_order = _Hours(*row_of((air, reach), order))
        add_block = partial(self._add_block, model)
        if weights is not None:
            return add_by_blocks(total, add_block, in_order, weights[:, order], _HOURS_AT_ONCE), reach <= _REACH
        found = add_by_blocks(jnp.zeros_like(total), add_block, in_order, None, _HOURS_AT_ONCE)
        return total + found[jnp.argsort(order)], reach <= _REACH

    def _reach(self, model: Aermod, air: ScreenedHours) -> Array:
        """How far the step reaches in each hour [m]. It is farthest for the lowest release."""
        spot = row_of(self.spots, jnp.argmin(self.spots.height))
        hours, profiles = surroundings(air, spot)
        column = Column.of(profiles, hours, spot.elevation)
        top = top_of(column, spot)
        step = end_of_shallow_air(top, mixed_layer(hours, column, top, model.entrainment), hours.mixing_height)
        shallow = column.mean(0.0, SHALLOW).floored()
        sigma_y = jnp.hypot(shallow.sigma_v / shallow.wind * step, self.rays.sigma_y0.max())
        return jnp.where(hours.stable, 0.0, jnp.hypot(step * (1 + _CELL), _SPREADS * sigma_y))

    def _add_block(self, model: Aermod, total: Array, block: "_Hours", weights: Array | None) -> Array:
        reach = block.reach.max()
        hours, profiles = surroundings(block.air, self.spots)
        size = min(self.rays.radius.shape[1], _RAYS_AT_ONCE * 2 ** (self.scale.bit_length() - 1))

        def add_rays(band: _Band, rays: _Rays, total: Array) -> Array:
            values = band.difference(row_of(rays, (slice(None), None)), self.spots.sigma_y0 is not None)
            return rays.targets.add(total, self.emission, values, weights)

        def add_chunk(spot: Spot, rays: _Rays, total: Array) -> Array:
            band = _Band.of(model, hours, Column.of(profiles, hours, spot.elevation), spot)

            def add_if_near(total: Array, some: _Rays) -> Array:
                return when(some.radius[0] < reach, partial(add_rays, band, some), total)

            return fold(add_if_near, total, jax.tree.map(lambda leaf: leaf.reshape(-1, size), rays))

        def add_if_near(total: Array, chunk: tuple[Spot, _Rays]) -> Array:
            return when(chunk[1].radius[0] < reach, partial(add_chunk, *chunk), total)

        return fold(add_if_near, total, (self.spots, self.rays))


class _Hours(NamedTuple):
    """The `air`, and how far the step reaches in each hour [m]."""

    air: ScreenedHours
    reach: Array

    @property
    def bearing(self) -> Array:
        return self.air.bearing


def step_parts(network: RayNetwork, site: Spot, emission: Array) -> list[Part]:
    """The part for a `network` whose sources share a `site`, or none if no receptor is near."""
    pairs = network.pairs()
    pairs = pairs.take(np.flatnonzero(network.distances(pairs)[0] < _REACH))
    radii = np.zeros(len(network.roads)), np.full(len(network.roads), _REACH)
    rays = network.rays(pairs, *radii, _CELL, _CELL)
    if not len(rays.pair):
        return []
    roads = network.roads
    traits = network.receptors.z[pairs.receptor], roads.height[pairs.link], roads.sigma_z0[pairs.link]
    by_distance = np.argsort(rays.middle)
    classes = classes_of(traits, len(pairs.link))[rays.pair[by_distance]]
    order, real = chunks_of(classes, _LARGEST_CHUNK, _CHUNK_COST)
    rays = row_of(rays, by_distance[order])
    pairs = pairs.take(rays.pair)
    z, height, sigma_z0 = (trait[rays.pair[:, 0]] for trait in traits)
    spots = jax.tree.map(lambda leaf: np.full(len(z), leaf), site).replace(z=z, height=height, sigma_z0=sigma_z0)
    # The padding repeats a class's nearest ray, which must not keep its block from being skipped.
    points = _Rays(
        east=rays.middle * np.sin(rays.bearing),
        north=rays.middle * np.cos(rays.bearing),
        radius=np.where(real, rays.middle, np.inf),
        length=rays.length,
        breadth=rays.share * (not network.is_round),
        sigma_y0=roads.width[pairs.link] / 2,
        targets=Targets(
            pairs.receptor, network.source[pairs.link], rays.share * rays.length * real, network.rows(pairs)
        ),
    )
    return [Step(on_device(points), on_device(spots), emission, scale=work_scale())]


def step_cost(network: RayNetwork) -> Cost:
    """The cost of `step_parts`."""
    sample = network.sampled(_MOST_PAIRS)
    radii = np.zeros(len(network.roads)), np.full(len(network.roads), _REACH)
    distance = sample.rays(sample.pairs(), *radii, _CELL, _CELL).middle
    near = np.count_nonzero(distance < _USUAL_REACH) / len(sample.receptors)
    releases = classes_of((network.roads.height, network.roads.sigma_z0), len(network.roads)).max() + 1
    chunks = releases * len(np.unique(network.receptors.z))
    numbers = _RAY_NUMBERS * len(distance) / len(sample.receptors)
    return Cost(numbers, hour=_RAY_WORK * near, shared=_RAY_WORK * _CHUNK_COST * chunks)
