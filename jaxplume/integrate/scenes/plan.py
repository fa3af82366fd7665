"""Which way computes which sources."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.closed_form import FORMULAS
from jaxplume.integrate.geometry import has_traced_geometry
from jaxplume.integrate.part import Cost, Part, total_cost
from jaxplume.integrate.scenes.choice import ways_for
from jaxplume.integrate.scenes.fallback import Fallback
from jaxplume.integrate.scenes.passive_ways import PassiveByDirection, WithoutRise
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.integrate.scenes.ways import (
    ByDirection,
    Convolution,
    InCity,
    PastObstacles,
    Way,
)
from jaxplume.integrate.scope import Scope
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.site import Areas, MixedSources, Receptors, Roads, Sources
from jaxplume.runtime.devices import is_double
from jaxplume.runtime.loops import even_size
from jaxplume.runtime.pytree import as_floats
from jaxplume.runtime.tracing import computing_now, is_traced

METHODS = ("fast", "exact", *FORMULAS)

_SCENE_BYTES = 5 * 2**29
"""The most that one scene of a job may hold, which is 2.7 GB."""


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
        checked = [way for way in self.ways if way.without_shortcuts() is not way]
        with nullcontext() if is_traced(sources, receptors) else computing_now():
            arrays = jnp if is_traced(sources.emission) else np
            emission = arrays.broadcast_to(sources.emission, len(sources))

            def parts_of(ways: Iterable[Way]) -> list[Part]:
                return [part for way in ways for part in way.parts(sources, receptors, as_floats(emission[None]))]

            parts = parts_of(checked)
            scene = Scene(
                as_floats(emission),
                (*parts, *parts_of(way for way in self.ways if way.without_shortcuts() is way)),
                {},
                groups=sources.groups,
                receptor_count=len(receptors),
                source_fields=tuple(sources.leaves()),
                for_aermod=isinstance(sources, MixedSources)
                or any(isinstance(way, PastObstacles | InCity | WithoutRise | PassiveByDirection) for way in self.ways),
                means_only=self.uses(Convolution),
                plan=str(self),
                checked_parts=len(parts),
                fallback=self._fallback(checked, receptors) if checked else None,
            )
            return jax.tree.map(jnp.asarray, scene)

    def _fallback(self, checked: list[Way], receptors: Receptors) -> Fallback:
        silent = self.sources.replace(emission=0.0)
        exact = Plan(silent, tuple(way.without_shortcuts() for way in checked))
        among = np.isin(np.arange(len(silent)), np.concatenate([way.rows for way in checked]))
        tables_for = None if self.is_last_resort else partial(_last_resort, silent, among, receptors)
        return Fallback(cache(partial(exact.scene, receptors)), exact.cost.of_hours(1, len(receptors)), tables_for)


def _last_resort(
    sources: Sources, among: np.ndarray, receptors: Receptors, scope: Scope, emission: Array
) -> Iterator[Scene]:
    """Scenes of the sources that are `among` some, for blocks of the `receptors`, or none if no table pays."""
    ways = tuple(ways_for(sources, among, receptors, scope.model, "fast", scope))
    plan = Plan(sources.replace(emission=emission), ways, is_last_resort=True)
    if plan.uses(ByDirection):
        size = even_size(len(receptors), max(plan.most_receptors // 2, 1))  # The first table stays in memory.
        for start in range(0, len(receptors), size):
            yield plan.scene(receptors[start : start + size])


def plan_for(sources: Sources, receptors: Receptors, model: Any, method: str, scope: Scope | None) -> Plan:
    """The plan that computes these sources by a `method`. Without a `scope`, it has no table and no convolution."""
    if method not in METHODS:
        raise ValueError(f"method is {method!r}; choose from {', '.join(METHODS)}.")
    if isinstance(sources, Areas | MixedSources) and not model.takes_mixed_sources:
        raise ValueError("Only the model Aermod takes areas, or sources of several kinds together.")
    if method == "fast" and isinstance(sources, Roads) and has_traced_geometry(sources, receptors):
        warnings.warn(
            'Roads or receptors are traced, so the method "fast" takes as long as "exact". Call prepare() outside '
            'jit and pass the scene in. For derivatives by positions or heights, ask for "exact" or "briant".',
            stacklevel=3,
        )
        method = "exact"
    scope = scope if method == "fast" else None
    if scope and isinstance(sources, Roads) and isinstance(scope.model, PlumeModel) and scope.model.sigma_z0:
        # The steps of a table or a map follow the sources' initial spread.
        sources = sources.replace(sigma_z0=scope.model.initial_spread(sources.sigma_z0))
    return Plan(sources, tuple(ways_for(sources, np.ones(len(sources), bool), receptors, model, method, scope)))
