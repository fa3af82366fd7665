"""The ways of computing some of a job's sources. Each says what it costs, and builds its parts of a scene."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxplume.integrate.batches import point_batch, road_batches
from jaxplume.integrate.closed_form import FORMULAS
from jaxplume.integrate.geometry import Network
from jaxplume.integrate.maps.atlas import Atlas
from jaxplume.integrate.obstacles.part import Obstacles, obstacle_cost
from jaxplume.integrate.part import Cost, Factors, Part
from jaxplume.integrate.table.design import Design
from jaxplume.integrate.table.stretches import on_the_axis
from jaxplume.integrate.table.table import table_of
from jaxplume.physics.aermod.road_air import road_air
from jaxplume.physics.site import Receptors
from jaxplume.runtime.pytree import Mask, as_floats

_PAIR_NUMBERS = 16
"""How many numbers a scene holds for a source and a receptor that it takes one by one."""

_POINT_WORK = 100.0
_FORMULA_WORK = 600.0
_STACK_WORK = 1500.0
_LEVEL_LINK_WORK = 2500.0
_SLOPING_LINK_WORK = 6000.0
"""The work for one source of each kind and one receptor in one hour, in the units of `Cost`."""


@dataclass(frozen=True)
class Way:
    """A way of computing the sources in some `rows`. Its `words` name it when a plan is printed."""

    rows: np.ndarray

    words: ClassVar[str]

    def describe(self, sources: Any) -> str:
        """Its part of the plan's sentence."""
        return f"{len(self.rows):,} link{'s' * (len(self.rows) != 1)} {self.words}"

    def cost(self, sources: Any) -> Cost:
        """The cost of its rows of the job's `sources`."""
        raise NotImplementedError

    def parts(self, sources: Any, receptors: Receptors, emission: Array) -> list[Part]:
        """Its parts of a scene for these `receptors`. The `emission` is that of all sources."""
        raise NotImplementedError

    def for_emissions(self, sources: Any, receptors: Receptors) -> "Way | None":
        """The way for the same `sources` with other emissions, or None if they need a plan of their own."""
        return self

    def without_shortcuts(self) -> "Way":
        """The way for the hours that this one does not cover, or itself if it covers all."""
        return self


@dataclass(frozen=True)
class OneByOne(Way):
    """It computes each point or stack at each receptor."""

    method: str

    def describe(self, sources: Any) -> str:
        return f"{len(self.rows):,} point source{'s' * (len(self.rows) != 1)} one by one"

    def cost(self, sources: Any) -> Cost:
        work = _POINT_WORK if sources.diameter is None else _STACK_WORK
        return Cost(_PAIR_NUMBERS * len(self.rows), hour=work * len(self.rows))

    def parts(self, sources: Any, receptors: Receptors, emission: Array) -> list[Part]:
        return [point_batch(sources, self.rows, receptors, self.method, emission)]


@dataclass(frozen=True)
class Quadrature(Way):
    """Every link with every receptor. With the `method` "fast", about a `short_share` of those pairs take few nodes."""

    method: str = "exact"
    short_share: float = 0.0

    @property
    def words(self) -> str:  # type: ignore[override]
        if self.method in FORMULAS:
            return f"by the closed form {self.method}"
        return "by quadrature with few nodes for far links" if self.method == "fast" else "by quadrature"

    def cost(self, sources: Any) -> Cost:
        sloping = Network(sources, Receptors(0.0, 0.0, 0.0, frame=sources.frame), self.rows).sloping
        work = np.where(sloping, _SLOPING_LINK_WORK, _FORMULA_WORK if self.method in FORMULAS else _LEVEL_LINK_WORK)
        spared = self.short_share * (_LEVEL_LINK_WORK - _FORMULA_WORK)
        return Cost(_PAIR_NUMBERS * len(self.rows), hour=float(np.sum(work - spared)))

    def parts(self, sources: Any, receptors: Receptors, emission: Array) -> list[Part]:
        network = Network(sources, receptors, self.rows)
        return road_batches(network, network.pairs(), self.method, emission)


@dataclass(frozen=True)
class ByDirection(Way):
    """The table. Quadrature takes a receptor that stands on a link.

    It also takes the hours that the table leaves out, and then gives about a `short_share` of the pairs few nodes.
    """

    design: Design
    short_share: float = 0.0

    words = "by the table of wind directions"

    def cost(self, sources: Any) -> Cost:
        return self.design.cost

    def parts(self, sources: Any, receptors: Receptors, emission: Array) -> list[Part]:
        network = Network(sources, receptors, self.rows)
        pairs = network.pairs()
        apart = on_the_axis(network, pairs)
        if nearest := self.design.nearest:
            apart |= network.distances(pairs)[0] < nearest
        others = pairs.take(np.flatnonzero(~apart))
        table = table_of(self.design, network, others, emission)
        return [table, *road_batches(network, pairs.take(np.flatnonzero(apart)), "exact", emission)]

    def for_emissions(self, sources: Any, receptors: Receptors) -> Way | None:
        design = self.design.for_emissions(Network(sources, receptors, self.rows))
        return None if design is None else replace(self, design=design)

    def without_shortcuts(self) -> Way:
        return Quadrature(self.rows, "fast", self.short_share) if self.short_share else Quadrature(self.rows)


@dataclass(frozen=True)
class Convolution(Way):
    """It finds only means, at very many receptors, from the maps of an `atlas`."""

    atlas: Atlas

    words = "by convolution"

    def cost(self, sources: Any) -> Cost:
        return self.atlas.cost

    def parts(self, sources: Any, receptors: Receptors, emission: Array) -> list[Part]:
        return self.atlas.parts(Network(sources, receptors), emission)

    def for_emissions(self, sources: Any, receptors: Receptors) -> None:
        """An atlas is checked for its own emissions alone."""

    def without_shortcuts(self) -> Way:
        return Quadrature(self.rows)


@dataclass(frozen=True)
class PastObstacles(Way):
    """AERMOD's links that are alike in whether they have `barriers` and `terrain`. They may take the `short` rule."""

    barriers: bool
    terrain: bool
    short: bool

    words = "by quadrature past barriers, cuttings or terrain"

    def cost(self, sources: Any) -> Cost:
        return obstacle_cost(len(self.rows), self.barriers, self.terrain, self.short)

    def parts(self, sources: Any, receptors: Receptors, emission: Array) -> list[Part]:
        network = Network(sources, receptors, self.rows)
        return [Obstacles.of(sources, network, emission, self.barriers, self.terrain, self.short)]


@dataclass(frozen=True)
class InCity(Way):
    """Another `way`, for AERMOD's open roads in a `city` of some population and roughness [m]."""

    way: Way
    city: tuple[float, float]

    def describe(self, sources: Any) -> str:
        return self.way.describe(sources)

    def cost(self, sources: Any) -> Cost:
        return self.way.cost(sources)

    def parts(self, sources: Any, receptors: Receptors, emission: Array) -> list[Part]:
        return [_OpenRoads(part, as_floats(self.city)) for part in self.way.parts(sources, receptors, emission)]

    def for_emissions(self, sources: Any, receptors: Receptors) -> Way | None:
        way = self.way.for_emissions(sources, receptors)
        return None if way is None else replace(self, way=way)

    def without_shortcuts(self) -> Way:
        way = self.way.without_shortcuts()
        return self if way is self.way else replace(self, way=way)


class Adapted(Part):
    """It hands its `part` the model and the air that `Aermod` has for some kind of source."""

    part: Part

    def with_emissions(self, emission: Array) -> Self:
        return self.replace(part=self.part.with_emissions(emission))

    def scaled(self, factors: Factors) -> Self:
        return self.replace(part=self.part.scaled(factors))

    def fixed(self) -> Self:
        return self.replace(part=self.part.fixed())


class _OpenRoads(Adapted):
    """A part of open roads in a `city`."""

    city: tuple[Array, Array]

    def add(self, total: Array, model: Any, air: Any, weights: Array | None) -> tuple[Array, Mask]:
        return self.part.add(total, as_floats(model.for_roads()), _road_air(air, *self.city), weights)


_road_air = jax.jit(road_air)
