"""Each source's share of the mean at one receptor."""

import numpy as np
from jax import Array

from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.workload import Workload
from jaxplume.io.results.layout import Variable, described, names, numbered
from jaxplume.job.job import Job
from jaxplume.members.problem import Problem
from jaxplume.members.variation import Member
from jaxplume.physics.site import Receptors, labels_of
from jaxplume.reporting.means import means_of
from jaxplume.reporting.reduction import Reduction
from jaxplume.reporting.tallies import BY_GROUP
from jaxplume.runtime.loops import row_of


def source_shares(job: Job, runner: Runner) -> dict[str, Variable]:
    """The shares at the job's only receptor. They come from a run in which each source is a group."""
    mean = means_of(job, "period")[1].replace(name=".shares", series=BY_GROUP)
    work = _BySource(job, Reduction(None, (mean,)))
    parts = np.asarray(drive(work, runner.next_stage(), "shares")[mean.name][:], float)[0, 0]
    shares = parts / (parts.sum() or np.nan)
    return {
        "share": described(("source",), shares, "share of the mean", coordinates="source_group"),
        "source": numbered("source", len(job.sources), "row of the link or point source"),
        "source_group": names("source", job.named(labels_of(job.sources)), "group of the source"),
    }


class _Footprint(Problem):
    def fields(self, member: Member) -> Array:
        """Each source's part of the sum of the span's hours, from one gradient by the emissions."""
        assert self.scene is not None
        met = row_of(self.met.replace(stamps=None), self.span.periods)
        factors = self.span.factors.T * len(met)
        is_followed = self.followed == np.arange(len(factors))[:, None, None]
        return self.scene.footprint(self.model, met, is_followed, factors)[None, None]


class _BySource(Workload):
    @property
    def group_count(self) -> int:
        return len(self.job.sources)

    @property
    def passes(self) -> float:
        return 3.0  # A gradient costs about three forward runs.

    def prepared(self, receptors: Receptors) -> Problem:
        return _Footprint(**vars(self.problem)).replace(scene=self.plan.scene(receptors))
