"""What each of the table's columns holds: one combination of the basis, at whole degrees or a little past them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.wind_table import lagrange_weights
from jaxplume.runtime.loops import ranges
from jaxplume.runtime.pytree import AnyArray, Pytree, static


class TableColumns(NamedTuple):
    """Each column holds one `combination`, in the winds from whole degrees plus `turn` / `turns` of a degree.

    A combination that changes quickly with the direction has several `turns`, and a column for each.
    """

    combination: AnyArray
    turn: AnyArray
    turns: AnyArray

    @classmethod
    def of(cls, turns: np.ndarray) -> "TableColumns":
        """The columns for combinations that need so many `turns`."""
        combination, turn = ranges(turns)
        return cls(combination, turn, turns[combination])

    def cubics(self, fraction: Array) -> Array:
        """The weights of winds a `fraction` past a whole degree, with the axes (hour, degree from -1 to 2, column)."""
        position = fraction[:, None, None] * self.turns
        cell = jnp.floor(position)
        node = np.arange(-1, 3)[:, None] * self.turns + self.turn - cell + 1
        weights = lagrange_weights(position - cell + 1, 4)
        return jnp.asarray(sum(jnp.where(node == index, weight, 0.0) for index, weight in enumerate(weights)))


class Sections(Pytree):
    """The columns by the section of rings in which they lie. Each section is padded to the same count of places.

    Attributes:
        weights: Those on the basis, with the axes (section, prototype, shape, ring of the section, place).
        turn: The fraction of a degree of each section's places.
        counts: How many places of each section are columns.
        before, after: How many of the table's columns lie in earlier sections, and in later ones.
    """

    weights: AnyArray
    turn: AnyArray
    counts: tuple[int, ...] = static()
    before: int = static()
    after: int = static()

    @classmethod
    def of(cls, columns: TableColumns, ranks: np.ndarray, weights: np.ndarray) -> "Sections":
        """The sections of these `columns`, given the `ranks` and `weights` of their `Combinations`."""
        counts = np.bincount(ranges(ranks)[0][columns.combination], minlength=len(ranks))
        owner, place = ranges(counts)
        padded = np.zeros((len(counts), *weights.shape[1:], counts.max()), np.float32)
        padded[owner, ..., place] = weights[columns.combination]
        turn = np.zeros((len(counts), counts.max()))
        turn[owner, place] = columns.turn / columns.turns
        return cls(padded, turn, counts=tuple(counts.tolist()), before=0, after=0)

    def some(self, sections: range) -> "Sections":
        """These `sections` alone, with no more padding than they need."""
        chosen = slice(sections.start, sections.stop)
        most = max(*self.counts[chosen], 1)
        return Sections(
            self.weights[chosen, ..., :most],
            self.turn[chosen, :most],
            counts=self.counts[chosen],
            before=sum(self.counts[: sections.start]),
            after=sum(self.counts[sections.stop :]),
        )

    def joined(self, values: Array) -> Array:
        """The sections' `values` side by side without their padding, with zeros for all other columns.

        The axes change from (section, any, place, ...) to (any, column of the table, ...).
        """
        parts = [each[:, :count] for each, count in zip(values, self.counts, strict=True)]
        before, after = (jnp.zeros((values.shape[1], count, *values.shape[3:])) for count in (self.before, self.after))
        return jnp.concatenate([before, *parts, after], axis=1)
