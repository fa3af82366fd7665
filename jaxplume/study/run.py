"""A whole job, from records to labelled results."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxplume.io.errors import InputError
from jaxplume.io.layout import run_layout
from jaxplume.io.netcdf import to_dataset
from jaxplume.io.result import Average, Result
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.study.driver import Runner, drive
from jaxplume.study.hours import HourWork
from jaxplume.study.job import Job, checked_job
from jaxplume.study.keeping import Keeper, State
from jaxplume.study.means import Means
from jaxplume.study.periods import periods_of

if TYPE_CHECKING:
    import xarray


def run(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    model: Model | None = None,
    method: str = "fast",
    average: Average = "hour",
    progress: bool = True,
) -> "xarray.Dataset":
    """Concentrations for a job of any size, computed in blocks of bounded memory.

    Args:
        sources: Roads or points.
        receptors: Where to compute.
        met: The weather. Calm and missing hours are NaN, and are left out of means.
        model: With its constants. By default `NearSurface()`.
        method: "fast", "exact", or for roads "horst-venkatram" or "briant".
        average: "hour", "day" or "period".
        progress: Whether to show a bar.

    Returns:
        `concentration(time, receptor, group)` [micrograms/m3] and `hours_used(time)`. The attributes hold
        the constants, the method, and the counts of usable, calm and missing hours.

    Raises:
        InputError: If a value is impossible, or no hour is usable.
    """
    job = checked_job(model, sources, receptors, met, method)
    return to_dataset(run_layout(computed(job, [average], Runner(progress=progress))[average]))


def computed(job: Job, averages: Sequence[Average], runner: Runner) -> dict[Average, Result]:
    """A result for each of the `averages`, from one pass over the hours."""
    tally = _RunTally(job, averages)
    work = HourWork(job, summed=list(averages) == ["period"], in_order=runner.keeper.in_order and "hour" in averages)
    drive(work, tally, runner, "run", averages)
    labels = (job.receptors, job.sources.groups, job.model, job.method, job.summary.counts)
    return {average: Result(means.periods, *labels, means.values) for average, means in tally.means.items()}


class _RunTally:
    def __init__(self, job: Job, averages: Sequence[Average]) -> None:
        self._met, sizes = job.names.met, {"receptor": len(job.receptors), "group": len(job.sources.groups)}
        self.means = {
            average: Means(
                "concentration" + f"_{average}" * bool(index), *periods_of(average, job.stamps, job.good), sizes
            )
            for index, average in enumerate(averages)
        }
        self.numbers = sum(means.numbers for means in self.means.values())

    def open(self, keeper: Keeper) -> None:
        for means in self.means.values():
            means.open(keeper)

    def fresh(self, receptors: slice) -> State:
        return {name: sums for means in self.means.values() for name, sums in means.fresh(receptors).items()}

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: np.ndarray) -> None:
        wrong = ~np.isfinite(values).all(axis=(1, 2))
        if wrong.any():
            which = f"hour number {rows[wrong].min() + 1}" if len(values) == len(rows) else "some hour"
            raise InputError(
                f"{self._met}: {which} gives no finite concentration. Look for an extreme value in the weather, "
                "in the emissions or in the constants."
            )
        for means in self.means.values():
            means.add(state, receptors, rows, values)

    def end(self, state: State, receptors: slice) -> None:
        for means in self.means.values():
            means.end(state, receptors)
