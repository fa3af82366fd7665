"""One member, in two pure stages: the fields of its plumes, and the values that it reports."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.scenes.scene import Scene
from jaxplume.members.variation import group_factors, site_factors, varied_model, varied_total, varied_weather
from jaxplume.physics.weather import Weather
from jaxplume.reporting.arrays import added
from jaxplume.reporting.report import Reduction
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import Numbers, Pytree, static


class Plumes(Pytree):
    """The first stage. The usable rows of the weather are cut into spans, and most jobs have one.

    Attributes:
        rows: Of the weather, with the axes (span, row). The last span is padded.
        weights: For sums, with the axes (span, profile of time factors, row). None keeps the rows apart.
        followed: The profile of each group.
        names: Of the quantities that change the plumes.
    """

    scene: Scene
    model: Any
    met: Weather
    rows: Numbers
    weights: Numbers
    followed: Numbers
    names: tuple[str, ...] = static()

    def fields(self, values: Numbers, span: Numbers) -> Array:
        """With the axes (row, receptor, group). For sums there is one row, which is this span's part of the mean."""
        member = {name: values[index] for index, name in enumerate(self.names)}
        scene = self.scene.scaled(site_factors(member))
        model = varied_model(self.model, member)
        met = row_of(varied_weather(self.met, member), self.rows[span])
        if self.weights is None:
            fields = scene.concentration(model, met)
        else:
            fields = jnp.take_along_axis(scene.mean(model, met, self.weights[span]), self.followed[None, None], axis=0)
        # An interpolation can dip just below zero beside a plume. It keeps its derivative there.
        return fields - jax.lax.stop_gradient(jnp.minimum(fields, 0.0))


class Reporter(Pytree):
    """The second stage.

    Attributes:
        owner: The hour of each row of the weather, if some hours have several.
        factors: On each row and group, for its activity and its share of its hour. They are None for sums.
        reduction: None keeps each hour and group apart.
        picked: The rows of the reduction to keep, if not all.
    """

    owner: Numbers
    factors: Numbers
    reduction: Reduction | None
    hours: int = static()
    picked: tuple[int, ...] | None = static()
    groups: tuple[str, ...] = static()
    names: tuple[str, ...] = static()

    def at(self, receptors: slice) -> "Reporter":
        """For some of them."""
        return self.replace(reduction=self.reduction and self.reduction.at(receptors))

    def values(self, fields: Array, values: Array) -> Array:
        """With the axes (receptor, value), from the `fields` of all spans, one after another."""
        member = {name: values[index] for index, name in enumerate(self.names)}
        if self.factors is None:
            hourly = fields.sum(axis=0, keepdims=True) * group_factors(self.groups, member)
        else:
            hourly = fields[: len(self.factors)] * (self.factors * group_factors(self.groups, member))[:, None]
        hourly = hourly if self.reduction is None else hourly.sum(axis=2)
        if self.owner is not None:
            hourly = added(jnp.zeros((self.hours, *hourly.shape[1:])), self.owner, hourly)
        if self.reduction is None:
            return hourly.swapaxes(0, 1).reshape(hourly.shape[1], -1)
        total = self.reduction.total
        rows = self.reduction.replace(total=total and varied_total(total, member)).rows(hourly)
        return (rows if self.picked is None else rows[np.array(self.picked)]).T


# In these, a member's values and results have a first axis that holds the value, and then any derivative.


def some_fields(plumes: Plumes, members: tuple[Array, Array]) -> Array:
    """For the values and the spans of some members."""
    return _side_by_side(partial(one_field, plumes), *members)


def one_field(plumes: Plumes, values: Array, span: Numbers) -> Array:
    """For one member. Outside `jit`, the hours that the scene does not cover go to its fallback."""
    return _with_slope(partial(plumes.fields, span=span), values)


def some_reports(reporter: Reporter, members: tuple[Array, Array]) -> Array:
    """For the fields and the values of some members."""
    return _side_by_side(partial(_with_slope, reporter.values), *members)


def shared_reports(shared: tuple[Reporter, Array], values: Array) -> Array:
    """For some members that have the same fields."""
    return _side_by_side(partial(_with_slope, shared[0].values, shared[1]), values)


def _with_slope(function: Callable[..., Array], *arguments: Array) -> Array:
    if len(arguments[0]) == 1:
        return function(*row_of(arguments, 0))[None]
    return jnp.stack(jax.jvp(function, row_of(arguments, 0), row_of(arguments, 1)))


def _side_by_side(function: Callable[..., Array], *arguments: Array) -> Array:
    return jax.vmap(function)(*arguments) if len(arguments[0]) > 1 else function(*row_of(arguments, 0))[None]
