"""Pollutants from the same sources share a plan, whose search is a good part of a job's time."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from jaxplume.integrate.scenes.plan import Plan
from jaxplume.io.errors import setting
from jaxplume.job.job import Job
from jaxplume.members.members import Members

_MOST_KEPT = 8
"""So many of the latest plans are kept."""

_plans: ContextVar[list[tuple[object, Plan]] | None] = ContextVar("plans", default=None)


@contextmanager
def sharing_plans() -> Iterator[None]:
    """Within this, `shared_plan` keeps the plans that it makes."""
    with setting(_plans, []):
        yield


def shared_plan(job: Job, members: Members, is_summed: bool) -> Plan:
    """The plan for these `members`. It follows from an earlier one, if that differs only by its emissions."""
    kept = _plans.get()
    if kept is None:
        return members.plan(job, is_summed)
    silent = replace(job, sources=job.sources.replace(emission=0.0))
    key = type(job.model), silent.fingerprint(job.good, is_summed, members.tables)
    for its_key, earlier in kept:
        if its_key == key and (plan := earlier.for_emissions(job.sources.emission, job.receptors)):
            return plan
    plan = members.plan(job, is_summed)
    kept[:] = [*kept, (key, plan)][-_MOST_KEPT:]
    return plan
