"""The plume near roads: from matrices in the hours that their basis can hold, and from quadrature in the others."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.integrate.matrices.field import Field
from jaxplume.integrate.matrices.near import is_held
from jaxplume.integrate.part import Factors, Part, Tables, scaled_releases, tables_of
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import has_meander, has_plume
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import at_hand, fold, when, zeros
from jaxplume.runtime.steps import step

_HOURS_AT_ONCE = 16


class NearField(Part):
    """A `field` in the near basis, and `spares` that hold the same pieces of links, with `releases` of their own.

    The spares take the hours in which the plume is extremely narrow or wide. They take all hours of a model with no
    meander, since nothing then covers the ripple that a Fourier series leaves beside the plume.
    """

    field: Field
    spares: tuple[Part, ...]
    releases: Release | None

    def with_emissions(self, emission: Array) -> Self:
        spares = tuple(part.with_emissions(emission) for part in self.spares)
        return self.replace(field=self.field.with_emissions(emission), spares=spares)

    def scaled(self, factors: Factors) -> Self:
        spares, releases = tuple(part.scaled(factors) for part in self.spares), scaled_releases(self.releases, factors)
        return self.replace(field=self.field.scaled(factors), spares=spares, releases=releases)

    def within(self, space: int) -> Self:
        return self.replace(spares=tuple(part.within(space) for part in self.spares))

    def no_sums(self, rows: int, count: int) -> Any:
        return self.field.no_sums(rows, count), zeros((rows, count))

    def add_sums(self, total: Array, sums: Any) -> Array:
        return self.field.add_sums(total + sums[1], sums[0])

    def add(self, total: Any, model: PlumeModel, air: SurfaceLayer, tables: Tables, mix: Array | None) -> Any:
        if not has_plume(model):
            return total
        if not has_meander(model):
            spared = self._add_spares(total if mix is None else total[1], model, air, mix)
            return spared if mix is None else (total[0], spared)
        held = is_held(model, air, tables(0), self.field.layers.rings)

        def add_hours(total: Array, group: tuple[Array, Array, Array]) -> Array:
            def added(total: Array) -> Array:
                own_air, own_mix = _picked(air, mix, *group[:2])
                if mix is not None:
                    return self._add_spares(total, model, own_air, own_mix)
                values = self._add_spares(zeros((len(total), len(group[0]))), model, own_air, None)
                return _add_columns(total, *group[:2], values)

            return when(group[2], added, total)

        hours, odd, needed = _groups(held)

        def add_odd_hours(total: Array) -> Array:
            return when(at_hand(needed)[0], lambda own: fold(add_hours, own, (hours, odd, needed)), total)

        if mix is None:
            return add_odd_hours(self.field.add(total, model, air, tables, None, held))
        return self.field.add(total[0], model, air, tables, mix, held), add_odd_hours(total[1])

    def _add_spares(self, total: Array, model: PlumeModel, air: SurfaceLayer, mix: Array | None) -> Array:
        tables = tables_of(model := model.replace(part="plume"), air, self.releases, self.spares)
        for part in self.spares:
            total = part.add(total, model, air, tables, mix)
        return total


@step
def _groups(held: Array) -> tuple[Array, Array, Array]:
    """The hours with the axes (group, hour), which of them are not `held`, and whether a group has any such.

    Those that are not held come first.
    """
    size = min(len(held), _HOURS_AT_ONCE)
    hours, odd = (
        jnp.pad(each, (0, -len(held) % size)).reshape(-1, size) for each in (jnp.argsort(held), jnp.sort(~held)[::-1])
    )
    return hours, odd, odd[:, 0]


@step
def _picked(air: SurfaceLayer, mix: Array | None, hours: Array, odd: Array) -> tuple[SurfaceLayer, Array | None]:
    return jax.tree.map(lambda leaf: leaf[hours], air), None if mix is None else mix[hours] * odd[:, None]


@step
def _add_columns(total: Array, hours: Array, odd: Array, values: Array) -> Array:
    return total.at[:, hours].add(jnp.where(odd, values, 0.0))
