"""Sources and receptors made ready for any weather and any constants."""

from collections.abc import Callable
from functools import partial, reduce
from operator import and_
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxplume.integrate.part import Factors, Part
from jaxplume.physics.aermod.model import Aermod
from jaxplume.physics.model import Model, air_of, require_arguments
from jaxplume.physics.site import EXITS
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Floats, Pytree, as_floats, static
from jaxplume.runtime.tracing import is_traced

_MICROGRAMS = 1e6
"""The micrograms in a gram."""


class Scene(Pytree):
    """What `prepare` gives: a pytree of arrays on the device. Pass it to `jit` as an argument.

    Its methods are pure functions, for `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. It is linear in its emissions.
    Printing it says which way computes which sources.

    Attributes:
        emission: The emission of each source [g/m/s for links, g/s for points, g/m2/s for areas].
        groups: The names along the last axis of results.
    """

    emission: Array
    parts: tuple[Part, ...]
    factors: Factors
    groups: tuple[str, ...] = static()
    receptor_count: int = static()
    source_fields: tuple[str, ...] = static()
    for_aermod: bool = static()
    means_only: bool = static()
    plan: str = static()
    checked_parts: int = static()
    fallback: Callable[..., Array] | None = static()

    def __str__(self) -> str:
        return self.plan

    def concentration(self, model: Model, met: Weather) -> Array:
        """Concentrations [micrograms/m3] with the axes (time, receptor, group).

        Calm and missing periods are NaN, and add nothing to a gradient. `covers` says what else may be NaN.
        """
        return self.completed(*self._checked(model, met), None)

    def mean(self, model: Model, met: Weather, factors: ArrayLike | None = None) -> Array:
        """The mean [micrograms/m3] over the usable periods, with the axes (receptor, group).

        It is far quicker than the mean of `concentration`, and so is its gradient.

        Args:
            factors: A factor on all emissions for each period. Several rows of them add a first axis to the result.
        """
        model, met = self._checked(model, met)
        factors = as_floats(np.ones(len(met)) if factors is None else jnp.asarray(factors))
        if factors.ndim not in (1, 2) or factors.shape[-1] != len(met):
            raise ValueError(f"factors has the shape {factors.shape}. Give one for each of the {len(met)} periods.")
        sums = self.completed(model, met, _mean_weights(model, met, factors))
        return sums if factors.ndim == 2 else sums[0]

    def covers(self, model: Model, met: Weather) -> Array:
        """Whether the scene's table holds each period's plume within its tolerance. Calms and gaps count as covered.

        With known values, the other periods go to the method "exact" or to a table of their own, which takes far
        longer. Under `jit` or `vmap` they are NaN, and so is a mean of them. To cover them, give `prepare` such a model
        and such weather.
        """
        return _covered(self, *self._checked(model, met))

    def matrix(self, model: Model, met: Weather, factors: ArrayLike | None = None) -> Array:
        """The mean from a unit emission of each source, with the axes (receptor, source).

        So `matrix @ emission` is the mean from all groups [micrograms/m3].

        Args:
            factors: A factor on all emissions for each period.
        """
        each_pair = jnp.ones((self.receptor_count, len(self.emission)))
        return self._slopes(each_pair, model, met, 1.0, factors)

    def footprint(self, model: Model, met: Weather, weights: ArrayLike, factors: ArrayLike | None = None) -> Array:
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
        weights = weights[:, None] if weights.ndim == 1 else weights
        return self.emission * self._slopes(self.emission, model, met, weights, factors)

    def with_emissions(self, emission: ArrayLike) -> Self:
        """The scene with another emission from each source. A table is built again, for most of `prepare`'s cost.

        For a factor on a whole group, multiply the result instead.
        """
        emission = jnp.asarray(emission, float)
        if emission.shape not in ((), self.emission.shape):
            raise ValueError(
                f"emission has the shape {emission.shape}. Give one for each of the {len(self.emission)} sources."
            )
        return self.emitting(jnp.broadcast_to(emission, self.emission.shape))

    def scaled(self, factors: Factors) -> Self:
        """The scene with its heights or exits times some `factors`."""
        return self.replace(parts=tuple(part.scaled(factors) for part in self.parts), factors=factors)

    def fixed(self) -> Self:
        """A smaller scene, whose emissions cannot be changed."""
        return self.replace(parts=tuple(part.fixed() for part in self.parts))

    def attempted(self, model: Model, met: Weather, weights: Array | None) -> tuple[Array, Array]:
        """Each hour, or the sums with `weights` of the axes (sum, hour), and whether each hour is covered.

        The values have the axes (hour or sum, receptor, group). Those that take an uncovered hour may be wrong.
        """
        air, good, total = _begun(model, met, weights, self.receptor_count * len(self.groups))
        trusted = []
        for part in self.parts:
            total, covered = part.add(total, model, air, weights)
            trusted.append(covered)
        return _finished(total, good, trusted, weights is None, len(self.groups))

    def completed(self, model: Model, met: Weather, weights: Array | None) -> Array:
        """The values of `attempted`. If it is known which hours are not covered, the fallback computes those.

        It stands in for the first `checked_parts` alone, since the others cover all hours.
        """
        if 0 < self.checked_parts < len(self.parts):
            checked = self.replace(parts=self.parts[: self.checked_parts])
            others = self.replace(parts=self.parts[self.checked_parts :])
            return checked.completed(model, met, weights) + others.attempted(model, met, weights)[0]
        values, covered = self.attempted(model, met, weights)
        if self.fallback is None:
            return values
        if is_traced(covered):
            # A product puts the NaN into derivatives too, where a choice would give them as 0.
            known = covered if weights is None else jnp.all(covered | (weights == 0), axis=1)
            return values * jnp.where(known, 1.0, jnp.nan)[:, None, None]
        on_host = jax.device_get(covered)
        if on_host.all():
            return values
        if weights is not None:
            values, on_host = self._covered_sums(model, met, weights, on_host)
        return self.fallback(values, self, model, met, weights, np.flatnonzero(~on_host))

    def _covered_sums(
        self, model: Model, met: Weather, weights: Array, covered: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """The sums of the `covered` hours alone, and which hours they hold. If they fail their check, that is none."""
        idle = ~np.asarray(jnp.any(weights != 0, axis=0))
        if (covered & ~idle).any():
            values, again = self.attempted(model, met, weights * covered)
            if np.all(jax.device_get(again) | ~covered | idle):
                return values, covered | idle
        return jnp.zeros((len(weights), self.receptor_count, len(self.groups))), idle

    def emitting(self, emission: Array) -> Self:
        """`with_emissions` with no check. The `emission` may have the axes (receptor, source)."""
        parts = tuple(part.with_emissions(jnp.atleast_2d(emission)) for part in self.parts)
        return self.replace(emission=emission, parts=parts)

    def _slopes(self, emission: Array, model: Model, met: Weather, weights: Floats, factors: ArrayLike | None) -> Array:
        """The derivatives of `_weighted_sum` by the `emission`. It is linear, so they are the same for any."""
        others = *self._checked(model, met), weights, factors
        slopes = _slopes(self, emission, *others)
        if is_traced(slopes) or np.isfinite(slopes).all():
            return slopes
        return jax.grad(self._weighted_sum)(emission, *others)  # Outside jit, the fallback can take some hours.

    def _weighted_sum(
        self, emission: Array, model: Model, met: Weather, weights: Floats, factors: ArrayLike | None
    ) -> Array:
        return jnp.sum(weights * self.emitting(emission).mean(model, met, factors))

    def _checked(self, model: Model, met: Weather) -> tuple[Model, Weather]:
        require_arguments(model=model, met=met)
        given = [*self.source_fields, *met.leaves()]
        if "x1" in self.source_fields:
            require_roads_taken(model)
        if ("x1" in self.source_fields or self.for_aermod) and isinstance(model, Aermod) != self.for_aermod:
            raise ValueError("Aermod and the other models need scenes of their own. Give prepare() this model.")
        if self.for_aermod or "sigma_y0" in self.source_fields:
            given += EXITS  # Only a stack needs one.
        for name in model.needs(met):
            if name not in given:
                raise ValueError(f"{type(model).__name__} needs {name}, which is None.")
        return as_floats((model, met.replace(stamps=None)))


@jax.jit
def _mean_weights(model: Model, met: Weather, factors: Array) -> Array:
    good = air_of(model, met)[1]
    return jnp.where(good, jnp.atleast_2d(factors), 0.0) / good.sum()


@partial(jax.jit, static_argnames="rows")
def _begun(model: Model, met: Weather, weights: Array | None, rows: int) -> tuple[Any, Array, Array]:
    """The air, whether each hour is usable, and a total of zeros."""
    return *air_of(model, met), jnp.zeros((len(met if weights is None else weights), rows))


@partial(jax.jit, static_argnames=("hourly", "groups"), donate_argnames="total")
def _finished(total: Array, good: Array, trusted: list[Any], hourly: bool, groups: int) -> tuple[Array, Array]:
    values = _MICROGRAMS * total.reshape(len(total), -1, groups)
    covered = reduce(and_, trusted, True) | ~good
    return jnp.where(good[:, None, None], values, jnp.nan) if hourly else values, covered


@jax.jit
def _slopes(scene: Scene, emission: Array, *others: Any) -> Array:
    return jax.grad(scene._weighted_sum)(emission, *others)


@jax.jit
def _covered(scene: Scene, model: Model, met: Weather) -> Array:
    return scene.attempted(model, met, jnp.ones((1, len(met))) if scene.means_only else None)[1]


def require_roads_taken(model: Model) -> None:
    """Refuse a `model` that is for point sources alone."""
    if not model.takes_roads:
        raise ValueError(f"{type(model).__name__} takes point sources, not roads.")
