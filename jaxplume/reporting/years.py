"""Limits apply to a calendar year, so weather of several years also gets the mean and the extremes of each."""

import numpy as np

from jaxplume.execution.storage import State, Storage
from jaxplume.io.results.layout import MICROGRAMS, Variable, described
from jaxplume.job.job import Job
from jaxplume.reporting.extremes import ExtremeOptions, Extremes, years_of

NOTE = "Limits apply to a calendar year, so use the variables that end in _by_year. The others pool all years."


def usable_years(job: Job) -> list[int]:
    """Those with a usable hour."""
    return np.unique(years_of(job)[job.good]).tolist()


class Years:
    """As `Extremes`, with a first axis `year`."""

    def __init__(self, job: Job, wanted: ExtremeOptions) -> None:
        self._years, self._receptors = usable_years(job), len(job.receptors)
        self._parts = [Extremes(job, wanted, year) for year in self._years]
        self._member = np.array([part.good for part in self._parts], float)
        self.numbers = sum(part.numbers + 1 for part in self._parts)

    def open(self, storage: Storage) -> None:
        self._means = storage.array(".years", ("year", "receptor"), (len(self._years), self._receptors))
        for part in self._parts:
            part.open(storage)

    def fresh(self, receptors: slice) -> State:
        sums = {"year_sums": np.zeros((len(self._years), receptors.stop - receptors.start))}
        return sums | {name: values for part in self._parts for name, values in part.fresh(receptors).items()}

    def add(self, state: State, hours: np.ndarray, values: np.ndarray) -> None:
        """`values` have the axes (hour, receptor)."""
        state["year_sums"] += self._member[:, hours] @ values
        for part in self._parts:
            part.add(state, hours, values)

    def end(self, state: State, receptors: slice) -> None:
        self._means[:, receptors] = state["year_sums"] / self._member.sum(axis=1, keepdims=True)
        for part in self._parts:
            part.end(state, receptors)

    def variables(self, name: str) -> dict[str, Variable]:
        """For a result, in which the total is called `name`."""
        each, used = [part.variables(name) for part in self._parts], self._member.sum(axis=1).astype("i4")
        found = {
            "year": described(("year",), np.array(self._years, "i4"), "calendar year", None),
            "hours_used_by_year": described(("year",), used, "number of usable hours in the year"),
            f"{name}_by_year": described(("year", "receptor"), self._means[:], "mean in [year]", MICROGRAMS),
        }
        for key, (axes, _, attributes) in each[0].items():
            if "receptor" in axes:
                attributes = attributes | {"long_name": f"{attributes['long_name']} in [year]"}
                found[f"{key}_by_year"] = Variable(
                    ("year", *axes), np.stack([own[key].values for own in each]), attributes
                )
        return found
