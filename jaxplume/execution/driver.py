"""The loop of every study: blocks are computed here or on a cluster, taken in order, and checkpointed."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

from jaxplume.execution.accumulator import Accumulator
from jaxplume.execution.cluster import Cluster, Pieces, Remaining, on_cluster
from jaxplume.execution.computation import Computation
from jaxplume.execution.fingerprints import Fingerprint
from jaxplume.execution.platforms import within_memory
from jaxplume.execution.progress import progress_bar
from jaxplume.execution.storage import Storage
from jaxplume.execution.workload import Block, Workload
from jaxplume.io.errors import counted, warn
from jaxplume.io.results.disk_array import Writable
from jaxplume.runtime.devices import work_rate


@dataclass
class Stages:
    """The stages of a study's work, and how much of them an earlier try has saved.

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
        stages: Those of the study that it runs, if that has several.
    """

    storage: Storage = field(default_factory=Storage)
    progress: bool = True
    cluster: Cluster | None = None
    say: Callable[[str], None] = lambda line: None
    plans: list[str] = field(default_factory=list)
    stages: Stages | None = None

    @property
    def attributes(self) -> dict[str, str]:
        """What a result says of all that it has run."""
        return {"plan": " ".join(dict.fromkeys(self.plans))}

    def in_stages(self, sizes: Sequence[float] | None) -> "Runner":
        """The runner of a study with several stages. Their `sizes` are as for `Stages`."""
        self.storage.begin_stages(None if sizes is None else len(sizes))
        return replace(self, stages=Stages(sizes))

    def next_stage(self) -> "Runner":
        """The runner of one stage. A study that resumes must ask for them in the same order."""
        return replace(self, storage=self.storage.next_stage())

    def for_part(self, name: str) -> "Runner":
        """The runner of a stage that is a whole study. Its news has this `name`, and earlier parts stay readable."""
        storage = self.storage.next_stage(closes_last=False)
        return replace(self, storage=storage, plans=[], say=lambda line: self.say(f"{name}: {line}"))


def drive(work: Workload, runner: Runner, *choices: object, mean_apart: bool = False) -> dict[str, Writable]:
    """Do all `work` that the storage has not saved, and give the arrays of its `Accumulator`.

    The `choices` are what decides the results, besides the job.
    """
    storage = runner.storage
    state = storage.begin(Fingerprint(work.job, choices)) or {}
    accumulator = Accumulator(work, storage, mean_apart)
    if state and not storage.checksums_match():
        state = {}
        accumulator = Accumulator(work, storage, mean_apart)
    rate = work_rate(runner.cluster and (runner.cluster.platform or "cpu"))
    work.begin(state.pop("order", None), rate)
    runner.plans.append(str(work.plan))
    steps = len(work.order)
    *place, done = state.pop("position", np.array([0, 0, work.most_receptors, steps])).tolist()
    current = Block(*place)
    total = len(work.job.receptors) * steps
    finished = current.start * steps + current.size * done
    if news := (runner.stages or Stages([1])).resumed(finished / total):
        runner.say(news)
    if finished == total:
        return accumulator.arrays

    remaining = [(current, work.order[done:])] if done < steps else []
    limit = min(current.limit, work.most_receptors)
    remaining += [(block, work.order) for block in work.blocks(current.stop, limit, rate)]
    pieces = on_cluster(runner.cluster, work, remaining, runner.say) if runner.cluster else _here(work, remaining)
    any_reached = finished > 0
    with progress_bar("Computing", total, runner.progress) as advance, closing(pieces), within_memory():
        advance(finished)
        for block, some, values in pieces:
            done = len(some) + (done if block == current else 0)
            current = block
            accumulator.add(state, block, some, values)
            any_reached = any_reached or bool(values.any())
            if done == steps:
                accumulator.end(state, block)
                state = {}
            position = {"order": work.order, "position": np.array([*block, done])}
            storage.checkpoint(state | position, last=done == steps and block.stop == len(work.job.receptors))
            advance(len(some) * block.size)
    if not any_reached:
        warn("Every concentration from the sources is 0. Check their heights and emissions, and the receptors' places.")
    return accumulator.arrays


def _here(work: Workload, remaining: Remaining) -> Pieces:
    for block, steps in remaining:
        for piece in Computation(work, block).values(steps):
            yield block, *piece
