"""The plume of a volume, or of an element of an area, as a function of the distance alone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.column import Column
from jaxplume.physics.aermod.hours import ScreenedHours
from jaxplume.physics.aermod.model import Aermod, StackHours
from jaxplume.physics.model import Spot

_STEP = 1 / 64
"""A table is linear in the logarithms, between distances that are this far apart in ln x."""

_BESIDE = 2e-5
"""A table has two more nodes at each jump, which lie so far from it in ln x."""

_NEGLIGIBLE = 1e-30
"""This is added to each term, so that it has a logarithm."""


class PlumeTerms(NamedTuple):
    """The plume at some distances.

    Attributes:
        strength: Its integral across the wind for a unit emission, V/u [s/m2].
        sigma_y: Its lateral spread, without any that it started with [m].
        meander_weight: The share of the random plume.
    """

    strength: Array
    sigma_y: Array
    meander_weight: Array


def node_count(reach: float) -> int:
    """So many nodes take a table from 1 m to a `reach` [m]. It is rounded up, so that few sizes are compiled."""
    return 64 * math.ceil((math.log(max(reach, 1.0)) / _STEP + 2) / 64)


class Kernel(NamedTuple):
    """Sources of one city, as their receptors see them in some hours. The hour is the last axis of all distances.

    Attributes:
        jumps: The distances at which the terms may jump [m], with the axes (jump, pair, hour).
        table: It serves pairs that are alike but for their places. Within an interval, the logarithm of a term is
            a + b ln x. The axes are (hour, interval, term, a or b).
    """

    model: Aermod
    spot: Spot
    source: StackHours
    column: Column
    jumps: Array
    table: Array | None = None

    @classmethod
    def of(cls, model: Aermod, hours: ScreenedHours, profiles: Array, spot: Spot) -> "Kernel":
        """The kernel that computes each value in full, in the `surroundings` of its city.

        The fields of the `spot` have the axes (pair, 1).
        """
        if spot.sigma_y0 is not None:
            spot = spot.replace(sigma_y0=jnp.zeros_like(spot.sigma_y0))
        column = Column.of(profiles, hours, spot.elevation)
        source = model.stack_hours(hours, column, spot)
        return cls(model, spot, source, column, model.jumps(source, spot))

    def tabulated(self, nodes: int) -> "Kernel":
        """This kernel of a single pair, with a table of so many `nodes` for all pairs that are like it."""
        jumps = jnp.log(jax.lax.stop_gradient(self.jumps))
        even = jnp.broadcast_to(_STEP * jnp.arange(nodes, dtype=jumps.dtype)[:, None, None], (nodes, *jumps.shape[1:]))
        places = jnp.sort(jnp.concatenate([even, jumps - _BESIDE, jumps + _BESIDE]), axis=0)
        logarithms = jnp.log(jnp.concatenate(self.at(jnp.exp(places)), axis=1) + _NEGLIGIBLE)
        slopes = jnp.diff(logarithms, axis=0) / jnp.maximum(jnp.diff(places, axis=0), _BESIDE)
        intercepts = logarithms[:-1] - slopes * places[:-1]
        return self._replace(table=jnp.stack([intercepts, slopes], axis=-1).transpose(2, 0, 1, 3))

    def at(self, distance: Array) -> PlumeTerms:
        """The terms at a `distance` [m] of 1 m or more, which has the axes (any, pair, hour)."""
        if self.table is None:
            section = self.model.section(self.source, self.column, self.spot, distance)
            return PlumeTerms(section.direct + section.indirect, section.sigma_y, section.meander_weight)
        hours, intervals, terms, _ = self.table.shape
        place = jnp.log(distance)
        interval = (place / _STEP).astype(jnp.int32) + sum(2 * (distance > jump) for jump in self.jumps)
        row = jnp.minimum(interval, intervals - 1) + intervals * jnp.arange(hours, dtype=jnp.int32)
        numbers = self.table.ravel()

        def column(number: int) -> Array:
            """On a CPU, single numbers are fetched several times as fast as whole rows."""
            return numbers.at[2 * terms * row + number].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return PlumeTerms(*(jnp.exp(column(2 * term) + place * column(2 * term + 1)) for term in range(terms)))
