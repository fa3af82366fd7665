"""What a scene must serve: which constants, which weather, and how many hours."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxplume.integrate.part import Factors
from jaxplume.physics.surface_layer import crosswind_turbulence
from jaxplume.physics.weather import Weather
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import on_device

_POOLS = 4, 8, 16
"""The values above 1 that `Scope.pooled` may have."""

_LEAST_DIRECTIONS = 25
"""Hours are pooled only if each mean takes its winds from about so many whole degrees or more."""

TRIAL_HOURS = 128
"""A trial computes the plumes of one variant in so many hours."""

_UNLIKE_TRIALS = 16
"""`Scope.unlike_hours` has enough hours for so many trials."""

_FURTHER_TRIALS = 200
"""So many trials are shared among the variants, after each has had its first."""

_NEARBY = 1.4
_NEARBY_VARIANTS = 16
_SCALES = (
    *("wind_speed", "friction_velocity", "obukhov_length", "roughness"),
    *("convective_velocity", "convective_height", "mechanical_height"),
)
"""`Scope.with_nearby_weather` adds so many variants, which have these fields within that factor of their values."""


class Variant(NamedTuple):
    """A model in some usable weather, which has a NumPy value for each hour in every field."""

    model: Any
    met: Weather
    factors: Factors


@dataclass(frozen=True)
class Scope:
    """A plan is made for these `variants`, which differ in their values alone. Others are checked when they come.

    Attributes:
        hours: How many hours the scene will compute, over all calls.
        means_only: Whether it need give no single hour.
        any_direction: Whether even narrow plumes may come from other directions than those of the variants.
        slopes: Whether a derivative by the direction may be taken.
        weights: For means, the variants' weights with the axes (sum, hour), if they are not all 1.
        followed: The one sum that each group needs, if it does not need all.
        others_optional: Whether the variants after the first only might come, so that no map is given up for them.
    """

    variants: Sequence[Variant]
    hours: int
    means_only: bool = False
    any_direction: bool = False
    slopes: bool = False
    weights: np.ndarray | None = None
    followed: np.ndarray | None = None
    others_optional: bool = False

    @property
    def model(self) -> Any:
        """The model of the first variant."""
        return self.variants[0].model

    @cached_property
    def pooled(self) -> int:
        """So many hours may be judged by their sum: about as many as a mean has for each degree of direction.

        It is 1 unless only means are needed, of very many hours from many directions.
        """
        if self.weights is None:
            return 1
        weights = np.abs(self.weights[self.weights.any(axis=1)])
        degrees = np.round(self.variants[0].met.wind_direction).astype(int) % 360
        if min((_effective_count(np.bincount(degrees, each)) for each in weights), default=0) < _LEAST_DIRECTIONS:
            return 1
        hours = min(map(_effective_count, weights))
        return max((pool for pool in _POOLS if 360 * pool <= hours), default=1)

    @cached_property
    def turning(self) -> bool:
        """Whether directions between whole degrees will come."""
        return self.any_direction or bool(np.any(self.variants[0].met.wind_direction % 1))

    @property
    def between_degrees(self) -> bool:
        """Whether a table must interpolate between directions."""
        return self.turning or self.slopes

    def with_models(self, change: Callable[[Any], Any]) -> "Scope":
        """A copy with this `change` to each variant's model."""
        return replace(self, variants=[each._replace(model=change(each.model)) for each in self.variants])

    def with_nearby_weather(self) -> "Scope":
        """A copy with further variants of the first, in which the scales of each hour's weather are a little off."""
        first = self.variants[0]
        fields = first.met.leaves()
        generator = np.random.default_rng(0)

        def nearby() -> Variant:
            factors = _NEARBY ** generator.uniform(-1, 1, (len(_SCALES), len(first.met)))
            changed = {name: fields[name] * factor for name, factor in zip(_SCALES, factors, strict=True)}
            return first._replace(met=first.met.replace(**changed))

        return replace(self, variants=[*self.variants, *(nearby() for _ in range(_NEARBY_VARIANTS))])

    def largest_factor(self, name: str) -> float:
        """The largest factor that any variant has on this field of the sources or receptors."""
        return max(float(each.factors.get(name, 1.0)) for each in self.variants)

    @cached_property
    def unlike_hours(self) -> np.ndarray:
        """Hours that differ as much as they can in what shapes a plume. The most extreme come first."""
        met = self.variants[0].met
        lid = np.minimum(np.abs(met.mixing_height), 5e3)
        # The lid sets the place of a kink, and the turbulence over the wind sets the plume's opening.
        traits = [
            2 * np.log(lid + 1e-3),
            2 * np.log(np.asarray(crosswind_turbulence(met)) / met.wind_speed),
            2 * np.log(met.friction_velocity / met.wind_speed),
            np.log(met.roughness),
            np.arcsinh(30 / met.obukhov_length),
        ]
        # What a family's own columns do to a plume is not known, so each counts about as much as one of those.
        for values in (met.leaves()[name] for name in self.model.columns):
            traits.append(values / (values.std() or 1.0))
        return most_unlike(np.transpose(traits), _UNLIKE_TRIALS * TRIAL_HOURS)

    @cached_property
    def trial_hours(self) -> tuple[np.ndarray, np.ndarray]:
        """A variant and `TRIAL_HOURS` hours for each trial: first each variant's most unlike hours, and then others.

        The first variant is tried in all hours. For means they come by direction, so that a pool of them is as in the
        table. Otherwise the unlike ones come first, since a search may end early.
        """
        directions = self.variants[0].met.wind_direction
        variants = np.arange(len(self.variants))
        every = np.zeros(-(-len(directions) // TRIAL_HOURS), int)
        unlike = self.unlike_hours.reshape(-1, TRIAL_HOURS)
        wanted = max(_FURTHER_TRIALS // len(variants), 4 if self.pooled > 1 else 1)
        rounds = min(wanted, len(every) - 1, len(unlike) - 1)
        others = np.tile(variants[1:], rounds)
        if self.pooled > 1:
            order = np.argsort(directions)
            further = np.resize(np.random.default_rng(0).permutation(len(directions)), (len(others), TRIAL_HOURS))
        else:
            order = np.r_[self.unlike_hours[: len(directions)], np.setdiff1d(range(len(directions)), unlike)]
            further = unlike[1 + np.repeat(np.arange(rounds), len(variants) - 1)]
        hours = unlike[0 * variants], np.resize(order, (len(every), TRIAL_HOURS)), further
        return np.r_[variants, every, others], np.vstack(hours)

    def trials(self, variant: Sequence[int] | np.ndarray, hours: np.ndarray) -> Variant:
        """Each `variant` in its row of `hours`, stacked along a new first axis."""
        models, mets, factors = self._stacked
        variant = np.asarray(variant)
        found = Variant(row_of(models, variant), row_of(mets, (variant[:, None], hours)), row_of(factors, variant))
        found = jax.tree.map(np.float64, found)
        return on_device(found)

    @cached_property
    def _stacked(self) -> Variant:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *self.variants)


def _effective_count(weights: np.ndarray) -> float:
    """Kish's effective sample size: how many equal weights would average as well as these."""
    return weights.sum() ** 2 / np.square(weights).sum()


def most_unlike(traits: np.ndarray, count: int) -> np.ndarray:
    """So many rows of `traits`, each as far as can be from those before it. If there are too few, some repeat."""
    places = np.nan_to_num(traits - np.nanmean(traits, axis=0)).astype(np.float32)
    squares = np.square(places).sum(axis=1)
    chosen = [squares.argmax()]
    gaps = np.full(len(places), np.inf, np.float32)
    while len(chosen) < min(count, len(places)):
        gaps = np.minimum(gaps, squares + squares[chosen[-1]] - 2 * (places @ places[chosen[-1]]))
        gaps[chosen[-1]] = -np.inf
        chosen.append(gaps.argmax())
    return np.resize(chosen, count)


def usable_weather(model: Any, met: Weather) -> Weather:
    """The usable hours, as a `Variant` holds them."""
    met = hours_of(met, slice(None))
    return met[np.flatnonzero(model.usable(met))]


def hours_of(met: Weather, hours: np.ndarray | slice) -> Weather:
    """Some hours, as a `Variant` holds them."""
    return jax.tree.map(
        lambda leaf: np.broadcast_to(np.asarray(leaf, float), len(met))[hours], met.replace(stamps=None)
    )


def made_up_weather() -> Weather:
    """For weather that is not known yet: from free convection to still nights, over the ground of an airport."""
    generator = np.random.default_rng(0)

    def between(low: float, high: float) -> np.ndarray:
        return np.exp(generator.uniform(np.log(low), np.log(high), 2048))

    speed = between(0.5, 18)
    roughness = between(0.04, 0.17)
    length = generator.choice([-1, 1], len(speed)) * (0.5 + speed**2) * between(1, 50)
    friction = 0.4 * speed / (np.log(10 / roughness) + np.clip(50 / length, -1, 10))
    lid = np.maximum(2400 * friction**1.5 * between(0.5, 1.5), np.where(length > 0, 6, between(10, 4000)))
    rising = np.where(length < 0, friction * np.cbrt(lid / np.abs(0.4 * length)) * between(0.2, 1), 0.0)
    return Weather(speed, 0.0, 10.0, friction, length, roughness, lid, rising)
