"""The loop of every study: blocks are computed here or on a cluster, taken in order, and checkpointed."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from jaxplume.execution.cluster import Cluster, on_cluster
from jaxplume.execution.fingerprints import Fingerprint
from jaxplume.execution.platforms import within_memory
from jaxplume.execution.progress import progress_bar
from jaxplume.execution.storage import State, Storage
from jaxplume.execution.workload import ReceptorBlock, Workload
from jaxplume.io.errors import counted, warn
from jaxplume.runtime.devices import work_rate


@dataclass
class Stages:
    """The pieces of a study's work, and how much of them an earlier try has saved.

    Attributes:
        sizes: The work of each, in any unit, or None if it is not known how many will come.
        saved: The share that was saved, of each that has begun.
        told: Whether the user has been told of it.
    """

    sizes: Sequence[float] | None
    saved: list[float] = field(default_factory=list)
    told: bool = False

    def resumed(self, share: float) -> str | None:
        """Take the `share` of the next stage that was saved. Give the news, if the saved work ends here."""
        self.saved.append(share)
        is_last = self.sizes is not None and len(self.saved) == len(self.sizes)
        if self.told or not any(self.saved) or (share == 1 and not is_last):
            return None
        self.told = True
        if self.sizes is None:
            finished = counted(self.saved.count(1), "step")
            return f"Resuming: {finished} and {_per_cent(share)} of the next are done already. More may follow."
        done = np.dot(self.saved, self.sizes[: len(self.saved)]) / sum(self.sizes)
        return f"Resuming: {_per_cent(done)} of the work is done already."


def _per_cent(share: float) -> str:
    return f"{int(100 * share + 1e-9)} %"


@dataclass(frozen=True)
class Runner:
    """Where a job runs, and what it shows.

    Attributes:
        say: Takes a line of news.
        plans: Those of all that it has run, in words.
        stages: Those of the study that it runs, if that has several pieces of work.
    """

    storage: Storage = field(default_factory=Storage)
    progress: bool = True
    cluster: Cluster | None = None
    say: Callable[[str], None] = lambda line: None
    plans: list[str] = field(default_factory=list)
    stages: Stages | None = None

    @property
    def attributes(self) -> dict[str, str]:
        """For the result of all that it has run."""
        return {"plan": " ".join(dict.fromkeys(self.plans))}

    def in_stages(self, sizes: Sequence[float] | None) -> "Runner":
        """For a study with several pieces of work. Their `sizes` are as for `Stages`."""
        self.storage.begin_stages(None if sizes is None else len(sizes))
        return replace(self, stages=Stages(sizes))

    def next_stage(self) -> "Runner":
        """For one of those pieces. A study that resumes must ask for them in the same order."""
        return replace(self, storage=self.storage.next_stage())


class Accumulator(Protocol):
    """Turns the values of one block of receptors after another into results.

    Attributes:
        numbers: How many its state holds for each receptor and group.
    """

    numbers: int

    def open(self, storage: Storage) -> None:
        """Ask for the arrays of the results."""

    def fresh(self, receptors: slice) -> State:
        """The state before any row."""

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: np.ndarray) -> None:
        """Take some rows."""

    def end(self, state: State, receptors: slice) -> None:
        """All rows have come."""


def drive(work: Workload, accumulator: Accumulator, runner: Runner, *choices: object) -> None:
    """Do all of `work` that the storage has not saved. `choices` are what decides the results, besides the job."""
    storage, count = runner.storage, len(work.job.receptors)
    state = storage.begin(Fingerprint(work.job, choices)) or {}
    accumulator.open(storage)
    if state and not storage.vouches():
        state = {}
        accumulator.open(storage)
    limit = work.first_limit(accumulator.numbers)
    rate = work_rate(runner.cluster and (runner.cluster.platform or "cpu"))
    work.begin(state.pop("order", None), limit, rate)
    runner.plans.append(str(work.plan))
    *place, done = state.pop("position", np.array([0, 0, limit, len(work.order)])).tolist()
    begun, total = ReceptorBlock(*place), count * len(work.order)
    finished = begun.start * len(work.order) + (begun.stop - begun.start) * done
    if news := (runner.stages or Stages([1])).resumed(finished / total):
        runner.say(news)
    if finished == total:
        return

    def remaining() -> Iterator[tuple[ReceptorBlock, np.ndarray]]:
        if done < len(work.order):
            yield begun, work.order[done:]
        for part in work.parts(begun.stop, min(begun.limit, limit), rate):
            yield part, work.order

    blocks = on_cluster(runner.cluster, work, remaining(), runner.say) if runner.cluster else _here(work, remaining())
    with progress_bar("Computing", total, runner.progress) as advance, closing(blocks), within_memory():
        advance(finished)
        current, taken, reached = begun, done, finished > 0
        for part, rows, values in blocks:
            if part != current:
                current, taken, state = part, 0, accumulator.fresh(part.receptors)
            accumulator.add(state, part.receptors, rows, values)
            taken, reached = taken + len(rows), reached or bool(values.any())
            if ended := taken == len(work.order):
                accumulator.end(state, part.receptors)
                state = {}
            position = {"order": work.order, "position": np.array([*part, taken])}
            storage.checkpoint(state | position, last=ended and part.stop == count)
            advance(len(rows) * (part.stop - part.start))
    if not reached:
        warn("Every concentration from the sources is 0. Check their heights and emissions, and the receptors' places.")


def _here(
    work: Workload, parts: Iterator[tuple[ReceptorBlock, np.ndarray]]
) -> Generator[tuple[ReceptorBlock, np.ndarray, np.ndarray], None, None]:
    for part, rows in parts:
        for block in work.values(work.prepared(part), rows):
            yield part, *block
