"""From the concentrations of some hours to the series that are tallied, and from all hours to the reported values."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.job.job import Membership, regrouped
from jaxplume.reporting.arrays import namespace
from jaxplume.reporting.tallies import BY_GROUP, EMITTED, PARTS, Series, Tally
from jaxplume.reporting.totals import Total
from jaxplume.runtime.pytree import AnyArray, Pytree, static


class Reduction(Pytree):
    """All that follows the plumes. It takes `fields`, which are concentrations with the axes (hour, receptor, group).

    Attributes:
        good: Whether each hour of the job is usable, if the fields have unusable ones too. Theirs are 0.
        membership: It sums the sources' groups to those that are reported.
        picked: The rows to keep, if not all.
        is_summed: Whether the sum of the hours may stand for them, so that the fields have a single hour.
        with_background: Whether each group of a deck includes the background.
    """

    total: Total | None
    tallies: tuple[Tally, ...]
    good: AnyArray | None = None
    membership: Membership = None
    picked: AnyArray | None = None
    is_summed: bool = static(default=False)
    with_background: tuple[bool, ...] = static(default=())

    def at(self, receptors: slice) -> Self:
        """The reduction for some of the receptors."""
        total = self.total and self.total.at_receptors(receptors)
        return self.replace(total=total, tallies=tuple(tally.at(receptors) for tally in self.tallies))

    def for_all_hours(self, good: np.ndarray) -> Self:
        """The reduction of fields that also have the hours which are not `good`.

        Those take the background of an hour that is, so that no gap spoils a derivative.
        """
        stand_ins = np.where(good, np.arange(len(good)), good.argmax())
        return self.replace(total=self.total and self.total.at(stand_ins), good=good)

    def series(self, hours: AnyArray, fields: AnyArray) -> dict[Series, AnyArray]:
        """At least those that the tallies take, in these `hours`. One receptor stands for all that are the same."""
        xp = namespace(self, fields)
        wanted = {tally.series for tally in self.tallies}
        groups = regrouped(fields, self.membership)
        found: dict[Series, AnyArray] = {BY_GROUP: groups}
        if wanted == {BY_GROUP}:
            return found
        found[EMITTED] = emitted = fields.sum(axis=2)
        parts = self.parts(hours, emitted)
        found.update(zip(PARTS, parts, strict=True))
        if deck_groups := [series for series in wanted if isinstance(series, int)]:
            # ARM2's ratio is that of all sources, and multiplies each group.
            ratio = parts[1] / xp.where(emitted > 0, emitted, 1)
            found |= {each: ratio * groups[..., each] + self.with_background[each] * parts[2] for each in deck_groups}
        return found

    def parts(self, hours: AnyArray, emitted: AnyArray) -> tuple[AnyArray, ...]:
        """The `PARTS` of the total in these `hours`, from the sum of all sources.

        A chemistry that takes means has no such parts. The sum stands for each, and its mean is `converted`.
        """
        if self.total is None:
            return emitted, emitted, np.zeros(1, emitted.dtype)
        if self.total.is_of_means:
            return emitted, emitted, emitted
        total = self.total.at(hours)
        if self.is_summed:
            return total.summed(True if self.good is None else self.good[hours]).parts(emitted)
        parts = total.parts(emitted)
        if self.good is None:
            return parts
        return tuple(jnp.where(self.good[hours][:, None], part, 0) for part in parts)

    def converted(self, tally: Tally, hours: AnyArray, result: AnyArray) -> AnyArray:
        """A `tally`'s `result` for all `hours`, after any chemistry that takes means."""
        total = self.total
        if total is None or not total.is_of_means or tally.series not in PARTS:
            return result
        xp = namespace(self, result)
        counts = 1 if self.good is None else self.good[hours]
        columns = total.at(hours).columns
        means = {name: tally.of(hours, (column * counts)[:, None])[:, 0] for name, column in columns.items()}
        is_empty = xp.isnan(means["background"])[:, None]
        # An empty mean must not spoil the derivatives of the others.
        air = total.replace(columns={name: xp.nan_to_num(mean) for name, mean in means.items()})
        part = air.parts(xp.where(is_empty, 0, result))[PARTS.index(tally.series)]
        return xp.where(is_empty, np.nan, part)

    def rows(self, hours: AnyArray, fields: Array) -> Array:
        """Those of all tallies, from all `hours`. With no tally, each hour has a row for each group."""
        if not self.tallies:
            return fields.swapaxes(1, 2).reshape(-1, fields.shape[1])
        series = self.series(hours, fields)
        results = [self.converted(tally, hours, tally.of(hours, series[tally.series])) for tally in self.tallies]
        rows = jnp.vstack([jnp.broadcast_to(result, (len(result), fields.shape[1])) for result in results])
        return rows if self.picked is None else rows[self.picked]
