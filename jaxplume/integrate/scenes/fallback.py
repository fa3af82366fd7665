"""The hours that a scene does not cover."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.scenes.scene import Scene
from jaxplume.integrate.scope import Scope, Variant, hours_of
from jaxplume.physics.model import Model
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import work_rate
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.tracing import is_traced

_PATIENCE = 30.0
"""Hours that would keep quadrature busy for more seconds than this get a table of their own."""

_EXACT_HOURS = 16
"""So many hours go to quadrature at once."""


@dataclass(frozen=True, eq=False)
class Fallback:
    """It computes the hours that a scene does not cover, by quadrature or by a table of their own.

    Attributes:
        exact: It gives the same scene by quadrature, with no emissions.
        hour_work: The work of one hour in that scene.
        tables_for: Given a scope and emissions, it gives new scenes for blocks of the receptors, or none.
    """

    exact: Callable[[], Scene]
    hour_work: float
    tables_for: Callable[[Scope, Array], Iterator[Scene]] | None

    def __call__(
        self, values: Array, scene: Scene, model: Model, met: Weather, weights: Array | None, left: np.ndarray
    ) -> Array:
        """The `values` of `Scene.attempted`, with the hours that are `left` put in or added."""
        blocks = []
        shares = None if weights is None else weights[:, left]
        for table in self._own_tables(scene, model, met, left):
            blocks.append(table.scaled(scene.factors).completed(model, _some_hours(met, left), shares))
            del table  # The next one needs its memory.
        if blocks:
            found = jnp.concatenate(blocks, axis=1)
            return values.at[left].set(found) if weights is None else values + found
        exact = self.exact().emitting(scene.emission).scaled(scene.factors)
        size = _EXACT_HOURS if len(left) > 4 * _EXACT_HOURS else 1
        for hours in np.split(left, range(size, len(left), size)):
            padded = np.resize(hours, size)
            found = exact.attempted(model, _some_hours(met, padded), None)[0]
            values = _with_hours(values, found, padded, len(hours), weights)
        return values

    def _own_tables(self, scene: Scene, model: Model, met: Weather, left: np.ndarray) -> Iterable[Scene]:
        """Scenes that are designed for just the hours that are `left`, or none if quadrature should take those."""
        is_brief = len(left) * self.hour_work < _PATIENCE * work_rate()
        if is_brief or self.tables_for is None or scene.emission.ndim > 1:
            return ()
        # Under a derivative outside jit, this gives the values alone.
        known = jax.lax.stop_gradient(Variant(model, met, scene.factors))
        if is_traced(known):
            return ()
        variant = known._replace(met=hours_of(known.met, left))
        return self.tables_for(Scope([variant], len(left), slopes=is_traced(met)), scene.emission)


@jax.jit
def _some_hours(met: Weather, hours: Array) -> Weather:
    return row_of(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, len(met)), met), hours)


@jax.jit
def _with_hours(values: Array, found: Array, hours: Array, count: int, weights: Array | None) -> Array:
    """The `values` with those `found` for some `hours` put in or added. Hours past the first `count` are padding."""
    real = jnp.arange(len(hours)) < count
    if weights is None:
        return values.at[jnp.where(real, hours, len(values))].set(found, mode="drop")
    return values + jnp.tensordot(weights[:, hours] * real, found, 1, precision="highest")
