"""From the pieces of a workload to the arrays of its results."""

import numpy as np

from jaxplume.execution.computation import rows_from
from jaxplume.execution.storage import DeadEndError, State, Storage
from jaxplume.execution.workload import Block, Workload
from jaxplume.io.errors import InputError
from jaxplume.io.results.disk_array import Writable
from jaxplume.reporting.tallies import BY_GROUP, Means, Tally

MEAN = "concentration"
ROWS = ".values"


class Accumulator:
    """It takes one block after another. What it must remember within a block is in a `State`, which is saved.

    Attributes:
        arrays: A run has one for each tally, by its name. Members have their `ROWS`, with the axes (member, receptor,
            row). If their first row is a variable of the result as it is, that is `mean_apart`, as the `MEAN`.
    """

    def __init__(self, work: Workload, storage: Storage, mean_apart: bool) -> None:
        self._work = work
        self.arrays: dict[str, Writable] = {}
        receptors = len(work.job.receptors)
        if work.is_run:
            for tally in work.problem.reduction.tallies:
                shape = sum(tally.sizes), *self._shape(tally, receptors)
                self.arrays[tally.name] = storage.array(tally.name, ("time", "receptor", "group")[: len(shape)], shape)
            return
        shape = work.members.count, receptors
        if mean_apart:
            self.arrays[MEAN] = storage.array(MEAN, ("member", "receptor"), shape)
        if work.step_values > mean_apart:
            self.arrays[ROWS] = storage.array(ROWS, ("member", "receptor", "value"), (*shape, work.step_values))

    def add(self, state: State, block: Block, steps: np.ndarray, values: np.ndarray) -> None:
        """Take the `values` of further `steps`. The `state` is empty before a block's first."""
        if self._work.is_run:
            self._tally(state, block, steps, values[0])
        elif self._work.spans > 1:
            self._gather(state, block, steps.item(), values)
        else:
            self._store(block, steps, values)

    def end(self, state: State, block: Block) -> None:
        """All steps of the `block` have come."""
        reduction = self._work.problem.reduction.at(block.receptors)
        for tally in reduction.tallies if self._work.is_run else ():
            if not _is_hourly(tally):
                result = tally.finish(tuple(state[key] for key in tally.keys))
                self.arrays[tally.name][:, block.receptors] = reduction.converted(tally, self._work.hours, result)
            elif not self._work.job.good.all():
                self.arrays[tally.name][np.flatnonzero(~self._work.job.good), block.receptors] = np.nan

    def _shape(self, tally: Tally, receptors: int) -> tuple[int, ...]:
        return (receptors, self._work.group_count) if tally.series == BY_GROUP else (receptors,)

    def _tally(self, state: State, block: Block, hours: np.ndarray, fields: np.ndarray) -> None:
        wrong = ~np.isfinite(fields).all(axis=(1, 2))
        if wrong.any():
            which = f"hour number {hours[wrong].min() + 1}" if len(fields) == len(hours) else "some hour"
            raise InputError(
                f"{self._work.job.names.met}: {which} gives no finite concentration. Look for an extreme value in "
                "the weather, in the emissions or in the constants."
            )
        reduction = self._work.problem.reduction.at(block.receptors)
        series = reduction.series(hours, fields)
        is_first = not state
        for tally in reduction.tallies:
            if _is_hourly(tally):
                self.arrays[tally.name][hours, block.receptors] = series[tally.series]
                continue
            sums = tally.start(self._shape(tally, block.size)) if is_first else tuple(state[key] for key in tally.keys)
            state.update(zip(tally.keys, map(np.asarray, tally.add(sums, hours, series[tally.series])), strict=True))

    def _gather(self, state: State, block: Block, step: int, fields: np.ndarray) -> None:
        """A kind's fields are kept until its last span has come, since its members may be very many."""
        work = self._work
        kind, span = divmod(-1 - step, work.spans)
        state[f"fields {span}"] = fields
        if span == work.spans - 1:
            fields = np.concatenate([state.pop(f"fields {each}") for each in range(work.spans)], axis=1)
            for members, rows in rows_from(work, block, np.flatnonzero(work.members.kinds == kind), fields):
                self._store(block, members, rows)

    def _store(self, block: Block, members: np.ndarray, rows: np.ndarray) -> None:
        wrong = ~self._work.is_finite(rows)
        if wrong.any():
            raise DeadEndError(
                f"Member {members[wrong][0]} gives no finite concentration. Look for an extreme value in it, in the "
                "weather or in the emissions."
            )
        for name, array in self.arrays.items():
            array[members, block.receptors] = rows[..., 0] if name == MEAN else rows


def _is_hourly(tally: Tally) -> bool:
    """Whether its values are written as they come, so that a run never holds all hours."""
    return isinstance(tally, Means) and tally.is_hourly
