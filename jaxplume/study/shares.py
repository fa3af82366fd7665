"""Each source's share of the mean at one receptor."""

from collections.abc import Iterator

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.storage import State, Storage
from jaxplume.execution.workload import BLOCK_SECONDS, ReceptorBlock, Workload
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.io.results.layout import Variable, described, names, numbered
from jaxplume.job.job import Job
from jaxplume.physics.site import labels_of
from jaxplume.runtime.loops import even_size

_GRADIENT = 3.0
"""Its cost in forward runs."""


def source_shares(job: Job, runner: Runner) -> dict[str, Variable]:
    """At the job's only receptor."""
    drive(_Footprints(job), sums := _Sums(len(job.sources)), runner.next_stage(), "shares")
    parts, sources = np.asarray(sums.values[:], float)[0, 0], job.sources
    return {
        "share": described(
            ("source",), parts / (parts.sum() or np.nan), "share of the mean", coordinates="source_group"
        ),
        "source": numbered("source", len(sources), "row of the link or point source"),
        "source_group": names("source", job.named(labels_of(sources)), "group of the source"),
    }


class _Footprints(Workload):
    """Its rows are those of the usable weather, and a block gives their sum for each source."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.plan = job.plan(summed=False)
        self.order = np.arange(len(job.usable_met))
        self.row_values = 1

    def begin(self, order: np.ndarray | None, limit: int, rate: float) -> None:
        most = rate * BLOCK_SECONDS / (_GRADIENT * self.row_work(1))
        self.step = even_size(len(self.order), max(int(most), 1))

    def prepared(self, part: ReceptorBlock) -> Scene:
        return self.plan.scene(self.job.receptors[part.receptors])

    def values(self, scene: Scene, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        job, (profiles, followed) = self.job, self.job.profiles()
        met, factors, weights = job.usable_met, job.weights(), followed == np.arange(profiles.shape[1])[:, None, None]
        for own in np.split(rows, range(self.step, len(rows), self.step)):
            padded, real = np.pad(own, (0, self.step - len(own)), mode="edge"), np.arange(self.step) < len(own)
            yield (
                own,
                self.step * np.asarray(scene.footprint(job.model, met[padded], weights, factors[:, padded] * real)),
            )


class _Sums:
    numbers = 1

    def __init__(self, count: int) -> None:
        self._count = count

    def open(self, storage: Storage) -> None:
        self.values = storage.array(".shares", ("row", "receptor", "source"), (1, 1, self._count))

    def fresh(self, receptors: slice) -> State:
        return {"sums": np.zeros(self._count)}

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: np.ndarray) -> None:
        state["sums"] += values

    def end(self, state: State, receptors: slice) -> None:
        self.values[:, receptors] = state["sums"]
