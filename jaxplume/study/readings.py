"""The readings of monitors beside a job's hours, and the model's value for each."""

from datetime import datetime
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxplume.execution.driver import Runner
from jaxplume.io.errors import InputError, PathLike, counted, place, warn
from jaxplume.io.series.measurements import read_monitors
from jaxplume.job.hours import averaged
from jaxplume.job.job import Job
from jaxplume.members.accumulator import member_values
from jaxplume.members.workload import MemberWorkload
from jaxplume.reporting.report import Report
from jaxplume.reporting.totals import Total
from jaxplume.runtime.devices import cpu_device

_ENOUGH = 7
"""Clusters for a jackknife."""

_NEAR = 0.005
"""Within this share of the constants for which the hours were computed, their derivatives give the hours."""


class Matched(NamedTuple):
    """The readings that can be used.

    Attributes:
        receptors: The rows of those that have any.
        monitor: Which of those each reading belongs to.
        hours, lengths: The usable hours of one reading after another, counted among the usable, and how many each has.
        cluster: Readings with the same number may err together. `independent` says what the clusters are.
        counts: Of the readings that are used and not, as attributes of a result.
    """

    observed: np.ndarray
    receptors: np.ndarray
    monitor: np.ndarray
    hours: np.ndarray
    lengths: np.ndarray
    cluster: np.ndarray
    independent: str
    counts: dict[str, int]

    @property
    def account(self) -> str:
        """The counts in words."""
        words = "{:,} readings used, {:,} empty, {:,} at times that the weather lacks, {:,} in calm or missing hours"
        return words.format(*self.counts.values())


def matched(job: Job, monitors: PathLike) -> Matched:
    """A reading that is longer than an hour goes with its usable hours."""
    if job.receptors.name is None:
        raise InputError(f"{job.names.receptors}: monitors are found by name. Give the receptors a column name.")
    readings = read_monitors(monitors, job.receptors.name, job.met.clock)
    everything = [np.arange(len(job.good))] * len(readings.receptor)
    present = everything if readings.hours is None else _rows_of(job, readings.hours, place(monitors))
    spans, gap = [own[job.good[own]] for own in present], np.isnan(readings.concentration)
    has_weather, lengths = np.array([len(own) > 0 for own in present]), np.array([len(own) for own in spans])
    used = ~gap & (lengths > 0)
    counts = {
        "readings_used": int(used.sum()),
        "readings_empty": int(gap.sum()),
        "readings_without_weather": int(np.sum(~gap & ~has_weather)),
        "readings_in_unusable_hours": int(np.sum(~gap & has_weather & ~used)),
    }
    receptors, monitor = np.unique(readings.receptor[used], return_inverse=True)
    spans = [own for own, kept in zip(spans, used, strict=True) if kept]
    if readings.hours is None or any(len(own) > 25 for own, kept in zip(present, used, strict=True) if kept):
        # What a model misses at a place, it misses in every month.
        clusters = (monitor, "monitors") if len(receptors) >= _ENOUGH else (np.arange(len(monitor)), "readings")
    else:
        clusters = _days_or_hours(job, [own[0] for own in spans], place(monitors))
    hours = (np.cumsum(job.good) - 1)[np.concatenate([np.zeros(0, int), *spans])]
    return Matched(readings.concentration[used], receptors, monitor, hours, lengths[used], *clusters, counts)


def _rows_of(job: Job, periods: list[tuple[datetime, ...]], where: str) -> list[np.ndarray]:
    if job.stamps is None:
        raise InputError(f"{where}: readings with times need weather with times. Read it with read_met().")
    rows, wanted = dict[datetime, int](), {end for ends in periods for end in ends}
    for row, stamp in enumerate(job.stamps):
        if rows.setdefault(stamp.end, row) != row and stamp.end in wanted:
            raise InputError(f"{job.names.met}: two hours end at {stamp.end}, so a reading fits both. Remove one.")
    return [np.array([rows[end] for end in ends if end in rows], int) for ends in periods]


def _days_or_hours(job: Job, hours: list[int], where: str) -> tuple[np.ndarray, str]:
    days = np.array([(job.stamps or ())[row].day.toordinal() for row in hours])
    if len(set(days)) >= _ENOUGH:
        return days, "days"
    warn(f"{where}: with {counted(len(set(days)), 'day')} of readings, the intervals take each hour as independent.")
    return np.array(hours), "hours"


class Predictor:
    """The model's value for each reading, and its derivatives. Only the receptors that have readings are computed."""

    def __init__(self, report: Report, readings: Matched, free: list[str], runner: Runner) -> None:
        self._job, self._readings, self._free, self._runner = report.job.at(readings.receptors), readings, free, runner
        self._total = report.total and report.total.at(np.flatnonzero(self._job.good)[readings.hours])
        if self._total is not None and self._total.local is not None:
            own = np.repeat(readings.receptors[readings.monitor], readings.lengths)
            self._total = self._total.replace(local=self._total.local[0, own, None])
        self._constants: np.ndarray | None = None

    def __call__(self, factors: np.ndarray, background: float, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `background` adds to any that is given. The Jacobian has a column for each number of the arguments."""
        if self._constants is None or np.any(np.abs(constants / self._constants - 1) > _NEAR):
            self._compute(constants)
        hourly = self._hourly + np.tensordot(constants - self._constants, self._slopes, 1)
        total, slope = hourly @ factors, np.ones(len(hourly))
        if self._total is not None:
            with jax.enable_x64(), jax.default_device(cpu_device()):
                total, slope = map(np.asarray, _with_slope(self._total, total))
        columns = np.c_[total + background, slope[:, None] * hourly, slope**0, (slope * (self._slopes @ factors)).T]
        means = averaged(columns, self._readings.lengths)
        return means[:, 0], means[:, 1:]

    def _compute(self, constants: np.ndarray) -> None:
        """Each reading's hours from each group. A member takes the derivative by one constant."""
        job, count = self._job, len(self._free)
        members = {name: np.full(count, value) for name, value in zip(self._free, constants, strict=True)}
        directions = dict(zip(self._free, np.eye(count), strict=True))
        work = MemberWorkload(
            Report(job, None, None), members or {"emission_factor": np.ones(1)}, directions, average=None
        )
        found = member_values(work, self._runner)
        found = found.reshape(*found.shape[:3], -1, len(job.sources.groups))
        picked = found[:, :, np.repeat(self._readings.monitor, self._readings.lengths), self._readings.hours]
        picked = picked if (membership := job.membership()) is None else picked @ membership
        self._constants, self._hourly, self._slopes = constants, picked[0, 0], picked[-1, :count]


@jax.jit
def _with_slope(total: Total, sources: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda own: total.parts(own[:, None])[0][:, 0], (sources,), (sources**0,))
