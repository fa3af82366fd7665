"""The two ways of computing AERMOD's volumes and areas."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxplume.integrate.areas.networks import RayNetwork, network_of
from jaxplume.integrate.areas.passive import Elements, pairs_of, passive_parts
from jaxplume.integrate.areas.step import REACH, step_cost, step_part
from jaxplume.integrate.geometry import group_index
from jaxplume.integrate.part import Cost, Factors, Part, total_cost
from jaxplume.integrate.scenes.ways import Adapted, ByDirection, Way
from jaxplume.integrate.table.table import table_of
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.aermod.passive import PassivePlumes
from jaxplume.physics.aermod.profiles import bearing_at
from jaxplume.physics.model import Spot
from jaxplume.physics.site import CITY, Points, Receptors, Sources
from jaxplume.runtime.pytree import Mask, as_floats

_SHARED = (*CITY, "decay_rate", "elevation")
"""The sources of one table are alike in these fields."""

_ABRUPT_WIDTHS = 2.3
"""Within so many widths, a volume's plume sets in too abruptly for a table that interpolates between directions."""

_MOST_PAIRS = 2**14
"""Of a larger job, an even sample of the receptors says what its rays and its step cost."""

_ENDLESS = 1e7
_USUAL_RAY = 0.15, 0.06
_USUAL_DIRECT = 6.0
"""A cost counts the rays of this step and angle. Those within this distance [m] are integrated directly."""

_VOLUME_RAYS = 3
"""A volume counts as so many rays, for its width and its meander."""

_RAY_NUMBERS = 24
_RAY_WORK = 500.0
_DIRECT_RAY_WORK = 1e4
"""The numbers that a ray takes while a table is built, and its work in the units of `Cost`."""

_HIGH = 8.0
"""A release is high if it is more than its initial spread above this [m]."""

_ELEVATION_STEP = 100.0
"""On flat ground an elevation only warms the air, so it is rounded to this [m]. That moves a value by under 0.1 %."""


@dataclass(frozen=True)
class WithoutRise(Way):
    """Each of some volumes' or areas' `elements` at each receptor. It will serve so many `hours`, or 0 for "exact".

    Attributes:
        reason: What keeps a large job from the table.
    """

    elements: Elements
    hours: int
    expected_cost: Cost
    reason: str = ""

    @classmethod
    def of(cls, sources: Sources, receptors: Receptors, rows: np.ndarray, hours: int) -> Self:
        """The way for some `rows`, which are all volumes or all areas."""
        elements = Elements.of(sources, rows)
        return cls(rows, elements, hours, elements.cost(sources, rows, receptors, hours > 0))

    @property
    def subject(self) -> str:
        """Its sources, counted."""
        noun = "volume" if self.elements.corners is None else "area"
        return f"{len(self.rows):,} {noun}{'s' * (len(self.rows) != 1)}"

    def describe(self, sources: Any) -> str:
        words = "one by one" if self.elements.corners is None else "by quadrature"
        return f"{self.subject} {words}" + (f", since {self.reason}" if self.reason else "")

    def cost(self, sources: Any) -> Cost:
        return self.expected_cost

    def parts(self, sources: Any, receptors: Receptors, emission: Array) -> list[Part]:
        return list(passive_parts(pairs_of(sources, self.rows, self.elements, receptors), emission, self.hours))


@dataclass(frozen=True)
class PassiveByDirection(ByDirection):
    """The table for sources that share a `site`, and the step that it leaves out. They have a `further_cost`."""

    _: KW_ONLY
    one_by_one: WithoutRise
    site: Spot
    further_cost: Cost

    def describe(self, sources: Any) -> str:
        return f"{self.one_by_one.subject} {self.words}"

    def cost(self, sources: Any) -> Cost:
        return total_cost([self.design.cost, self.further_cost])

    def parts(self, sources: Any, receptors: Receptors, emission: Array) -> list[Part]:
        elements = self.one_by_one.elements
        network = network_of(sources, receptors, self.rows, elements)
        pairs = network.pairs()
        distance = network.distances(pairs)[0]
        is_abrupt = self.design.between & (distance < _ABRUPT_WIDTHS * network.roads.width[pairs.link])
        table = table_of(self.design, network, pairs.take(np.flatnonzero(~is_abrupt)), emission)
        parts: list[Part] = [_OnSite(table, as_floats(self.site), as_floats(network.roads.height.max()))]
        element_pairs = partial(pairs_of, sources, self.rows, elements, receptors)
        if len(near := np.flatnonzero(~is_abrupt & (distance < REACH))):
            parts.append(step_part(element_pairs(pairs.take(near)), distance[near], emission))
        if len(abrupt := np.flatnonzero(is_abrupt)):
            parts += passive_parts(element_pairs(pairs.take(abrupt)), emission, self.one_by_one.hours)
        return parts

    def for_emissions(self, sources: Any, receptors: Receptors) -> Way:
        return self

    def without_shortcuts(self) -> Way:
        return self.one_by_one


class _OnSite(Adapted):
    """A part of the volumes or areas of a `site`. It covers the hours with one wind up to the `highest` of them [m]."""

    site: Spot
    highest: Array

    def scaled(self, factors: Factors) -> Self:
        factor = factors.get("height", 1.0)
        site = self.site.replace(height=self.site.height * factor)
        return super().scaled(factors).replace(site=site, highest=self.highest * factor)

    def add(self, total: Array, model: Any, air: Any, weights: Array | None) -> tuple[Array, Mask]:
        family = family_of(model, self.site)
        air, is_straight = _turned(family, air, self.highest)
        total, covered = self.part.add(total, family, air, weights)
        return total, covered & is_straight


@jax.jit
def _turned(family: PassivePlumes, air: ScreenedHours, highest: Array) -> tuple[ScreenedHours, Array]:
    turned = family.turned(air)
    return turned, abs(bearing_at(air, highest) - turned.bearing) < 1e-5


def further_cost(network: RayNetwork) -> Cost:
    """What a table of this `network` costs beyond one of roads: its rays, and its step."""
    sample = network.sampled(_MOST_PAIRS)
    everywhere = np.ones(len(network.roads))
    distance = sample.rays(sample.pairs(), 0 * everywhere, _ENDLESS * everywhere, *_USUAL_RAY).middle
    rays = len(distance) * (_VOLUME_RAYS if network.is_round else 1) / len(sample.receptors)
    direct = np.count_nonzero(distance < _USUAL_DIRECT) / len(sample.receptors)
    return total_cost([Cost(_RAY_NUMBERS * rays, _RAY_WORK * rays + _DIRECT_RAY_WORK * direct), step_cost(sample)])


def family_of(model: Aermod, site: Spot) -> PassivePlumes:
    """What the `model` is to the sources of a `site`."""
    return PassivePlumes(model, site, meander=site.sigma_y0 is not None)


def site_traits(points: Points, receptors: Receptors) -> tuple[np.ndarray, np.ndarray]:
    """What the sources of a table share, with the axes (source, trait), and whether each source has terrain."""
    traits = np.column_stack([np.zeros(len(points)), *_shared_fields(points).values()])
    if receptors.elevation is None:
        return traits, np.zeros(len(points), bool)
    base = np.broadcast_to(points.leaves().get("elevation", 0.0), len(points))
    is_level = (base == np.min(receptors.elevation)) & (base == np.max(receptors.elevation))
    return traits, ~is_level & (points.leaves().get("flat", 0.0) == 0)


def is_aloft(points: Points) -> np.ndarray:
    """Whether all of each source's group is high. It then reaches the ground too faintly for a table's check."""
    group = group_index(points)
    is_low = np.broadcast_to(points.height <= _HIGH + points.sigma_z0, len(points))
    return np.bincount(group, is_low)[group] == 0


def site_of(points: Points) -> Spot:
    """What some `points` with the same `site_traits` share, at the lowest of their heights."""
    zero = np.zeros(())
    shared = {name: values[0] for name, values in _shared_fields(points).items()}
    sigma_y0 = None if points.sigma_y0 is None else zero
    return Spot(zero, zero, zero, np.min(points.height), zero, sigma_y0=sigma_y0, **shared)


def _shared_fields(points: Points) -> dict[str, np.ndarray]:
    given = points.leaves()
    fields = {name: np.broadcast_to(np.asarray(given[name], float), len(points)) for name in _SHARED if name in given}
    if "elevation" in fields:
        fields["elevation"] = _ELEVATION_STEP * np.round(fields["elevation"] / _ELEVATION_STEP)
    return fields
