"""The concentration around a point source: plume plus meander (Venkatram et al. 2013, equations 1, 4 and 6).

Results are per unit emission.
"""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.coupling import PlumeState, gaussian
from jaxplume.physics.model import PlumeModel
from jaxplume.runtime.pytree import Numbers

StateAt: TypeAlias = Callable[[Array], PlumeState]
"""The coupled state at a distance [m], solved or from a table."""

MIN_DISTANCE = 1.0
"""Nearer to a source than this [m], the state is held at its value here."""

PLUME_START = 1e-4
"""The plume begins this far downwind [m]."""


def plume_term(state: PlumeState, y: Numbers, z: Numbers, sigma_y0: Numbers = 0.0) -> Array:
    r"""$(1 - f) V G(y; \sqrt{\sigma_{yt}^2 + \sigma_{y0}^2})$ [s/m3], with the state at the downwind distance."""
    lateral = gaussian(y, jnp.sqrt(state.sigma_y**2 + sigma_y0**2))
    return (1 - state.meander_weight) * state.plume_integral(z) * lateral


def meander_term(along: PlumeState, around: PlumeState, radius: Array, z: Numbers) -> Array:
    r"""$f V / 2 \pi R$ [s/m3], with f from the state `along` the wind and V from that at the `radius` R."""
    return along.meander_weight * around.crosswind_integral(z) / (2 * math.pi * radius)


def held_distance(x: Array) -> Array:
    r"""The distance at which the state is taken, $x^+ = \max(1 m, |x|)$ [m]."""
    return jnp.maximum(jnp.abs(x), MIN_DISTANCE)


def held_radius(x: Numbers, y: Numbers) -> Array:
    r"""The radius $R = \max(1 m, \sqrt{x^2 + y^2})$ [m], which has a finite gradient at the source."""
    return jnp.sqrt(jnp.maximum(x**2 + y**2, MIN_DISTANCE**2))


def has_plume(model: PlumeModel) -> bool:
    """Whether the model's options ask for the plume term."""
    return model.part != "meander"


def has_meander(model: PlumeModel) -> bool:
    """Whether the model's options ask for a meander term that is not zero."""
    return model.meander and model.part != "plume"


def point_states(state_at: StateAt, x: Array, y: Array) -> tuple[PlumeState, PlumeState]:
    """The states at the distance along the wind and at the radius, from one call of `state_at`."""
    both = state_at(jnp.stack([held_distance(x), held_radius(x, y)]))
    return jax.tree.map(itemgetter(0), both), jax.tree.map(itemgetter(1), both)


def point_concentration(model: PlumeModel, state_at: StateAt, x: Array, y: Array, z: Numbers) -> Array:
    """C/Q [s/m3] at `x` downwind of a release, `y` across the wind and `z` above the ground [m]."""
    along, around = point_states(state_at, x, y)
    if model.weighs_by_radius:
        along = along.replace(meander_weight=around.meander_weight)
    total = jnp.zeros_like(x)
    if has_plume(model):
        total += jnp.where(x >= PLUME_START, plume_term(along, y, z), 0.0)
    if has_meander(model):
        total += meander_term(along, around, held_radius(x, y), z)
    return total


class Frame(NamedTuple):
    """The sine and the cosine of a wind's bearing. A loop that is given these need not compute them in each turn."""

    sin: Array
    cos: Array

    @classmethod
    def of(cls, bearing: Array) -> "Frame":
        """The frame of a wind from `bearing` [radians]."""
        return cls(jnp.sin(bearing), jnp.cos(bearing))

    def place(self, east: Numbers, north: Numbers) -> tuple[Array, Array]:
        """x and y [m] of a receptor whose source lies `east` and `north` of it."""
        return east * self.sin + north * self.cos, north * self.sin - east * self.cos


def wind_frame(bearing: Array, east: Numbers, north: Numbers) -> tuple[Array, Array]:
    """x and y [m] of a receptor whose source lies `east` and `north` of it, in a wind from `bearing` [radians]."""
    return Frame.of(bearing).place(east, north)
