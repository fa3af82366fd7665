"""Which way computes which sources."""

import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, partial
from operator import methodcaller
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.areas.passive import Elements
from jaxplume.integrate.closed_form import FORMULAS
from jaxplume.integrate.geometry import Network, has_traced_geometry
from jaxplume.integrate.maps.atlas import atlas_for
from jaxplume.integrate.obstacles import features_of
from jaxplume.integrate.part import Cost, total_cost
from jaxplume.integrate.scenes.fallback import Fallback
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.integrate.scenes.ways import (
    ByDirection,
    Convolution,
    InCity,
    OneByOne,
    PastObstacles,
    Quadrature,
    Way,
    WithoutRise,
)
from jaxplume.integrate.scope import Scope
from jaxplume.integrate.short_links import short_share
from jaxplume.integrate.table.draft import Draft
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.site import Areas, MixedSources, Points, Receptors, Roads, Sources, row_kinds
from jaxplume.runtime.devices import is_double, work_rate
from jaxplume.runtime.loops import even_size
from jaxplume.runtime.pytree import as_floats
from jaxplume.runtime.tracing import computing_now, is_traced

METHODS = ("fast", "exact", *FORMULAS)

_TABLE_START = 5.0
"""A table takes about so many seconds longer to draft and to compile than quadrature does, on any device."""

_SLOW_HOUR = 1.0
"""If an hour that a table leaves out would take `exact` more seconds than this, its far links get few nodes."""

_SCENE_BYTES = 5 * 2**29
"""The most that one scene of a job may hold, which is 2.7 GB."""

_LENGTHENING = 1e-3
"""A link whose length in space grows by more than this share, when a member scales its heights, has no table."""


@dataclass(frozen=True)
class Plan:
    """The `ways` share out the `sources`. A plan is made once for a job, before any large array is built.

    If it `is_last_resort`, the hours that its scenes do not cover go to quadrature, however many they are.
    """

    sources: Sources
    ways: tuple[Way, ...]
    is_last_resort: bool = False

    def __str__(self) -> str:
        found = [way.describe(self.sources) for way in self.ways]
        return f"jaxplume computes {', and '.join(found)}."

    @cached_property
    def cost(self) -> Cost:
        """The cost of all ways together."""
        return total_cost([way.cost(self.sources) for way in self.ways])

    @property
    def receptor_bytes(self) -> float:
        """How many bytes a scene holds for each receptor."""
        return self.cost.numbers * (8 if is_double() else 4)

    @property
    def most_receptors(self) -> int:
        """How many receptors fit in one scene."""
        return max(int(_SCENE_BYTES / self.receptor_bytes), 1)

    def uses(self, kind: type[Way]) -> bool:
        """Whether any way is of this `kind`."""
        return any(isinstance(getattr(way, "way", way), kind) for way in self.ways)

    def for_emissions(self, emission: np.ndarray, receptors: Receptors) -> "Plan | None":
        """The plan for another `emission` from each source, or None if some way would differ."""
        sources = self.sources.replace(emission=emission)
        ways = [found for way in self.ways if (found := way.for_emissions(sources, receptors))]
        return Plan(sources, tuple(ways)) if len(ways) == len(self.ways) else None

    def scene(self, receptors: Receptors) -> Scene:
        """Build the scene for all or some of the plan's receptors. Under `jit`, a known one is still built at once."""
        sources = self.sources
        has_shortcuts = self.uses(ByDirection) or self.uses(Convolution)
        with nullcontext() if is_traced(sources, receptors) else computing_now():
            arrays = jnp if is_traced(sources.emission) else np
            emission = arrays.broadcast_to(sources.emission, len(sources))
            parts = [part for way in self.ways for part in way.parts(sources, receptors, as_floats(emission[None]))]
            scene = Scene(
                as_floats(emission),
                tuple(parts),
                {},
                groups=sources.groups,
                receptor_count=len(receptors),
                source_fields=tuple(sources.leaves()),
                for_aermod=isinstance(sources, MixedSources)
                or any(isinstance(way, PastObstacles | InCity | WithoutRise) for way in self.ways),
                means_only=self.uses(Convolution),
                plan=str(self),
                fallback=self._fallback(receptors) if has_shortcuts else None,
            )
            return jax.tree.map(jnp.asarray, scene)

    def _fallback(self, receptors: Receptors) -> Fallback:
        silent = self.sources.replace(emission=0.0)
        exact = Plan(silent, tuple(map(_without_shortcuts, self.ways)))
        tables_for = None if self.is_last_resort else partial(_last_resort, silent, receptors)
        return Fallback(cache(partial(exact.scene, receptors)), exact.cost.of_hours(1, len(receptors)), tables_for)


def _last_resort(sources: Sources, receptors: Receptors, scope: Scope, emission: Array) -> Iterator[Scene]:
    """Scenes for blocks of the `receptors`, or none if no table pays."""
    ways = plan_for(sources, receptors, scope.model, "fast", scope).ways
    plan = Plan(sources.replace(emission=emission), ways, is_last_resort=True)
    if plan.uses(ByDirection):
        size = even_size(len(receptors), max(plan.most_receptors // 2, 1))  # The first table stays in memory.
        for start in range(0, len(receptors), size):
            yield plan.scene(receptors[start : start + size])


def plan_for(sources: Sources, receptors: Receptors, model: Any, method: str, scope: Scope | None) -> Plan:
    """The plan that computes these sources by a `method`. Without a `scope`, it has no table and no convolution."""
    if method not in METHODS:
        raise ValueError(f"method is {method!r}; choose from {', '.join(METHODS)}.")
    rows = np.arange(len(sources))
    if isinstance(sources, Areas | MixedSources) and not model.takes_mixed_sources:
        raise ValueError("Only the model Aermod takes areas, or sources of several kinds together.")
    if isinstance(sources, Points):
        ways = _point_ways(sources, receptors, method, scope) if isinstance(model, Aermod) else [OneByOne(rows, method)]
        return Plan(sources, tuple(ways))
    if method == "fast" and has_traced_geometry(sources, receptors):
        warnings.warn(
            'Roads or receptors are traced, so the method "fast" takes as long as "exact". Call prepare() outside '
            'jit and pass the scene in. For derivatives by positions or heights, ask for "exact" or "briant".',
            stacklevel=3,
        )
        method = "exact"
    scope = scope if method == "fast" else None
    if scope and isinstance(scope.model, PlumeModel) and scope.model.sigma_z0:
        # The steps of a table or a map follow the sources' initial spread.
        sources = sources.replace(sigma_z0=scope.model.initial_spread(sources.sigma_z0))
    if isinstance(model, Aermod):
        return Plan(sources, tuple(_aermod_ways(sources, receptors, method, scope)))
    return Plan(sources, tuple(_road_ways(sources, receptors, rows, method, scope)))


def _road_ways(roads: Roads, receptors: Receptors, rows: np.ndarray, method: str, scope: Scope | None) -> list[Way]:
    """The quickest of quadrature, convolution and the table, for the links in some `rows`."""
    quadrature = Quadrature(rows, method if method in FORMULAS else "exact")
    if scope is None:
        return [quadrature]
    exact_hour = quadrature.cost(roads).of_hours(1, len(receptors))
    if _is_quicker(scope.hours * exact_hour, Cost(), scope, receptors):
        return [quadrature]
    network = Network(roads, receptors, rows)
    if share := short_share(network):
        quadrature = Quadrature(rows, "fast", share)
    work = quadrature.cost(roads).of_hours(scope.hours, len(receptors))
    growth = abs(scope.largest_factor("height") ** 2 - 1)
    steep = network.slope**2 * growth > 2 * _LENGTHENING
    with computing_now():
        if atlas := atlas_for(roads, receptors, scope, work):
            return [Convolution(rows, atlas)]
        if steep.all() or _is_quicker(work, Cost(), scope, receptors):
            return [quadrature]
        draft = Draft(Network(roads, receptors, rows[~steep]), scope, exact_hour)
        if _is_quicker(work, draft.expected_cost(), scope, receptors):
            return [quadrature]
        is_slow = exact_hour > _SLOW_HOUR * work_rate()
        table = ByDirection(rows[~steep], draft.design(), share if is_slow else 0.0)
    return [table, Quadrature(rows[steep])] if steep.any() else [table]


def _is_quicker(work: float, table: Cost, scope: Scope, receptors: Receptors) -> bool:
    """Whether so much `work` is done sooner than a `table` is."""
    setup = _TABLE_START * work_rate() + table.setup * len(receptors)
    return work < setup + table.of_hours(scope.hours, len(receptors))


def _point_ways(sources: Sources, receptors: Receptors, method: str, scope: Scope | None) -> Iterator[Way]:
    """AERMOD's stacks, volumes and areas."""
    kinds = row_kinds(sources)
    if kinds.point.any():
        yield OneByOne(np.flatnonzero(kinds.point), method)
    for rows in map(np.flatnonzero, (kinds.volume, kinds.area)):
        if len(rows):
            elements = Elements.of(sources, rows)
            hours = scope.hours if scope and method == "fast" else 0
            yield WithoutRise(rows, elements, hours, elements.cost(sources, rows, receptors, hours > 0))


def _aermod_ways(sources: Roads, receptors: Receptors, method: str, scope: Scope | None) -> Iterator[Way]:
    """All but links, then links with obstacles, and each city's open roads. What is traced may have any obstacle."""
    if method not in ("fast", "exact"):
        raise ValueError(f"The model aermod takes the methods fast and exact, and not {method!r}.")
    features = features_of(sources, receptors)
    yield from _point_ways(sources, receptors, method, scope)
    for rows in _alike(features.kind, features.obstructed):
        yield PastObstacles(rows, features.barriers[rows[0]], features.terrain[rows[0]], scope.hours if scope else 0)
    for rows in _alike(features.city, ~features.obstructed & row_kinds(sources).link):
        city = tuple(features.city[rows[0]].tolist())
        for_city = scope and scope.with_models(methodcaller("for_roads", *city))
        for way in _road_ways(sources, receptors, rows, method, for_city):
            yield InCity(way.rows, way, city)


def _alike(kinds: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """The rows of each kind `among` some sources."""
    return [np.flatnonzero(among & (kinds == kind).all(axis=1)) for kind in np.unique(kinds[among], axis=0)]


def _without_shortcuts(way: Way) -> Way:
    if isinstance(way, InCity):
        return InCity(way.rows, _without_shortcuts(way.way), way.city)
    if isinstance(way, ByDirection) and way.short_share:
        return Quadrature(way.rows, "fast", way.short_share)
    return Quadrature(way.rows) if isinstance(way, ByDirection | Convolution) else way
