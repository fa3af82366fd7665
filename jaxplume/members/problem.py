"""All that lies between a model and a reported value, as one pure function. Every study calls it."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxplume.integrate.scenes.scene import Scene
from jaxplume.io.errors import InputError
from jaxplume.io.results.layout import PERSON
from jaxplume.job.job import Job
from jaxplume.members.variation import (
    Member,
    group_factors,
    require_variable,
    site_factors,
    varied_model,
    varied_total,
    varied_weather,
    weather_of,
)
from jaxplume.physics.model import Model, require_arguments
from jaxplume.physics.weather import Weather
from jaxplume.reporting.people import People
from jaxplume.reporting.reduction import Reduction
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import AnyArray, Pytree, as_floats, static


class Span(Pytree):
    """Some `hours` of a job, and the periods of weather that make them up.

    Attributes:
        periods: They are all usable, since another stands in for one that is not. The last may be padding.
        factors: On each period's emissions, for its profile in time and its share of its hour. The axes are
            (period, profile), and they are 0 for a stand-in and for padding.
        owner: The place of each period's hour among the `hours`, or None if no hour has several periods.
    """

    hours: AnyArray
    periods: AnyArray
    factors: AnyArray
    owner: AnyArray | None


def span_of(job: Job, hours: np.ndarray, size: int = 0) -> Span:
    """These `hours`, padded to a `size` of so many periods. Spans of one size share their compiled code."""
    periods, hour = job.hours.within(hours)
    counts = job.hours.counts
    padding = 0, max(size - len(periods), 0)
    periods = np.where(job.good[hour], periods, job.hours.first[job.good.argmax()])
    factors = job.profiles.factors[hour] * (job.good / counts)[hour, None]
    owner = np.pad(np.repeat(np.arange(len(hours)), counts[hours]), padding) if counts.max() > 1 else None
    return Span(hours, np.pad(periods, padding, "edge"), np.pad(factors, [padding, (0, 0)]), owner)


class Problem(Pytree):
    """What `problem` gives: a pytree of all that lies between a model and a reported value.

    Pass it to `jit` as an argument, so that its arrays are not compiled into the code.

    Attributes:
        scene: The prepared sources and receptors.
        model: The model that `evaluate` takes by default.
        quantities: The names of all that `evaluate` can vary.
    """

    scene: Scene | None
    model: Model
    met: Weather
    span: Span
    followed: AnyArray
    reduction: Reduction
    variables: dict[str, tuple[AnyArray, ...]]
    groups: tuple[str, ...] = static()
    quantities: tuple[str, ...] = static()
    people: People | None = None

    def evaluate(self, model: Model | None = None, **quantities: ArrayLike) -> dict[str, Array]:
        """Every reported value, by the name and with the axes that one member of an ensemble has for it.

        It is a pure function, for `jit`, `vmap`, `grad` and `jacfwd`. A count is a float, whose derivative is 0. A time
        is the number of its hour or day in the weather, from 0. Under `jit` or `vmap`, all values are NaN if the
        scene does not cover some hour.

        Args:
            model: Other constants, in a model of the same family and with the same options.
            quantities: One number for each quantity to vary, by its name in an ensemble, such as
                `emission_factor=0.8`. Their values are not checked.

        Raises:
            InputError: If the problem has no quantity of such a name, or a quantity is not one number.
        """
        if model is not None:
            require_arguments(model=model)
            if type(model) is not type(self.model):
                raise InputError(f"This problem is of {type(self.model).__name__}. Give problem() the other model.")
        for name, value in quantities.items():
            require_variable(name, self.quantities, "evaluate()")
            if np.ndim(value):
                raise InputError(f"{name} has the shape {np.shape(value)}. Give one number, or map with jax.vmap.")
        member = as_floats(quantities)
        fields = self.replace(model=self.model if model is None else model).fields(member)
        return _named_rows(self.replace(scene=None), fields, member)

    def fields(self, member: Member) -> Array:
        """The first stage: a `member`'s concentrations in the span, with the axes (hour, receptor, group).

        They may end in padding. If the reduction is summed, they have one hour, which is the sum. Outside `jit`, the
        hours that the scene does not cover go to its fallback.
        """
        assert self.scene is not None
        factors = site_factors(member)
        scene = self.scene.scaled(factors) if factors else self.scene
        model = varied_model(self.model, member)
        met = row_of(varied_weather(self.met, member), self.span.periods)
        if self.reduction.is_summed:
            return _sums(scene.mean(model, met, self.span.factors.T * len(met)), self.followed)
        return _hours(scene.concentration(model, met), self.span.factors, self.followed, self.span.owner)

    def rows(self, fields: Array, member: Member) -> Array:
        """The second stage, which needs no scene: the reduction's rows, from the `fields` of all hours."""
        reduction = self.reduction
        fields = fields.sum(axis=0, keepdims=True) if reduction.is_summed else fields[: len(self.span.hours)]
        reduction = reduction.replace(total=reduction.total and varied_total(reduction.total, member))
        return reduction.rows(self.span.hours, fields * group_factors(self.groups, member))

    def at(self, receptors: slice) -> Self:
        """The second stage for some of the receptors."""
        return self.replace(reduction=self.reduction.at(receptors))


def problem_of(job: Job, reduction: Reduction, span: Span) -> Problem:
    """A problem that has no scene yet, and no names for its rows."""
    groups = job.named(job.sources.groups)
    followed = job.profiles.followed
    return Problem(None, job.model, weather_of(job), span, followed, reduction, {}, groups=groups, quantities=())


@jax.jit
def _sums(by_profile: Array, followed: Array) -> Array:
    """Each group's sum is that with the time factors which it has `followed`."""
    return _above_zero(jnp.take_along_axis(by_profile, followed[None, None], axis=0))


@jax.jit
def _hours(by_period: Array, factors: Array, followed: Array, owner: Array | None) -> Array:
    """Each hour is the mean of its periods, times its time factors."""
    fields = _above_zero(by_period) * factors[:, None, followed]
    return fields if owner is None else jnp.zeros_like(fields).at[owner].add(fields)


def _above_zero(fields: Array) -> Array:
    """An interpolation can dip just below zero beside a plume. It keeps its derivative there."""
    return fields - jax.lax.stop_gradient(jnp.minimum(fields, 0.0))


@jax.jit
def _named_rows(problem: Problem, fields: Array, member: Member) -> dict[str, Array]:
    rows = problem.rows(fields, member)
    # The first row takes every hour, so it is NaN if one is not covered. A count or a rank would pass over that hour.
    rows = rows * jnp.where(jnp.isnan(rows[0]), jnp.nan, 1.0)
    found = {name: rows[index] for name, index in problem.variables.items()}
    if problem.people is not None:
        found |= {name: jnp.asarray(problem.people.mean(found[name])) for name in found if name.startswith(PERSON)}
    return found
