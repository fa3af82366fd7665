"""The readings of monitors beside a job's hours, and the model's value for each."""

import math
from datetime import datetime
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxplume.execution.driver import Runner
from jaxplume.io.errors import InputError, PathLike, counted, note, place, spelled, warn
from jaxplume.io.series.measurements import read_monitors
from jaxplume.job.hours import averaged
from jaxplume.job.job import Job, regrouped
from jaxplume.reporting.report import Report
from jaxplume.reporting.totals import Total, warn_unless_annual
from jaxplume.runtime.devices import cpu_device
from jaxplume.study.member_rows import member_rows

_ENOUGH = 7
"""Clusters for a jackknife."""

_SPARE = 2
"""A fit needs so many more readings than it has unknowns."""

_LEAST_COVERAGE = 0.75
"""The share of a reading's hours for which there must be weather."""

_LONGEST_DAY = 25
"""The hours of a day on which the clocks go back."""

_COUNTED = {
    "readings_used": "readings used",
    "readings_empty": "empty",
    "readings_without_weather": "at times that the weather lacks",
    "readings_in_unusable_hours": "in calm or missing hours",
    "readings_with_little_weather": "with too little weather",
}

_NEAR = 0.005
"""Within this share of the constants for which the hours were computed, their derivatives give the hours."""


class Matched(NamedTuple):
    """The readings that can be used.

    Attributes:
        receptors: The indices of those that have any.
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
        return _in_words(self.counts)


def _in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {_COUNTED[name]}" for name, count in counts.items())


def matched(
    job: Job, monitors: PathLike, pollutant: str | None, unknowns: int, representative_weather: bool
) -> Matched:
    """Readings of a `pollutant` for a fit of so many `unknowns`. One longer than an hour goes with its usable hours.

    It is left out if the weather covers too little of its period, unless that is `representative_weather`.
    """
    if job.receptors.name is None:
        raise InputError(f"{job.names.receptors}: monitors are found by name. Give the receptors a column name.")
    where = place(monitors)
    readings = read_monitors(monitors, job.receptors.name, job.met.clock, pollutant)
    if readings.hours is None:
        present = [np.arange(len(job.good))] * len(readings.receptor)
        coverage = np.ones(len(present))
    else:
        present = _hours_of(job, readings.hours, where)
        # A calm is weather too, though the model has no value for it.
        known = job.good | (job.met.wind_speed[job.hours.first] == 0)
        coverage = np.array([known[some].sum() / len(ends) for some, ends in zip(present, readings.hours, strict=True)])
    spans = [some[job.good[some]] for some in present]
    lengths = np.array([len(some) for some in spans])
    given = ~np.isnan(readings.concentration)
    has_weather = np.array([len(some) > 0 for some in present])
    comparable = given & (lengths > 0)
    thin = comparable & (coverage < _LEAST_COVERAGE)
    used = comparable if representative_weather else comparable & ~thin
    counts = {
        "readings_used": int(used.sum()),
        "readings_empty": int(np.sum(~given)),
        "readings_without_weather": int(np.sum(given & ~has_weather)),
        "readings_in_unusable_hours": int(np.sum(given & has_weather & ~comparable)),
        "readings_with_little_weather": int(np.sum(comparable & ~used)),
    }
    if thin.any():
        _judge_coverage(coverage[thin], representative_weather, used.sum() >= unknowns + _SPARE, where)
    _require_enough(counts, unknowns, where)
    receptors, monitor = np.unique(readings.receptor[used], return_inverse=True)
    spans = list(compress(spans, used))
    is_long = readings.hours is None or max(map(len, compress(readings.hours, used))) > _LONGEST_DAY
    clusters = _clusters(job, monitor, None if is_long else [some[0] for some in spans], where)
    hours = (np.cumsum(job.good) - 1)[np.concatenate(spans)]
    return Matched(readings.concentration[used], receptors, monitor, hours, lengths[used], *clusters, counts)


def _judge_coverage(shares: np.ndarray, representative_weather: bool, others_suffice: bool, where: str) -> None:
    """Note, warn of or refuse the readings whose periods the weather covers by only these `shares`."""
    ends = dict.fromkeys(f"{math.floor(1000 * share) / 10:g}" for share in (shares.min(), shares.max()))
    fault = f"{where}: the weather covers only {' to '.join(ends)} % of the hours of {counted(len(shares), 'reading')}"
    if representative_weather:
        note(f"{fault}, and is taken to stand for the rest.")
        return
    option = spelled("--representative-weather", "`representative_weather=True`")
    cure = (
        f"Give weather for {100 * _LEAST_COVERAGE:g} % of each period. "
        f"If this weather stands for the whole of them, give {option}."
    )
    if not others_suffice:
        raise InputError(f"{fault}. {cure}")
    warn(f"{fault}, so the fit leaves those out. {cure}")


def _require_enough(counts: dict[str, int], unknowns: int, where: str) -> None:
    needed = unknowns + _SPARE
    if counts["readings_used"] >= needed:
        return
    cure = "Give more, or merge groups, free fewer constants or give the background."
    if counts["readings_used"] + counts["readings_without_weather"] >= needed:
        cure = "Give the weather of their times. To take each as a mean over this weather, leave out their times."
    raise InputError(
        f"{where}: too few readings. A fit of {counted(unknowns, 'unknown')} needs {needed}, "
        f"and has {_in_words(counts)}. {cure}"
    )


def _hours_of(job: Job, periods: list[tuple[datetime, ...]], where: str) -> list[np.ndarray]:
    """The job's hours in each reading's period, which is given by the ends of its hours."""
    if job.ends is None:
        raise InputError(f"{where}: readings with times need weather with times. Read it with read_met().")
    wanted = {end for ends in periods for end in ends}
    hours: dict[datetime, int] = {}
    for hour, end in enumerate(job.ends):
        if hours.setdefault(end, hour) != hour and end in wanted:
            raise InputError(f"{job.names.met}: two hours end at {end}, so a reading fits both. Remove one.")
    return [np.array([hours[end] for end in ends if end in hours], int) for ends in periods]


def _clusters(job: Job, monitor: np.ndarray, first_hours: list[int] | None, where: str) -> tuple[np.ndarray, str]:
    """The widest clusters of which there are enough, and their name. Readings of over a day have no `first_hours`."""
    kinds = {}
    if first_hours is not None:
        kinds["days"] = np.array([(job.stamps or ())[hour].day.toordinal() for hour in first_hours])
        kinds["hours"] = np.array(first_hours)
    kinds["monitors"] = monitor  # What a model misses at a place, it misses in every month.
    kinds["readings"] = np.arange(len(monitor))
    name = next((name for name, cluster in kinds.items() if len(set(cluster)) >= _ENOUGH), "readings")
    if "days" in kinds and name != "days":
        days = counted(len(set(kinds["days"])), "day")
        warn(f"{where}: with {days} of readings, the intervals take each {name.removesuffix('s')} as independent.")
    return kinds[name], name


class Predictor:
    """The model's value for each reading, and its derivatives. Only the receptors that have readings are computed."""

    def __init__(self, report: Report, readings: Matched, free: list[str], runner: Runner) -> None:
        self._job = report.job.at(readings.receptors)
        self._readings = readings
        self._free = free
        self._runner = runner
        self._monitors = np.repeat(readings.monitor, readings.lengths)
        self._total = report.total and report.total.at(np.flatnonzero(self._job.good)[readings.hours])
        if self._total is not None and self._total.local is not None:
            self._total = self._total.replace(local=self._total.local[0, readings.receptors[self._monitors], None])
        if self._total is not None and self._total.is_of_means:
            warn_unless_annual(int(readings.lengths.min()), "A reading")
            self._total = self._total.replace(columns=jax.tree.map(self._as_means, self._total.columns))
        self._constants: np.ndarray | None = None
        self._near = _NEAR

    def keep_plumes(self) -> None:
        """From now on, other constants act through the derivatives of the plumes that were last computed."""
        self._near = np.inf

    def _as_means(self, by_hour: np.ndarray) -> np.ndarray:
        """Each reading's mean in place of its hours, for a chemistry that takes means."""
        return np.repeat(averaged(by_hour, self._readings.lengths), self._readings.lengths, axis=0)

    def __call__(self, factors: np.ndarray, background: float, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `background` adds to any that is given. The Jacobian has a column for each number of the arguments."""
        if self._constants is None or np.any(np.abs(constants / self._constants - 1) > self._near):
            self._compute(constants)
        by_group = self._by_group + np.tensordot(constants - self._constants, self._slopes, 1)
        total = by_group @ factors
        ones = np.ones(len(total))
        slope = ones
        if self._total is not None:
            total = self._as_means(total) if self._total.is_of_means else total
            with jax.enable_x64(), jax.default_device(cpu_device()):
                total, slope = map(np.asarray, _with_slope(self._total, total))
        columns = np.c_[total + background, slope[:, None] * by_group, ones, (slope * (self._slopes @ factors)).T]
        means = averaged(columns, self._readings.lengths)
        return means[:, 0], means[:, 1:]

    def _compute(self, constants: np.ndarray) -> None:
        """Find each reading's hours from each group. A member takes the derivative by one constant."""
        job = self._job
        count = len(self._free)
        members = {name: np.full(count, value) for name, value in zip(self._free, constants, strict=True)}
        directions = dict(zip(self._free, np.eye(count), strict=True))
        rows = member_rows(Report(job), self._runner, members or {"emission_factor": np.ones(1)}, directions, row=None)
        by_hour = rows.reshape(*rows.shape[:3], -1, len(job.sources.groups))
        picked = regrouped(by_hour[:, :, self._monitors, self._readings.hours], job.membership())
        self._constants = constants
        self._by_group = picked[0, 0]
        self._slopes = picked[-1, :count]


@jax.jit
def _with_slope(total: Total, sources: Array) -> tuple[Array, Array]:
    """Each hour's total, and its derivative by the sum of the `sources`."""
    return jax.jvp(lambda emitted: total.parts(emitted[:, None])[0][:, 0], (sources,), (sources**0,))
