"""Where the members' values are kept."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.storage import DeadEndError, State, Storage
from jaxplume.members.workload import MemberWorkload
from jaxplume.runtime import devices


class MemberAccumulator:
    """Keeps every member's `values`. If their `first` is a result's `concentration`, that has an array of its own."""

    def __init__(self, work: MemberWorkload, first: bool = False) -> None:
        self._work, self._apart, self.numbers = work, first, work.numbers

    def open(self, storage: Storage) -> None:
        axes, shape = ("member", "receptor"), (self._work.count, len(self._work.job.receptors))
        self.first: Any = None
        self.values: Any = None
        if self._apart:
            self.first = storage.array("concentration", axes, shape)
        if self._work.row_values > self._apart:
            self.values = storage.array(".values", (*axes, "value"), (*shape, self._work.row_values))

    def fresh(self, receptors: slice) -> State:
        return {}

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: Any) -> None:
        if rows[0] >= 0:
            self._store(receptors, rows, values)
            return
        for index, (kind, span) in enumerate(zip(*np.divmod(-1 - rows, self._work.spans), strict=True)):
            # They stay on their device, unless a checkpoint is due.
            state[f"span {span}"] = jax.device_put(values[index], devices.default_device())
            if span == self._work.spans - 1:
                fields = jnp.concatenate([state.pop(f"span {each}") for each in range(span + 1)], axis=1)
                for members, found in self._work.reports(fields, self._work.members_of(kind), receptors):
                    self._store(receptors, members, found)

    def _store(self, receptors: slice, members: np.ndarray, values: np.ndarray) -> None:
        reduced = self._work.reporter.reduction is not None
        wrong = ~np.isfinite(values[..., 0] if reduced else values).reshape(len(members), -1).all(axis=1)
        if wrong.any():
            raise DeadEndError(
                f"Member {members[wrong][0]} gives no finite concentration. Look for an extreme value in it, in the "
                "weather or in the emissions."
            )
        if self.first is not None:
            self.first[members, receptors] = values[..., 0]
        if self.values is not None:
            self.values[members, receptors] = values

    def end(self, state: State, receptors: slice) -> None:
        pass


def member_values(work: MemberWorkload, runner: Runner) -> np.ndarray:
    """All of them in memory, as one stage of a study. The axes are (order of derivative, member, receptor, value)."""
    drive(work, accumulator := MemberAccumulator(work), runner.next_stage(), *work.choices)
    found = np.asarray(accumulator.values[:], float)
    return np.moveaxis(found.reshape(*found.shape[:2], len(work.tables), -1), 2, 0)
