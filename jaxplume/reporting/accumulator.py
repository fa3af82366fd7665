"""From blocks of hours to the means and the tallies of several series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxplume.execution.storage import State, Storage
from jaxplume.io.errors import InputError
from jaxplume.job.job import Job
from jaxplume.reporting.extremes import Tally
from jaxplume.reporting.means import Means
from jaxplume.reporting.report import Report

WHOLE = "whole"
Series = str | int
"""`concentration`, a part of the total, or the `WHOLE`. A number is a deck's group, as AERMOD reports it."""

_MOST_DENSE = 2**16
"""A matrix of groups with more entries is kept sparse."""


def _membership(job: Job) -> Any:
    """The matrix that sums the sources' groups to those of a deck, or else to the user's. None is the identity."""
    if not job.sources.overlays:
        matrix = job.membership()
        return None if matrix is None else matrix.astype(np.float32)
    rows_of = dict[str, list[int]]()
    for row, name in enumerate(names := job.named(job.sources.groups)):
        rows_of.setdefault(name, []).append(row)
    pairs = [
        (row, column)
        for column, overlay in enumerate(job.sources.overlays)
        for name in overlay.groups
        for row in rows_of.get(name, ())
    ]
    entries = tuple(np.array(pairs, int).reshape(-1, 2).T)
    shape = len(names), len(job.sources.overlays)
    if shape[0] * shape[1] > _MOST_DENSE:
        from scipy.sparse import csc_array

        return csc_array((np.ones(len(pairs), np.float32), entries), shape)
    matrix = np.zeros(shape, np.float32)
    matrix[entries] = 1
    return matrix


class SeriesAccumulator:
    """Once it is driven, the `means` hold their values, and `rows` has those of each tally."""

    def __init__(
        self, report: Report, means: Sequence[tuple[Series, Means]], tallies: Sequence[tuple[Series, Tally]]
    ) -> None:
        self._report, self._means, self._tallies = report, means, tallies
        self._names = {name for name, _ in (*means, *tallies)}
        self._membership = _membership(report.job)
        self.numbers = sum(own.numbers for _, own in (*means, *tallies))

    def open(self, storage: Storage) -> None:
        for _, means in self._means:
            means.open(storage)
        count, axes = len(self._report.job.receptors), ("row", "receptor")
        self.rows = [storage.array(own.stored, axes, (sum(own.sizes), count)) for _, own in self._tallies]

    def fresh(self, receptors: slice) -> State:
        parts = [means.fresh(receptors) for _, means in self._means]
        parts += [tally.start(receptors.stop - receptors.start) for _, tally in self._tallies]
        return {name: values for part in parts for name, values in part.items()}

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: np.ndarray) -> None:
        wrong = ~np.isfinite(values).all(axis=(1, 2))
        if wrong.any():
            which = f"hour number {rows[wrong].min() + 1}" if len(values) == len(rows) else "some hour"
            raise InputError(
                f"{self._report.job.names.met}: {which} gives no finite concentration. Look for an extreme value in "
                "the weather, in the emissions or in the constants."
            )
        found = self._series(receptors, rows, values)
        for name, means in self._means:
            means.add(state, receptors, rows, found[name])
        for name, tally in self._tallies:
            state |= tally.add(state, rows, found[name])

    def end(self, state: State, receptors: slice) -> None:
        for _, means in self._means:
            means.end(state, receptors)
        for (_, tally), rows in zip(self._tallies, self.rows, strict=True):
            rows[:, receptors] = tally.finish(state)

    def _series(self, receptors: slice, rows: np.ndarray, values: np.ndarray) -> dict[Series, np.ndarray]:
        """ARM2's ratio is that of all sources, and multiplies each group."""
        total, overlays = self._report.total, self._report.job.sources.overlays
        groups = values
        if self._membership is not None:
            groups = (values.reshape(-1, values.shape[2]) @ self._membership).reshape(*values.shape[:2], -1)
        found: dict[Series, np.ndarray] = {"concentration": groups}
        if self._names == {*found}:
            return found
        emitted = values.sum(axis=2)
        parts = emitted, emitted, np.zeros(1, values.dtype)
        if total is not None:
            parts = total.at_receptors(receptors).at(rows, None if len(values) == len(rows) else 1.0).parts(emitted)
            found.update(zip(total.meanings, parts, strict=True))
        numbers = [name for name in self._names if isinstance(name, int)]
        ratio = parts[1] / np.where(emitted > 0, emitted, 1) if numbers else 1
        for index in numbers:
            found[index] = ratio * groups[..., index] + overlays[index].background * parts[2]  # type: ignore[index]
        return found | {WHOLE: parts[0]}
