"""What a scene asks of each way of computing some of its sources."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeAlias

from jax import Array

from jaxplume.integrate.wind_table import SIZE, wind_table
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import Model, PlumeModel
from jaxplume.runtime.loops import remembered, zeros
from jaxplume.runtime.pytree import Numbers, Pytree

Tables: TypeAlias = Callable[[Numbers], Any]
"""From the number of one of the scene's releases to its table, in the hours at hand."""

Factors: TypeAlias = Mapping[str, Numbers]
"""Factors on fields of the sources, such as `height`, and on the receptors' `z`."""


def tables_of(model: Model, air: Any, releases: Release | None, parts: Sequence["Part"]) -> Tables:
    """For some `parts` in a block of hours. Each is solved once, however many zones and chunks ask for it."""
    if releases is None or not isinstance(model, PlumeModel):
        return lambda _: None
    size = max(part.table_size for part in parts)
    return remembered(lambda release: wind_table(model, air, release, size), releases)


def scaled_releases(releases: Release | None, factors: Factors) -> Release | None:
    """With their heights and initial spreads times the `factors`."""
    return releases and Release(*(own * factors.get(name, 1.0) for name, own in releases.leaves().items()))


class Part(Pytree):
    """A `total` is in g/m3, with the axes (row, hour) or (row, sum). A row is a receptor and a group.

    Every method that takes a total uses it up.
    """

    @property
    def table_size(self) -> int:
        """How many intervals of the tables it reads."""
        return SIZE

    def add(self, total: Array, model: Any, air: Any, tables: Tables, mix: Array | None) -> Array:
        """`total` plus this part in a block of hours.

        With a `mix`, whose axes are (hour, sum), it adds weighted sums of the hours to what `no_sums` began.
        """
        raise NotImplementedError

    def no_sums(self, rows: int, count: int) -> Array:
        """The start of `count` sums over hours, in whichever form suits the part."""
        return zeros((rows, count))

    def add_sums(self, total: Array, sums: Array) -> Array:
        """`total` plus the finished `sums`."""
        return total + sums

    def with_emissions(self, emission: Array) -> Self:
        """With this emission from each source."""
        raise NotImplementedError

    def scaled(self, factors: Factors) -> Self:
        """With other heights or exits."""
        raise NotImplementedError

    def within(self, space: int) -> Self:
        """With steps that fill a work space of so many bytes."""
        return self

    def prefers_python(self, model: Model) -> bool:
        """Whether it is far quicker with known values than with traced ones."""
        return False
