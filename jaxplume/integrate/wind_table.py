"""The coupled state from a table in ln x, solved once for a release and not at every node."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.physics.coupling import PlumeState, Release, floor_distance, max_growth, solve_wind, state_in_wind
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.surface_layer import WIND_FLOOR, SurfaceLayer
from jaxplume.runtime.pytree import ArrayKind, Pytree, as_floats

MAX_DISTANCE = 3e5
"""The table's end [m]. Beyond it the wind stays as it is there."""

SIZE = 128
"""The number of intervals, with which the wind is good to about 1e-6."""

_SERIES_TERMS = 2.0
"""A series has so many terms for each factor of e in its reach."""

_ROUNDING_STEPS = 16
"""A wind is held at a limit only if it passes that by more than so many steps of rounding."""


def intervals_within(distance: float) -> int:
    """How many of the table's intervals reach a `distance` [m], rounded up so that few sizes are compiled."""
    return 16 * math.ceil(min(math.log(max(1.5 * distance, 2.0), MAX_DISTANCE), 1) * SIZE / 16)


class WindTable(Pytree):
    """The effective wind of one release, at distances that are even in ln x.

    Only the wind is interpolated, by cubics. The spreads follow from it by their own formulas, so the kink
    at their cap stays sharp.

    Attributes:
        wind: U_e [m/s] with the axes (distance, hour), from one step below 1 m to one step beyond its last interval.
        lowest, highest: Its limits in each hour.
        floor_distance: Where the plume rises above the wind's floor in each hour [m].
        column: Which column of `wind` each hour takes, if hours share columns.
    """

    release: Release
    wind: Array
    lowest: Array
    highest: Array
    floor_distance: Array
    column: Array | None = None

    def state_at(self, model: PlumeModel, air: SurfaceLayer, distance: Array) -> PlumeState:
        """The state at distances of 1 m or more, which broadcast against the fields of `air`."""
        hours = self.wind.shape[1]
        if self.column is not None:
            wind = self._smooth_wind(distance, self.column)
        elif air.bearing.ndim == 1 and distance.shape[-1] < hours:
            wind = self._smooth_wind_in_all_hours(distance)
        else:
            wind = self._smooth_wind(distance, jnp.arange(hours, dtype=jnp.int32).reshape(air.bearing.shape))
        lowest = self.lowest.reshape(air.bearing.shape)
        highest = self.highest.reshape(air.bearing.shape)
        # The derivative of `clip` tests for equality, and is lost where XLA rounds a value in two ways.
        # So is that of a bare comparison where the wind equals its limits, as Briggs's does at every distance.
        margin = _ROUNDING_STEPS * float(jnp.finfo(wind.dtype).eps)
        is_below = wind < lowest * (1 - margin)
        is_above = wind > highest * (1 + margin)
        wind = jnp.where(is_below, lowest, jnp.where(is_above, highest, wind))
        return state_in_wind(model, air, self.release, distance, wind)

    def picked(self, column: Array) -> "WindTable":
        """The table for the hours with these numbers, which may repeat. Each hour must have a release of its own."""
        others = jax.tree.map(lambda leaf: leaf[column], self.replace(wind=None))
        return others.replace(wind=self.wind, column=column)

    def _smooth_wind(self, distance: Array, hour: Array) -> Array:
        interval, weights = _table_weights(distance, size := len(self.wind) - 3)
        stencils = jnp.stack([self.wind[index : index + size] for index in range(4)], axis=-1).reshape(-1, 4)
        near = stencils.at[interval * self.wind.shape[1] + hour].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return jnp.asarray(sum(weight * near[..., index] for index, weight in enumerate(weights)))

    def _smooth_wind_in_all_hours(self, distance: Array) -> Array:
        """The wind at distances that all hours share. The weights are then shared too, so this is one product."""
        interval, weights = _table_weights(distance, len(self.wind) - 3)
        offset = jnp.arange(len(self.wind)) - interval
        matrix = sum(jnp.where(offset == index, weight, 0.0) for index, weight in enumerate(weights))
        return jnp.matmul(matrix, self.wind, precision="highest")


class WindSeries(Pytree):
    """The effective wind of one release as a Chebyshev series in ln x. It needs few solves, and no look-up.

    Attributes:
        terms: Those of ln U_e, with the axes (term, hour). They hold from the `floor_distance` [m] on.
        scale: The series' variable rises by this for each factor of e in the distance.
        lowest: The wind at 1 m [m/s], which holds up to the floor's distance.
    """

    release: Release
    terms: Array
    scale: Array
    lowest: Array
    floor_distance: Array

    def state_at(self, model: PlumeModel, air: SurfaceLayer, distance: Array) -> PlumeState:
        """The state at distances within the series' reach, whose last axis is the hour."""
        place = jnp.clip(jnp.log(distance / self.floor_distance) * self.scale - 1, -1.0, 1.0)
        later = last = jnp.zeros_like(place)
        for term in self.terms[:0:-1]:  # Clenshaw's recurrence
            last, later = term + 2 * place * last - later, last
        wind = jnp.where(distance > self.floor_distance, jnp.exp(self.terms[0] + place * last - later), self.lowest)
        return state_in_wind(model, air, self.release, distance, wind)


def wind_series(model: PlumeModel, air: SurfaceLayer, release: Release, reach: float) -> WindSeries:
    """The series of one `release` up to a `reach` [m], for a model whose growth has no cap."""
    start = floor_distance(*jax.lax.stop_gradient((model, air, release)))
    span = jnp.maximum(jnp.log(reach / start), 1.0)
    count = math.ceil(_SERIES_TERMS * math.log(reach))
    places = np.polynomial.chebyshev.chebpts1(count)
    fit, places = as_floats((np.linalg.inv(np.polynomial.chebyshev.chebvander(places, count - 1)), places))
    distance = jnp.concatenate([start * jnp.exp(span * (places[:, None] + 1) / 2), jnp.ones_like(start)[None]])
    wind = solve_wind(model, air, release, distance, max_growth(model, air, release), WIND_FLOOR)
    return WindSeries(release, jnp.matmul(fit, jnp.log(wind[:-1]), precision="highest"), 2 / span, wind[-1], start)


def _table_weights(distance: Array, size: int) -> tuple[Array, tuple[Array, ...]]:
    return cubic_weights(jnp.log(distance) * (SIZE / math.log(MAX_DISTANCE)), size)


def cubic_weights(position: Array, intervals: int) -> tuple[Array, tuple[Array, ...]]:
    """The interval that holds `position`, and the Lagrange weights of the four nodes around it."""
    position = jnp.clip(position, -1.0, intervals)
    interval = jnp.clip(position.astype(jnp.int32), 0, intervals - 1)
    return interval, lagrange_weights(position - interval.astype(position.dtype) + 1, 4)


def lagrange_weights(position: ArrayKind, count: int) -> tuple[ArrayKind, ...]:
    """The weights at a `position` of the polynomial through the nodes 0 to `count` - 1."""
    weights: list[Any] = []
    for node in range(count):
        others = [other for other in range(count) if other != node]
        product = math.prod(position - other for other in others)
        weights.append(product * (1 / math.prod(node - other for other in others)))
    return tuple(weights)


def wind_table(model: PlumeModel, air: SurfaceLayer, release: Release, size: int = SIZE) -> WindTable:
    """The table of one `release`, or its first `size` intervals.

    U_e has kinks where the plume rises above the wind's floor and where it meets its cap. The table is
    solved with a lower floor and a higher cap, so it is smooth. Two more rows give the true U_e at its ends.
    Since U_e is monotone in distance, clipping to those restores the kinks exactly.
    """
    distance = MAX_DISTANCE ** (np.r_[-1 : size + 2, -1, size + 1][:, None] / SIZE)
    smooth = np.arange(len(distance))[:, None] < size + 3
    distance, lift, floor = as_floats((distance, np.where(smooth, 10, 1), np.where(smooth, 1, WIND_FLOOR)))
    wind = solve_wind(model, air, release, distance, lift * max_growth(model, air, release), floor)
    lowest, highest = wind[-2:]
    table = jnp.where(jnp.isnan(lowest + highest), jnp.nan, wind[:-2])
    return WindTable(release, table, lowest, highest, floor_distance(*jax.lax.stop_gradient((model, air, release))))
