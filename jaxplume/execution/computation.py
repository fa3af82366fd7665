"""The steps of a workload at one block of receptors, on this machine's devices."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import jax
import numpy as np

from jaxplume.execution.workload import BLOCK_SECONDS, MOST_LANES, MOST_SHARING, Block, Workload
from jaxplume.members.batches import Orders, in_batches, shared_rows, some_fields, some_rows, thread_count, with_slope
from jaxplume.members.problem import Problem, span_of
from jaxplume.runtime import devices
from jaxplume.runtime.pytree import as_floats

Piece = tuple[np.ndarray, np.ndarray]
"""Some steps and their values.

Those of members are rows, as `in_batches` gives them. Those of a span are fields, with the axes (value or derivative,
hour, receptor, group).
"""

_BYTES_AT_WORK = 16
"""A member needs about so many for each number of its fields and its rows."""


class Computation:
    """It holds the block's scene. The devices share out members in batches, and else the receptors."""

    def __init__(self, work: Workload, block: Block) -> None:
        self._work = work
        self._block = block
        self._batched = work.batched()
        self._latest: tuple[int, np.ndarray] | None = None
        shares = 1 if self._batched.any() else len(devices.local_devices())
        edges = np.unique(np.linspace(block.start, block.stop, shares + 1).astype(int))
        receptors = [work.job.receptors[start:stop] for start, stop in pairwise(edges)]
        self._problems = devices.on_each_device(work.prepared, receptors)
        self._everywhere = devices.on_all_devices(self._problems[0]) if self._batched.any() else None

    def values(self, steps: np.ndarray) -> Iterator[Piece]:
        """Some of the `steps` at a time, in order."""
        work = self._work
        if work.is_run:
            # One span's small loops leave a core idle, and so does storing its result.
            spans = _filling(steps, work.job.hours.counts[steps], work.span_size)
            yield from zip(spans, devices.in_threads(partial(self._fields, 0), spans, 2), strict=True)
        elif work.spans > 1:
            yield from zip(steps[:, None], devices.in_threads(self._of_span, steps, thread_count()), strict=True)
        else:
            for members in _alike(steps, self._batched[steps]):
                yield from self._in_batches(members) if self._batched[members[0]] else self._by_kind(members)

    def _fields(self, member: int, hours: np.ndarray) -> np.ndarray:
        """They are computed outside `jit`, so that the hours which the scene does not cover are computed too."""
        span = span_of(self._work.job, hours, self._work.span_size)

        def compute(problem: Problem) -> np.ndarray:
            found = with_slope(problem.replace(span=span).fields, as_floats(self._work.members.at(member)))
            return np.stack(jax.device_get(found)) if len(found) > 1 else jax.device_get(found[0])[None]

        parts = devices.on_each_device(compute, self._problems)
        return (np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0])[:, : len(hours)]

    def _of_span(self, step: int) -> np.ndarray:
        kind, span = divmod(-1 - step, self._work.spans)
        return self._fields(self._work.members.first[kind], self._work.split_hours()[span])

    def _of_kind(self, members: np.ndarray) -> np.ndarray:
        """The latest fields are kept, since a worker may get the members of one kind in several tasks."""
        kind = self._work.members.kinds[members[0]]
        latest = self._latest
        if latest is None or latest[0] != kind:
            self._latest = latest = kind, self._fields(members[0], self._work.hours)
        return latest[1]

    def _by_kind(self, members: np.ndarray) -> Iterator[Piece]:
        kinds = _alike(members, self._work.members.kinds[members])
        for alike, fields in zip(kinds, devices.in_threads(self._of_kind, kinds, thread_count()), strict=True):
            yield from rows_from(self._work, self._block, alike, fields)

    def _in_batches(self, members: np.ndarray) -> Iterator[Piece]:
        work = self._work
        second_stage = devices.on_all_devices(work.problem.at(self._block.receptors))

        def compute(batch: np.ndarray) -> Orders:
            tables = work.members.at(batch)
            fields = devices.sharded(some_fields)(self._everywhere, tables)
            return devices.sharded(some_rows)(second_stage, (fields, tables))

        for batch, rows in in_batches(compute, members, self._most_lanes()):
            for index in np.flatnonzero(~work.is_finite(rows)):  # The scene may not cover some of its hours.
                _, rows[index : index + 1] = next(self._by_kind(batch[index : index + 1]))
            yield batch, rows

    def _most_lanes(self) -> int:
        """How many members with plumes of their own go side by side on a device."""
        work = self._work
        if devices.accelerator_space() is None:
            return 1  # They would only spoil a CPU's caches.
        hours = 1 if work.problem.reduction.is_summed else work.span_size
        numbers = work.orders * hours * self._block.size * len(work.job.sources.groups)
        in_time = int(devices.work_rate() * BLOCK_SECONDS / max(work.span_work(self._block.size), 1))
        return max(min(work.lanes(_BYTES_AT_WORK * numbers + devices.CPU_SPACE), MOST_LANES, in_time), 1)


def rows_from(work: Workload, block: Block, members: np.ndarray, fields: np.ndarray) -> Iterator[Piece]:
    """The rows of `members` that share their `fields`."""
    shared = devices.on_all_devices((work.problem.at(block.receptors), tuple(fields)))
    most = min(work.lanes(_BYTES_AT_WORK * (fields.size + block.size * work.step_values)), MOST_SHARING)
    return in_batches(lambda batch: devices.sharded(shared_rows)(shared, work.members.at(batch)), members, most)


def _alike(steps: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """The `steps`, cut wherever their `labels` change."""
    return np.split(steps, np.flatnonzero(np.diff(labels)) + 1)


def _filling(hours: np.ndarray, counts: np.ndarray, size: int) -> list[np.ndarray]:
    """The `hours`, which have `counts` of periods, cut into spans of at most `size` periods."""
    reached = np.r_[0, np.cumsum(counts)]
    cuts = [0]
    while cuts[-1] < len(hours):
        cuts.append(int(np.searchsorted(reached, reached[cuts[-1]] + size, "right")) - 1)
    return np.split(hours, cuts[1:-1])
