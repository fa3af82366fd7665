"""The hours that a scene does not cover."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.scenes.scene import Scene
from jaxplume.integrate.scope import Scope, Variant, hours_of
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import work_rate
from jaxplume.runtime.loops import even_size, row_of
from jaxplume.runtime.tracing import is_traced

if TYPE_CHECKING:
    from jaxplume.integrate.scenes.plan import Plan

_PATIENCE = 30.0
"""Hours that would keep quadrature busy for more seconds than this get a table of their own."""

_EXACT_HOURS = 16
"""So many hours go to quadrature at once."""


@dataclass(frozen=True, eq=False)
class Fallback:
    """For a scene that was built by this `plan`, at these `receptors`."""

    plan: "Plan"
    receptors: Receptors

    def added(self, values: Array, scene: Scene, model: Model, met: Weather, weights: Any, left: np.ndarray) -> Array:
        """The `values` of `Scene.attempted`, with the hours that are `left` put in or added."""
        if plan := self._own_plan(scene, model, met, left):
            return self._by_plan(plan, values, scene, model, met, weights, left)
        exact = self._exact.emitting(scene.emission).scaled(scene.factors)
        size = _EXACT_HOURS if len(left) > 4 * _EXACT_HOURS else 1
        for hours in np.split(left, range(size, len(left), size)):
            padded = np.resize(hours, size)
            found = exact.attempted(model, _some_hours(met, padded), None)[0]
            values = _with_hours(values, found, padded, len(hours), weights)
        return values

    @cached_property
    def _exact(self) -> Scene:
        return self.plan.exact().scene(self.receptors)

    def _own_plan(self, scene: Scene, model: Model, met: Weather, left: np.ndarray) -> "Plan | None":
        """One that is designed for just those hours, if it pays."""
        work = self.plan.exact().cost.of_hours(len(left), len(self.receptors))
        if self.plan.is_last_resort or work < _PATIENCE * work_rate() or scene.emission.ndim > 1:
            return None
        # Under a derivative outside jit, this gives the values alone.
        known = jax.lax.stop_gradient(Variant(model, met, scene.factors))
        if is_traced(known):
            return None
        variant = known._replace(met=hours_of(known.met, left))
        return self.plan.made_again(self.receptors, Scope([variant], len(left), slopes=is_traced(met)))

    def _by_plan(
        self, plan: "Plan", values: Array, scene: Scene, model: Model, met: Weather, weights: Any, left: np.ndarray
    ) -> Array:
        plan = replace(plan, sources=plan.sources.replace(emission=scene.emission))
        given = model, _some_hours(met, left), None if weights is None else weights[:, left]
        count = len(self.receptors)
        size = even_size(count, max(plan.most_receptors // 2, 1))  # The first table stays in memory.
        blocks = (self.receptors[start : start + size] for start in range(0, count, size))
        found = [plan.scene(block).scaled(scene.factors).completed(*given) for block in blocks]
        whole = jnp.concatenate(found, axis=1)
        return values.at[left].set(whole) if weights is None else values + whole


@jax.jit
def _some_hours(met: Weather, hours: Array) -> Weather:
    return row_of(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, len(met)), met), hours)


@jax.jit
def _with_hours(values: Array, found: Array, hours: Array, count: int, weights: Array | None) -> Array:
    """Only the first `count` of the `hours` are real."""
    real = jnp.arange(len(hours)) < count
    if weights is None:
        return values.at[jnp.where(real, hours, len(values))].set(found, mode="drop")
    return values + jnp.tensordot(weights[:, hours] * real, found, 1, precision="highest")
