"""What the table by wind direction leaves out of volumes and areas: the step at which a plume leaves the shallow air.

In a mixed layer, a low plume narrows by about 7 % at once, at a distance of 10 to 150 m that changes with the hour and
the release. No table holds that, so it holds a plume that narrows gradually before the step. This part adds the true
plume less that one, for the few pairs of a source and a receptor that are so near.
"""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from jaxplume.integrate.areas.networks import RayNetwork
from jaxplume.integrate.areas.passive import ElementPairs, in_chunks
from jaxplume.integrate.areas.patches import band_integral
from jaxplume.integrate.batches import work_scale
from jaxplume.integrate.geometry import classes_of
from jaxplume.integrate.part import Cost, Factors, Part, add_by_blocks, scaled_fields
from jaxplume.physics.aermod.column import Column
from jaxplume.physics.aermod.convective import ROUNDING, end_of_shallow_air, mixed_layer
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.model import Aermod, blend, surroundings
from jaxplume.physics.aermod.section import SHALLOW
from jaxplume.physics.aermod.source import top_of
from jaxplume.physics.model import Spot
from jaxplume.physics.plume import MIN_DISTANCE, Frame, held_radius
from jaxplume.runtime.loops import fold, row_of, when
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import AnyArray, as_floats, static

REACH = 500.0
"""Pairs are kept within this distance [m]. An hour whose step reaches farther is not covered."""

_SPREADS = 3.8
"""The step reaches so many times sigma_y to the side."""

_PLACES = np.cos(np.linspace(0, np.pi, 6))
"""The plume is a polynomial through these places, which run in ln x from 1 at the step to -1 where rounding starts."""

_JUST_BEFORE = 0.999
"""The place 1 is taken at this share of the step's distance."""

_LARGEST_CHUNK = 2048
_HOURS_AT_ONCE = 128
_VOLUMES_AT_ONCE = 64
_PATCHES_AT_ONCE = 16
"""A chunk of pairs shares its polynomials. So many hours and pairs are computed, or skipped, together on a CPU."""

_BAND_WORK = 800.0
_VOLUME_WORK = 3.0
_PATCH_WORK = 80.0
"""The work for a chunk's polynomials and for a pair in an average hour, in the units of `Cost`."""

_PAIR_NUMBERS = 30
"""A scene holds about so many numbers for a pair."""

_USUAL_REACH = 100.0
"""A cost takes it that the step reaches so far [m]."""


class _Terms(NamedTuple):
    """The logarithm of the crosswind integral [s/m2], sigma_y over the distance, and meander's weight."""

    log_strength: Array
    opening: Array
    meander_weight: Array


class _Band(NamedTuple):
    """The plume of one release at one height, over the distances at which its `step` [m] is rounded off.

    Attributes:
        step: It is 1 m in an hour that has none.
        powers: The polynomials, with the axes (true or rounded, term, power, hour).
    """

    step: Array
    frame: Frame
    powers: Array

    @classmethod
    def of(cls, model: Aermod, hours: ScreenedHours, column: Column, spot: Spot) -> "_Band":
        spot = spot if spot.sigma_y0 is None else spot.replace(sigma_y0=jnp.zeros(()))
        source = model.stack_hours(hours, column, spot)
        step = end_of_shallow_air(source.top, source.layer, hours.mixing_height)
        shares = as_floats(np.minimum(ROUNDING ** ((_PLACES - 1) / 2), _JUST_BEFORE))
        distance = jnp.stack([shares[:, None] * step] * 2)
        both = source.with_step_rounded(as_floats(np.arange(2))[:, None, None])
        section = model.section(both, column, spot, distance, "mixed")
        terms = jnp.log(section.direct + section.indirect + 1e-30), section.sigma_y / distance, section.meander_weight
        fit = as_floats(np.linalg.inv(np.vander(_PLACES)))
        powers = jnp.einsum("pn,ktnh->ktph", fit, jnp.stack(terms, axis=1), precision="highest")
        has_step = source.mixed & (spot.height < SHALLOW)
        return cls(jnp.where(has_step, step, MIN_DISTANCE), Frame.of(source.bearing), powers)

    def terms(self, distance: Array) -> list[_Terms]:
        """The true and the rounded terms at a `distance` [m]. Outside the band they are those at its ends."""
        place = jnp.clip(1 + jnp.log(distance / self.step) * (2 / math.log(ROUNDING)), -1.0, 1.0)
        return [_Terms(*(jnp.polyval(each, place, unroll=len(_PLACES)) for each in terms)) for terms in self.powers]

    def of_volumes(self, spot: Spot) -> Array:
        """The true plume less the rounded one [s/m3], with the axes (pair, hour)."""
        x, y = self.frame.place(spot.east, spot.north)
        distance = jnp.maximum(x, MIN_DISTANCE)
        radius = held_radius(spot.east, spot.north)
        true, rounded = self.terms(radius)
        true = jax.tree.map(partial(jnp.where, radius < self.step), true, rounded)

        def plume(along: _Terms, around: _Terms) -> Array:
            sigma_y = jnp.sqrt((along.opening * distance) ** 2 + jnp.square(jnp.asarray(spot.sigma_y0)))
            return blend(
                jnp.exp(along.log_strength), sigma_y, jnp.exp(around.log_strength), around.meander_weight, x, y
            )

        difference = jnp.subtract(*map(plume, self.terms(distance), (true, rounded)))
        return jnp.where(distance < self.step, difference, 0.0)

    def of_patches(self, spot: Spot, corners: AnyArray) -> Array:
        """The same for patches [s/m]."""

        def difference(x: Array, low: Array, high: Array) -> Array:
            def plume(terms: _Terms) -> Array:
                """A correction needs few digits of a tail, so it takes erf, which is far quicker than erfc."""
                scale = 1 / (math.sqrt(2) * terms.opening * x)
                return jnp.exp(terms.log_strength) * (erf(high * scale) - erf(low * scale)) / 2

            return jnp.subtract(*map(plume, self.terms(x)))

        opening = self.terms(self.step)[0].opening
        return band_integral(difference, self.frame, spot, corners, (self.step / ROUNDING, self.step), opening)


class _Hours(NamedTuple):
    """The `air`, and how far the step reaches in each hour [m]."""

    air: ScreenedHours
    reach: Array

    @property
    def bearing(self) -> Array:
        return self.air.bearing


class Step(Part):
    """`pairs` with the axes (chunk, pair), from the nearest on. Those of a chunk differ only in their places.

    Attributes:
        distance: No part of a pair's source is nearer than this [m]. It is infinite in the padding.
        scale: How many times the work space of a CPU one step may take.
    """

    pairs: ElementPairs
    distance: Array
    emission: Array
    scale: int = static()

    def scaled(self, factors: Factors) -> Self:
        spot = self.pairs.spot
        return self.replace(pairs=self.pairs._replace(spot=spot.replace(**scaled_fields(spot, factors))))

    @program
    def add(self, total: Array, model: Aermod, air: ScreenedHours, weights: Array | None) -> tuple[Array, Array]:
        """Hours go in the order of their reach, so that most blocks of them need few pairs or none."""
        reach = self._farthest_reach(*jax.lax.stop_gradient((model, air)))
        order = jnp.argsort(reach)
        in_order = _Hours(*row_of((air, reach), order))
        add_block = partial(self._add_block, model)
        if weights is not None:
            return add_by_blocks(total, add_block, in_order, weights[:, order], _HOURS_AT_ONCE), reach <= REACH
        found = add_by_blocks(jnp.zeros_like(total), add_block, in_order, None, _HOURS_AT_ONCE)
        return total + found[jnp.argsort(order)], reach <= REACH

    def _farthest_reach(self, model: Aermod, air: ScreenedHours) -> Array:
        """A bound on the step's reach in each hour [m]. It is farthest for the lowest release."""
        spots = self.pairs.spot
        spot = row_of(spots, (jnp.argmin(spots.height[:, 0]), 0))
        hours, profiles = surroundings(air, spot)
        column = Column.of(profiles, hours, spot.elevation)
        top = top_of(column, spot)
        step = end_of_shallow_air(top, mixed_layer(hours, column, top, model.entrainment), hours.mixing_height)
        shallow = column.mean(0.0, SHALLOW).floored()
        return _reach(step, shallow.sigma_v / shallow.wind, spots, ~hours.stable)

    def _add_block(self, model: Aermod, total: Array, block: _Hours, weights: Array | None) -> Array:
        reach = block.reach.max()
        hours, profiles = surroundings(block.air, self.pairs.spot)
        most = _VOLUMES_AT_ONCE if self.pairs.corners is None else _PATCHES_AT_ONCE
        size = min(self.distance.shape[1], most * 2 ** (self.scale.bit_length() - 1))

        def add_pairs(band: _Band, pairs: ElementPairs, start: Array, total: Array) -> Array:
            some = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, size), pairs)
            spot = row_of(some.spot, (slice(None), None))
            values = band.of_volumes(spot) if some.corners is None else band.of_patches(spot, some.corners)
            return some.targets.add(total, self.emission, values, weights)

        def add_chunk(chunk: Array, total: Array) -> Array:
            pairs = row_of(self.pairs, chunk)
            spot = row_of(pairs.spot, 0)
            band = _Band.of(model, hours, Column.of(profiles, hours, spot.elevation), spot)

            own_reach = _reach(band.step, band.terms(band.step)[0].opening, pairs.spot, band.step > MIN_DISTANCE).max()

            def add_if_near(total: Array, start: Array) -> Array:
                return when(self.distance[chunk, start] < own_reach, partial(add_pairs, band, pairs, start), total)

            return fold(add_if_near, total, jnp.arange(0, self.distance.shape[1], size))

        def add_if_near(total: Array, chunk: Array) -> Array:
            return when(self.distance[chunk, 0] < reach, partial(add_chunk, chunk), total)

        return fold(add_if_near, total, jnp.arange(len(self.distance)))


def _reach(step: Array, opening: Array, spots: Spot, has_step: Array) -> Array:
    """How far from the `spots` a `step` [m] is felt, in a plume with this `opening` [m]."""
    sigma_y = jnp.hypot(opening * step, 0.0 if spots.sigma_y0 is None else spots.sigma_y0.max())
    return jnp.where(has_step, jnp.hypot(step, _SPREADS * sigma_y), 0.0)


def step_part(pairs: ElementPairs, distance: np.ndarray, emission: Array) -> Step:
    """The part for some `pairs` in one city, which are at least a `distance` [m] apart."""
    by_distance = np.argsort(distance)
    pair_work = _VOLUME_WORK if pairs.corners is None else _PATCH_WORK
    chunks, order = in_chunks(pairs, by_distance, pairs.classes(), _LARGEST_CHUNK, _BAND_WORK / pair_work)
    distance = np.where(chunks.targets.weight, distance[order], np.inf)
    return Step(chunks, as_floats(distance), emission, scale=work_scale())


def step_cost(network: RayNetwork) -> Cost:
    """The cost of the part for a `network`."""
    distance = network.distances(network.pairs())[0]
    kept, near = (np.count_nonzero(distance < reach) / len(network.receptors) for reach in (REACH, _USUAL_REACH))
    releases = classes_of((network.roads.height, network.roads.sigma_z0), len(network.roads)).max() + 1
    chunks = releases * len(np.unique(network.receptors.z))
    pair_work = _VOLUME_WORK if network.is_round else _PATCH_WORK
    return Cost(_PAIR_NUMBERS * kept, hour=pair_work * near, shared=_BAND_WORK * chunks)
