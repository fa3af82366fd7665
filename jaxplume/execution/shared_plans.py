"""Pollutants from the same sources share a plan, whose search is a good part of a job's time."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import numpy as np

from jaxplume.integrate.scenes.plan import Plan
from jaxplume.integrate.scenes.ways import Convolution
from jaxplume.io.errors import setting
from jaxplume.job.job import Job
from jaxplume.members.members import Members

_MOST_KEPT = 8
"""So many of the latest plans are kept."""

_MOST_UNLIKE = 2.0
"""A plan serves other emissions if their ratio to its own differs by at most this factor between sources.

The emissions decide only how finely a table holds meander's peak, through each link's share at a receptor.
"""

_plans: ContextVar[list[tuple[object, Plan]] | None] = ContextVar("plans", default=None)


@contextmanager
def sharing_plans() -> Iterator[None]:
    """Within this, `shared_plan` keeps the plans that it makes."""
    with setting(_plans, []):
        yield


def shared_plan(job: Job, members: Members, is_summed: bool) -> Plan:
    """The plan for these `members`. It is an earlier one, if that was for the same job with like emissions."""
    kept = _plans.get()
    if kept is None:
        return members.plan(job, is_summed)
    silent = replace(job, sources=job.sources.replace(emission=0.0))
    key = type(job.model), silent.fingerprint(job.good, is_summed, members.tables)
    for its_key, plan in kept:
        if its_key == key and _are_alike(plan.sources.emission, job.sources.emission):
            return replace(plan, sources=job.sources)
    plan = members.plan(job, is_summed)
    if not plan.uses(Convolution):  # Its atlas is checked for its own emissions.
        kept[:] = [*kept, (key, plan)][-_MOST_KEPT:]
    return plan


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    emits = first > 0
    if not emits.any() or (emits != (second > 0)).any():
        return False
    ratios = second[emits] / first[emits]
    return bool(ratios.max() <= _MOST_UNLIKE * ratios.min())
