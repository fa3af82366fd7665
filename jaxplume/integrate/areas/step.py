"""What the table by wind direction leaves out of volumes and areas: the step at which a plume leaves the shallow air.

In a mixed layer, a low plume narrows by about 7 % at once, at a distance of 10 to 150 m that changes with the hour and
the release. No table holds that, so it holds a plume that narrows gradually before the step. This part adds the true
plume less that one, for the few cells that are so near.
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
from jaxplume.physics.aermod.model import Aermod, surroundings
from jaxplume.physics.aermod.section import SHALLOW
from jaxplume.physics.aermod.source import top_of
from jaxplume.physics.model import Spot
from jaxplume.physics.plume import MIN_DISTANCE, held_radius
from jaxplume.runtime.loops import fold, row_of, when
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import AnyArray, as_floats, on_device, static

_REACH = 500.0
"""Cells are kept within this distance [m]. An hour whose step reaches farther is not covered."""

_SPREADS = 3.2
"""The step reaches so many times a bound on sigma_y to the side."""

_CELL = 0.25
"""A cell is about this long and this broad, times its distance."""

_PLACES = np.cos(np.linspace(0, np.pi, 6))
"""The plume is a polynomial through these places, which run in ln x from 1 at the step to -1 where rounding starts."""

_JUST_BEFORE = 0.999
"""The place 1 is taken at this share of the step's distance."""

_LARGEST_CHUNK = 2048
_CELLS_AT_ONCE = 64
_HOURS_AT_ONCE = 128
"""A chunk of cells shares its polynomials. So many cells and hours are computed, or skipped, together on a CPU."""

_CHUNK_COST = 200
"""The polynomials of a chunk cost as much as so many cells."""

_CELL_WORK = 8.0
_CELL_NUMBERS = 10
"""The work for a cell in an average hour, in the units of `Cost`, and how many numbers a scene holds for it."""

_USUAL_REACH = 90.0
"""A cost takes it that the step reaches so far [m]."""

_MOST_PAIRS = 2**16
"""Of a larger job, an even sample of the receptors says how many cells are near."""


class _Cells(NamedTuple):
    """Volumes, or small parts of areas, as points.

    Attributes:
        east, north, radius: From the receptor to the middle [m]. The radius is infinite in the padding.
        length: The extent along that radius [m].
        sigma_y0: The spread across it [m].
    """

    east: AnyArray
    north: AnyArray
    radius: AnyArray
    length: AnyArray
    sigma_y0: AnyArray
    targets: Targets


class _Band(NamedTuple):
    """The plume of one release at one height, over the distances at which its `step` [m] is rounded off.

    Attributes:
        wind: The unit vector towards where the wind blows from, with the axes (east or north, hour).
        powers: The polynomials, with the axes (true or rounded, term, power, hour). The terms are the logarithm of the
            crosswind integral, the opening, and meander's weight.
    """

    step: Array
    wind: Array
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
        wind = jnp.stack([jnp.sin(source.bearing), jnp.cos(source.bearing)])
        return cls(jnp.where(source.mixed & (spot.height < SHALLOW), step, MIN_DISTANCE), wind, powers)

    def terms(self, distance: Array) -> list[list[Array]]:
        """The true and the rounded terms at a `distance` [m]. Outside the band they are those at its ends."""
        place = jnp.clip(1 + jnp.log(distance / self.step) * (2 / math.log(ROUNDING)), -1.0, 1.0)
        return [[jnp.polyval(powers, place, unroll=len(_PLACES)) for powers in terms] for terms in self.powers]

    def difference(self, cells: _Cells, has_meander: bool) -> Array:
        """The true plume less the rounded one [s/m3], with the axes (cell, hour)."""
        x = cells.east * self.wind[0] + cells.north * self.wind[1]
        y = cells.north * self.wind[0] - cells.east * self.wind[1]
        distance = jnp.maximum(x, MIN_DISTANCE)
        radius = held_radius(cells.east, cells.north)
        true_around, rounded_around = self.terms(radius)
        true_around = [jnp.where(radius < self.step, *both) for both in zip(true_around, rounded_around, strict=True)]

        def plume(along: list[Array], around: list[Array]) -> Array:
            sharpness = jax.lax.rsqrt((along[1] * distance) ** 2 + cells.sigma_y0**2)
            coherent = sharpness * jnp.exp(along[0] - (y * sharpness) ** 2 / 2) * (1 / math.sqrt(2 * math.pi))
            coherent = jnp.where(x >= MIN_DISTANCE, coherent, 0.0)
            random = jnp.exp(around[0]) * (1 / (2 * math.pi * radius))
            return coherent + around[2] * (random - coherent) if has_meander else coherent

        true, rounded = map(plume, self.terms(distance), (true_around, rounded_around))
        share_before = jnp.clip(0.5 + (self.step - x) / cells.length, 0.0, 1.0)
        return jnp.where(self.step > MIN_DISTANCE, share_before * (true - rounded), 0.0)


class Step(Part):
    """`cells` with the axes (chunk, cell), from the nearest on. Those of a chunk share its `spots`' heights.

    Attributes:
        widest: The largest sigma_y0 of any volume [m].
        scale: How many times the work space of a CPU one step may take.
    """

    cells: _Cells
    spots: Spot
    widest: Array
    emission: Array
    scale: int = static()

    def scaled(self, factors: Factors) -> Self:
        return self.replace(spots=self.spots.replace(**scaled_fields(self.spots, factors)))

    @program
    def add(self, total: Array, model: Aermod, air: ScreenedHours, weights: Array | None) -> tuple[Array, Array]:
        """Hours go in the order of their reach, so that most blocks of them need few cells or none."""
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
        sigma_y = jnp.hypot(shallow.sigma_v / shallow.wind * step, self.widest)
        return jnp.where(hours.stable, 0.0, jnp.hypot(step * (1 + _CELL / 2), _SPREADS * sigma_y))

    def _add_block(self, model: Aermod, total: Array, block: "_Hours", weights: Array | None) -> Array:
        reach = block.reach.max()
        hours, profiles = surroundings(block.air, self.spots)
        size = min(self.cells.radius.shape[1], _CELLS_AT_ONCE * 2 ** (self.scale.bit_length() - 1))

        def add_cells(band: _Band, cells: _Cells, total: Array) -> Array:
            values = band.difference(row_of(cells, (slice(None), None)), self.spots.sigma_y0 is not None)
            return cells.targets.add(total, self.emission, values, weights)

        def add_chunk(spot: Spot, cells: _Cells, total: Array) -> Array:
            band = _Band.of(model, hours, Column.of(profiles, hours, spot.elevation), spot)

            def add_if_near(total: Array, some: _Cells) -> Array:
                return when(some.radius[0] < reach, partial(add_cells, band, some), total)

            return fold(add_if_near, total, jax.tree.map(lambda leaf: leaf.reshape(-1, size), cells))

        def add_if_near(total: Array, chunk: tuple[Spot, _Cells]) -> Array:
            return when(chunk[1].radius[0] < reach, partial(add_chunk, *chunk), total)

        return fold(add_if_near, total, (self.spots, self.cells))


class _Hours(NamedTuple):
    """The `air`, and how far the step reaches in each hour [m]."""

    air: ScreenedHours
    reach: Array

    @property
    def bearing(self) -> Array:
        return self.air.bearing


def step_parts(network: RayNetwork, site: Spot, emission: Array) -> list[Part]:
    """The part for a `network` whose sources share a `site`, or none if no receptor is near."""
    cells, link = _cells_of(network)
    if not len(link):
        return []
    roads = network.roads
    traits = network.receptors.z[cells.targets.receptor], roads.height[link], roads.sigma_z0[link]
    order, real = chunks_of(classes_of(traits, len(link)), _LARGEST_CHUNK, _CHUNK_COST)
    cells = row_of(cells, order)
    targets = cells.targets._replace(weight=cells.targets.weight * real)
    cells = cells._replace(radius=np.where(real, cells.radius, np.inf), targets=targets)
    z, height, sigma_z0 = row_of(traits, order[:, 0])
    spots = jax.tree.map(partial(np.full, len(z)), site).replace(z=z, height=height, sigma_z0=sigma_z0)
    return [Step(on_device(cells), on_device(spots), as_floats(roads.width.max() / 2), emission, scale=work_scale())]


def _cells_of(network: RayNetwork) -> tuple[_Cells, np.ndarray]:
    """All cells within reach, from the nearest on, and the link of each. A cell gathers neighbouring rays of a pair."""
    pairs = network.pairs()
    pairs = pairs.take(np.flatnonzero(network.distances(pairs)[0] < _REACH))
    everywhere = np.ones(len(network.roads))
    rays = network.rays(pairs, 0 * everywhere, _REACH * everywhere, _CELL, _CELL)
    places = (np.floor(each / _CELL) for each in (np.log(rays.middle), rays.bearing))
    cell = classes_of((rays.pair, *places), len(rays.pair))
    size = rays.share * rays.length
    weight = np.bincount(cell, size)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, size * values) / weight

    radius = mean(rays.middle)
    bearing = mean(rays.bearing)
    length = np.sqrt(mean(12 * (rays.middle - radius[cell]) ** 2 + rays.length**2))
    pairs = pairs.take(rays.pair[np.unique(cell, return_index=True)[1]])
    spread = np.hypot(radius * np.sqrt(mean((rays.bearing - bearing[cell]) ** 2)), network.roads.width[pairs.link] / 2)
    targets = Targets(pairs.receptor, network.source[pairs.link], weight, network.rows(pairs))  # type: ignore[arg-type]
    cells = _Cells(radius * np.sin(bearing), radius * np.cos(bearing), radius, length, spread, targets)
    return row_of((cells, pairs.link), np.argsort(radius))


def step_cost(network: RayNetwork) -> Cost:
    """The cost of `step_parts`."""
    sample = network.sampled(_MOST_PAIRS)
    distance = _cells_of(sample)[0].radius
    near = np.count_nonzero(distance < _USUAL_REACH) / len(sample.receptors)
    releases = classes_of((network.roads.height, network.roads.sigma_z0), len(network.roads)).max() + 1
    chunks = releases * len(np.unique(network.receptors.z))
    numbers = _CELL_NUMBERS * len(distance) / len(sample.receptors)
    return Cost(numbers, hour=_CELL_WORK * near, shared=_CELL_WORK * _CHUNK_COST * chunks)
