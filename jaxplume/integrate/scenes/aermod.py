"""Scenes for AERMOD's roads. Stacks, the open roads of each city, and links with obstacles each go their own way."""

import math
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.geometry import Network
from jaxplume.integrate.matrices.prototypes import Trial
from jaxplume.integrate.obstacles import Obstacles, hour_seconds, short_pairs
from jaxplume.integrate.part import Factors, Part, Tables, tables_of
from jaxplume.integrate.scenes.plan import ScenePlan
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.physics.aermod.road_air import road_air
from jaxplume.physics.site import OBSTACLES, Receptors, Roads, RoadsAndStacks
from jaxplume.runtime.devices import accelerator_space
from jaxplume.runtime.loops import zeros
from jaxplume.runtime.pytree import Numbers, as_floats
from jaxplume.runtime.steps import step
from jaxplume.runtime.tracing import computing_now, is_traced

_TABLE_HOUR = 5e-5
"""Rough seconds on two CPU cores. A link with barriers has five tables, one for each of `Shelter.plumes`."""


class Subset(Part):
    """A `scene` of the sources in some `rows`, whose results go to these `places`. Roads have a `city`."""

    scene: Scene
    rows: Numbers
    places: Numbers
    city: tuple[Numbers, Numbers] | None

    def with_emissions(self, emission: Array) -> Self:
        return self.replace(scene=self.scene.with_emissions(emission[self.rows]))

    def scaled(self, factors: Factors) -> Self:
        return self.replace(scene=self.scene.scaled(factors))

    def prefers_python(self, model: Any) -> bool:
        return self.scene.prefers_python(model)

    def no_sums(self, rows: int, count: int) -> Any:
        return [part.no_sums(len(self.places), count) for part in self.scene.parts]

    def add(self, total: Any, model: Any, air: Any, tables: Tables, mix: Array | None) -> Any:
        if self.city is not None:
            model, air = as_floats(model.for_roads()), _road_air(air, *self.city)
        parts = self.scene.parts
        tables = tables_of(model, air, self.scene.releases, parts)
        if mix is not None:
            return [part.add(own, model, air, tables, mix) for part, own in zip(parts, total, strict=True)]
        found = zeros((len(self.places), total.shape[1]))
        for part in parts:
            found = part.add(found, model, air, tables, None)
        return _added(total, self.places, found)

    def add_sums(self, total: Array, sums: Any) -> Array:
        found = zeros((len(self.places), total.shape[1]))
        for part, own in zip(self.scene.parts, sums, strict=True):
            found = part.add_sums(found, own)
        return _added(total, self.places, found)


_road_air = step(road_air)


@partial(step, donated=True)
def _added(total: Array, places: Array, values: Array) -> Array:
    return total.at[places].add(values, unique_indices=True)


class AermodPlan(ScenePlan):
    """A `ScenePlan` of several others. What is traced may have any obstacle whose field is there."""

    def __init__(
        self, sources: Roads, receptors: Receptors, method: str, hours: int, trial: Trial, summed: bool
    ) -> None:
        if method not in ("fast", "exact"):
            raise ValueError(f"The model aermod takes the methods fast and exact, and not {method!r}.")
        self._sources, self._receptors, self._network = sources, receptors, Network(sources, receptors)
        stack, (barriers, cuttings, terrain) = _has(sources, "is_stack"), _features(sources, receptors)
        if np.any(terrain & (barriers | cuttings)) and not is_traced(sources.elevation, receptors.elevation):
            raise ValueError("Barriers and cuttings need flat ground, and these links have terrain.")
        city = sources.urban_population, sources.urban_roughness
        special = (barriers | cuttings | terrain | is_traced(city)) & ~stack
        kinds = np.array([barriers, terrain & ~barriers, self._network.sloping & ~barriers]).T
        self._special = list[tuple[np.ndarray, bool, bool, np.ndarray]]()
        for own in np.unique(kinds[special], axis=0):
            rows = np.flatnonzero(special & (kinds == own).all(axis=1))
            short = short_pairs(self._network, rows, hours * (method == "fast"))
            self._special.append((rows, bool(own[0]), bool(own[1]), short))
        self._plans: list[tuple[np.ndarray, Any, Any, ScenePlan]] = []
        if isinstance(sources, RoadsAndStacks) and len(rows := np.flatnonzero(stack)):
            points = sources[rows].as_points()
            self._plans.append((rows, points, None, ScenePlan(points, receptors, method, hours, None)))
        if (open_ := ~special & ~stack).any():
            cities = np.array(
                [
                    np.broadcast_to(usual if own is None else own, len(sources))
                    for own, usual in zip(city, (0.0, 1.0), strict=True)
                ]
            ).T
            for own in np.unique(cities[open_], axis=0):
                rows, model = np.flatnonzero(open_ & (cities == own).all(axis=1)), trial.model.for_roads(*own.tolist())  # type: ignore[attr-defined]
                roads = sources[rows].replace(**dict.fromkeys(OBSTACLES))
                plan = ScenePlan(roads, receptors, method, hours, trial._replace(model=model), summed)
                self._plans.append((rows, roads, tuple(own.tolist()), plan))
        self.size = 20 * len(receptors) * int(special.sum()) + sum(plan.size for *_, plan in self._plans)

    def hour_seconds(self, traced: bool = False, matrix_share: float = 1.0) -> float:
        special = sum(hour_seconds(short) for *_, short in self._special)
        return special + sum(plan.hour_seconds(traced) for *_, plan in self._plans)

    def build(self, final_emissions: bool = False, space: int | None = None) -> Scene:
        sources, count, parts = self._sources, len(self._receptors), list[Part]()
        with nullcontext() if is_traced(sources, self._receptors) else computing_now():
            emission = as_floats(
                (jnp if is_traced(sources.emission) else np).broadcast_to(sources.emission, len(sources))
            )
            for rows, own, city, plan in self._plans:
                places = np.arange(count)[:, None] * len(sources.groups) + [
                    sources.groups.index(name) for name in own.groups
                ]
                scene = plan.build(final_emissions, space)
                parts.append(Subset(scene, rows.astype(np.int32), places.ravel().astype(np.int32), as_floats(city)))
            for rows, barriers, terrain, short in self._special:
                parts.append(
                    Obstacles.of(self._network, rows, emission, barriers, terrain, short).within(
                        space or accelerator_space() or 0
                    )
                )
            scene = Scene(
                *(emission, tuple(parts), None, None),
                groups=sources.groups,
                receptor_count=count,
                source_fields=tuple(sources.leaves()),
                roughest=min((part.scene.roughest for part in parts if isinstance(part, Subset)), default=math.inf),
                for_aermod=True,
            )
            return jax.tree.map(jnp.asarray, scene)


def table_seconds(roads: Roads, receptors: Receptors) -> float:
    """Roughly what the links' own tables take for one hour on two CPU cores, however few receptors they serve."""
    barriers, cuttings, terrain = _features(roads, receptors)
    return _TABLE_HOUR * float(np.where(barriers, 5, cuttings | terrain).sum())


def _features(roads: Roads, receptors: Receptors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which links have barriers, which a cutting, and which terrain."""
    barriers = _has(roads, "barrier_height") | _has(roads, "barrier2_height")
    return barriers, _has(roads, "cutting_depth"), on_terrain(roads, receptors) & ~_has(roads, "is_stack")


def _has(roads: Roads, name: str) -> np.ndarray:
    own = getattr(roads, name, None)
    return np.broadcast_to(own is not None and (is_traced(own) or np.asarray(own) > 0), len(roads))


def on_terrain(roads: Roads, receptors: Receptors) -> np.ndarray:
    """Whether some receptor's ground is not level with each link's base."""
    if roads.elevation is None or receptors.elevation is None:
        return np.zeros(len(roads), bool)
    if is_traced(roads.elevation, receptors.elevation, roads.flat):
        return np.ones(len(roads), bool)
    base, ground = np.asarray(roads.elevation), np.asarray(receptors.elevation)
    level = ((base == ground.min()) & (base == ground.max())) | (roads.flat is not None and np.asarray(roads.flat) > 0)
    return np.broadcast_to(~level, len(roads))
