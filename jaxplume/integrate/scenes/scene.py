"""Sources and receptors made ready for any weather and any constants."""

import math
import warnings
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.matrices.modes import alike_first
from jaxplume.integrate.part import Factors, Part, scaled_releases, tables_of
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import Model, PlumeModel, air_of
from jaxplume.physics.site import EXITS
from jaxplume.physics.weather import Weather
from jaxplume.runtime.loops import fold, hours_in_block, joined, zeros
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static
from jaxplume.runtime.steps import driven, step
from jaxplume.runtime.tracing import computing_now, is_traced

_MICROGRAMS = 1e6


class Scene(Pytree):
    """What `prepare` gives: a pytree of arrays on the device. Pass it to `jit` as an argument.

    Its methods are pure functions, for `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Attributes:
        emission: The emission of each source [g/m/s for links, g/s for points].
        groups: The names along the last axis of results.
    """

    emission: Array
    parts: tuple[Part, ...]
    releases: Release | None
    sorting_distance: Array | None
    groups: tuple[str, ...] = static()
    receptor_count: int = static()
    source_fields: tuple[str, ...] = static()
    roughest: float = static()
    for_aermod: bool = static(default=False)

    def concentration(self, model: Model, met: Weather) -> Array:
        """Concentrations [micrograms/m3] with the axes (time, receptor, group).

        Calm and missing periods are NaN, and add nothing to a gradient.
        """
        return _hourly(self, *self._checked(model, met))

    def mean(self, model: Model, met: Weather, factors: Numbers = None) -> Array:
        """The mean [micrograms/m3] over the usable periods, with the axes (receptor, group).

        It is far quicker than the mean of `concentration`, and so is its gradient.

        Args:
            factors: A factor on all emissions for each period. Several rows of them add a first axis to the result.
        """
        factors = as_floats(np.ones(len(met)) if factors is None else jnp.asarray(factors))
        if factors.ndim not in (1, 2) or factors.shape[-1] != len(met):
            raise ValueError(f"factors has the shape {factors.shape}. Give one for each of the {len(met)} periods.")
        return _mean(self, *self._checked(model, met), factors)

    def footprint(self, model: Model, met: Weather, weights: Numbers, factors: Numbers = None) -> Array:
        """Each source's part of the sum of `weights` times `mean`, such as of the exposure of a population.

        Args:
            weights: A weight for each receptor, or an array that broadcasts to the shape of the mean.
            factors: Factors on the emissions, as for `mean`.
        """
        weights = jnp.asarray(weights, float)
        if weights.ndim == 1 and len(weights) != self.receptor_count:
            raise ValueError(
                f"There are {len(weights)} weights. Give one for each of the {self.receptor_count} receptors."
            )
        return _footprint(self, *self._checked(model, met), weights[:, None] if weights.ndim == 1 else weights, factors)

    def with_emissions(self, emission: Numbers) -> Self:
        """The scene with another emission from each source. Roads are spread again, at a part of the cost of `prepare`.

        For a factor on a whole group, multiply the result instead.
        """
        emission = jnp.asarray(emission, float)
        if emission.shape not in ((), self.emission.shape):
            raise ValueError(
                f"emission has the shape {emission.shape}. Give one for each of the {len(self.emission)} sources."
            )
        emission = jnp.broadcast_to(emission, self.emission.shape)
        return self.replace(emission=emission, parts=tuple(part.with_emissions(emission) for part in self.parts))

    def scaled(self, factors: Factors) -> Self:
        """With other heights or exits, within the `stretch` for which it was planned."""
        releases = scaled_releases(self.releases, factors)
        return self.replace(parts=tuple(part.scaled(factors) for part in self.parts), releases=releases)

    def prefers_python(self, model: Model) -> bool:
        """Whether it is far quicker with known values than with traced ones. It then has threads of its own."""
        return any(part.prefers_python(model) for part in self.parts)

    def _checked(self, model: Model, met: Weather) -> tuple[Model, Weather]:
        require_suited(model, "x1" in self.source_fields, self.for_aermod)
        for name in model.needs(met):
            if name not in (*self.source_fields, *met.leaves(), *EXITS * ("x1" in self.source_fields)):
                raise ValueError(f"{type(model).__name__} needs {name}, which is None.")
        if self.roughest < math.inf and not is_traced(met):
            with computing_now():
                rougher = np.any(model.usable(met) & (met.roughness > self.roughest))
            if rougher:
                fault = "This weather has rougher ground than the scene was prepared for, so values may be off."
                warnings.warn(f"{fault} Give prepare() this weather too, or none.", stacklevel=3)
        return as_floats((model, met.replace(stamps=None)))


@driven
def _hourly(scene: Scene, model: Model, met: Weather) -> Array:
    def block(air: Any) -> Array:
        air = jax.device_put(air)
        total, tables = (
            zeros((scene.receptor_count * len(scene.groups), size)),
            tables_of(model, air, scene.releases, scene.parts),
        )
        for part in scene.parts:
            total = part.add(total, model, air, tables, None)
        return total

    size = hours_in_block(len(met))
    air, good, order, _ = _blocks(model, met, None, scene.sorting_distance, size)
    return _labelled(joined(block, air, axis=1), good, order, len(scene.groups))


@driven
def _mean(scene: Scene, model: Model, met: Weather, factors: Array) -> Array:
    def add_block(sums: list[Array], block: tuple[Any, Array]) -> list[Array]:
        air, mix = jax.device_put(block)
        tables = tables_of(model, air, scene.releases, scene.parts)
        return [part.add(own, model, air, tables, mix) for part, own in zip(scene.parts, sums, strict=True)]

    air, good, _, mix = _blocks(model, met, factors, scene.sorting_distance, hours_in_block(len(met)))
    shape = scene.receptor_count * len(scene.groups), mix.shape[-1]
    total, sums = zeros(shape), fold(add_block, [part.no_sums(*shape) for part in scene.parts], (air, mix))
    for part, own in zip(scene.parts, sums, strict=True):
        total = part.add_sums(total, own)
    return labelled_sums(total, good, factors, len(scene.groups))


@jax.jit
def _footprint(scene: Scene, model: Model, met: Weather, weights: Array, factors: Numbers) -> Array:
    """The sum is linear in the emissions, so a source's part is its emission times the derivative by it."""
    slopes = jax.grad(lambda emission: jnp.sum(weights * scene.with_emissions(emission).mean(model, met, factors)))
    return scene.emission * slopes(scene.emission)


@partial(step, static="size")
def _blocks(model: Model, met: Weather, factors: Array | None, distance: Array | None, size: int) -> tuple[Any, ...]:
    """The air with the axes (block, hour), whether each period is usable, their order, and the mix for a mean."""
    (air, good), count = air_of(model, met), len(met)
    order = jnp.arange(count) if distance is None or count <= size else alike_first(model, met, distance)
    padded = jnp.pad(order, (0, -count % size), mode="edge").reshape(-1, size)
    air, real = jax.tree.map(lambda leaf: leaf[padded], air), jnp.arange(padded.size).reshape(padded.shape) < count
    if factors is None:
        return air, good, order, None
    mix = jnp.where((real & good[padded])[..., None], jnp.atleast_2d(factors).T[padded], 0.0)
    return air, good, order, mix / jnp.maximum(good.sum(), 1)


@partial(step, static="groups")
def _labelled(total: Array, good: Array, order: Array, groups: int) -> Array:
    values = total.T[jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))]
    return jnp.where(good[:, None], _clipped(values), jnp.nan).reshape(len(good), -1, groups)


@partial(step, static="groups")
def labelled_sums(total: Array, good: Array, factors: Array, groups: int) -> Array:
    """From a part's total to what `mean` gives."""
    return jnp.where(good.any(), _clipped(total.T), jnp.nan).reshape(*factors.shape[:-1], -1, groups)


def _clipped(values: Array) -> Array:
    """In micrograms. A truncated series can dip just below zero beside a plume. It keeps its derivative there."""
    return _MICROGRAMS * (values - jax.lax.stop_gradient(jnp.minimum(values, 0.0)))


def require_suited(model: Model, roads: bool, for_aermod: bool) -> None:
    """Families of spreads take roads, and `Aermod` takes those of a scene that was prepared for it."""
    if roads and isinstance(model, Aermod) != for_aermod:
        raise ValueError("Aermod and the other models need scenes of their own. Give prepare() this model.")
    if roads and not isinstance(model, PlumeModel | Aermod):
        raise ValueError(f"{type(model).__name__} takes point sources, not roads.")
