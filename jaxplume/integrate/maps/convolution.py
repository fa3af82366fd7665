"""The part of a scene that finds means by convolution."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.maps.check import TOLERANCE, Check
from jaxplume.integrate.maps.close import Close
from jaxplume.integrate.maps.tiles import Tiles
from jaxplume.integrate.part import Factors, Part, scaled_release
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import fold
from jaxplume.runtime.pytree import AnyArray, ArrayKind, Mask
from jaxplume.runtime.tracing import quick_jit


class Floor(NamedTuple):
    """Receptors that share their geometry, and mix the maps at the same `levels` [m].

    Attributes:
        zones: The close part, if any receptor has one, and the tiles. Each comes with its prototypes.
        places: With the axes (east or north, sorted receptor), padded [m].
        rows: Each sorted receptor's place among all.
        shares: With the axes (level, sorted receptor). It is None for one level that needs no mixing.
    """

    zones: tuple[tuple[Close | Tiles, Release], ...]
    places: AnyArray
    rows: AnyArray
    levels: Array
    shares: Array | None

    def scaled(self, factors: Factors) -> "Floor":
        """A copy with other heights."""
        zones = tuple((zone, scaled_release(releases, factors)) for zone, releases in self.zones)
        return self._replace(zones=zones, levels=self.levels * factors.get("z", 1.0))

    def mean(self, emission: Array, model: PlumeModel, air: SurfaceLayer, weights: Array, wanted: Array) -> Array:
        """The hours times their `weights` [g/m3], with the axes (group, sorted receptor)."""

        def add_level(total: Array, level: tuple[Array, Array | None]) -> Array:
            z, share = level
            found = jnp.zeros((len(wanted), self.places.shape[1]))
            for zone, releases in self.zones:
                kernels = zone.polar.kernels(model, air, weights, releases, z)
                found = zone.add(found, kernels, wanted, emission, jnp.asarray(self.places))
            return total + found[:, : len(self.rows)] * (1.0 if share is None else share)

        return fold(add_level, jnp.zeros((len(wanted), len(self.rows))), (self.levels, self.shares))


class Map(Part):
    """All links, at the receptors of some `floors`.

    Attributes:
        slope: Each link's rise over a horizontal metre.
        stretch: Its length in space over the horizontal one.
        sum_of_group: The one sum that each group needs, or -1 for all. Its other sums are left undefined.
    """

    floors: tuple[Floor, ...]
    check: Check
    emission: Array
    slope: Array
    stretch: Array
    sum_of_group: AnyArray

    def with_emissions(self, emission: Array) -> Self:
        if len(emission) > 1:
            raise ValueError(
                "This scene finds means by convolution, which cannot tell the sources of each receptor apart. For a "
                'matrix, leave out average="period" in prepare(). For a few receptors, footprint() gives their rows.'
            )
        return self.replace(emission=emission)

    def scaled(self, factors: Factors) -> Self:
        slope = self.slope * factors.get("height", 1.0)
        return self.replace(
            floors=tuple(floor.scaled(factors) for floor in self.floors),
            check=self.check.scaled(factors),
            slope=slope,
            stretch=self.stretch * jnp.sqrt((1 + slope**2) / (1 + self.slope**2)),
        )

    def add(self, total: Array, model: PlumeModel, air: SurfaceLayer, weights: Array | None) -> tuple[Array, Mask]:
        """A map is trusted as a whole or not at all, since it is the mean plume that must be smooth."""
        if weights is None:
            raise ValueError('This scene gives means alone. For single hours, leave out average="period" in prepare().')
        emission, wanted = _emission_and_wanted(self.emission, self.stretch, self.sum_of_group, len(weights))
        check, *given = jax.lax.stop_gradient((self.check, emission, model, air, weights))
        errors = check.errors(*given, wanted)
        return _add_floors(total, self.floors, emission, model, air, weights, wanted, errors)


def wanted_means(sum_of_group: ArrayKind, sums: int) -> ArrayKind:
    """Whether each group needs each of so many `sums`, with the axes (sum, group)."""
    return (sum_of_group < 0) | (sum_of_group == np.arange(sums)[:, None])


@partial(jax.jit, static_argnames="sums")
def _emission_and_wanted(emission: Array, stretch: Array, sum_of_group: Array, sums: int) -> tuple[Array, Array]:
    return emission[0] * stretch, wanted_means(sum_of_group, sums)


@partial(quick_jit, donate_argnames="total")
def _add_floors(
    total: Array,
    floors: tuple[Floor, ...],
    emission: Array,
    model: PlumeModel,
    air: SurfaceLayer,
    weights: Array,
    wanted: Array,
    errors: Array,
) -> tuple[Array, Array]:
    def of_sum(row: tuple[Array, Array]) -> Array:
        found = jnp.zeros(total.shape[1]).reshape(-1, wanted.shape[1])
        for floor in floors:
            found = found.at[floor.rows].set(floor.mean(emission, model, air, *row).T, unique_indices=True)
        return found.ravel()

    return total + jax.lax.map(jax.checkpoint(of_sum), (weights, wanted)), errors.sum() <= TOLERANCE
