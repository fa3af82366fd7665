"""All that a job is to report. `run` takes its hours in blocks, and a study's member takes them all at once."""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.io.errors import InputError, quoted, spelled
from jaxplume.io.results.fields import Field, labelled_fields, mean_meaning
from jaxplume.io.results.layout import MICROGRAMS, ON_ROAD, described
from jaxplume.io.results.result import Average, Periods
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job
from jaxplume.physics.site import Columns
from jaxplume.reporting.catalogue import Catalogue, Entry
from jaxplume.reporting.extremes import ExtremeOptions, Tally
from jaxplume.reporting.means import Averaging, averaging_of
from jaxplume.reporting.totals import Chemistry, Total, with_total
from jaxplume.runtime.pytree import Numbers, Pytree


class Reduction(Pytree):
    """From the usable hours to rows of reported values: the period's means, the tallies' rows, and shorter means.

    Attributes:
        hours: The numbers of the usable ones.
        averaging: That of the shorter means, or None.
    """

    total: Total | None
    tallies: tuple[Tally, ...]
    hours: Numbers
    averaging: Averaging | None

    def at(self, receptors: slice) -> "Reduction":
        """For some of them."""
        total, averaging = self.total and self.total.at_receptors(receptors), self.averaging
        return self.replace(total=total, averaging=averaging and averaging.at(receptors))

    def rows(self, sources: Array) -> Array:
        """From the sum of all sources, with the axes (hour, receptor). For a `linear` report, their mean will do."""
        series = [sources]
        if self.total is not None:
            weight = None if len(sources) == len(self.hours) else 1 / len(self.hours)
            series += [
                jnp.broadcast_to(each, sources.shape) for each in self.total.at(self.hours, weight).parts(sources)
            ]
        found, whole = [each.mean(axis=0) for each in series], series[self.total is not None]
        found += [own.finish(own.add(own.start(whole.shape[1]), self.hours, whole)) for own in self.tallies]
        if (own := self.averaging) is not None:
            start = jnp.zeros((len(own.divisor), whole.shape[1]))
            found += [own.finish(own.add(start, self.hours, each)) for each in series]
        return jnp.vstack(found)


class Choice(NamedTuple):
    """One row of a `Reduction`, by the name of its `variable`. The `field` names the row itself."""

    variable: str
    row: int
    field: Field


def _with_road_marks(job: Job) -> Job:
    """With a column that marks the receptors on a road, if there are any. Results carry it like the user's own."""
    if job.summary.is_marked or not len(job.summary.on_roads):
        return job
    marks = np.zeros(len(job.receptors), "i4")
    marks[job.summary.on_roads] = 1
    given = job.receptors.columns or Columns({})
    others = {f"receptor_{name}" if name == ON_ROAD else name: values for name, values in given.items()}
    receptors = job.receptors.replace(columns=Columns({ON_ROAD: marks} | others, given.faults))
    return replace(job, receptors=receptors, summary=replace(job.summary, is_marked=True))


class Report:
    """A job's total and extremes.

    Attributes:
        job: Without the hours that lack what the total needs. Its receptors on roads are marked.
        choices: What decides the numbers, besides the job.
    """

    def __init__(
        self,
        job: Job,
        background: TableLike | None,
        no2: Chemistry | None,
        wanted: ExtremeOptions = ExtremeOptions(),
        local: Any = None,
    ) -> None:
        job, self.total, attributes = with_total(job, background, no2, local)
        job = _with_road_marks(job)
        self.catalogue = Catalogue(job, wanted, "total" if self.total is None else self.total.name)
        self.job, self.attributes = job.noting(self.catalogue.notes), attributes | self.catalogue.attributes
        self.choices: list[Any] = [attributes, list(self.total.columns.values())] if self.total else []
        self.choices += ([wanted] if wanted else []) + ([self.total.local] if self.total and local is not None else [])
        self.choices += self.catalogue.choices
        self._averagings = dict[Average, tuple[Periods, Averaging]]()
        self._means = {"concentration": "period mean from all groups"} | (self.total.meanings if self.total else {})

    def require(self, average: Average, capture: float) -> None:
        """Check the means that the user asks for, each of which needs a `capture` of its hours."""
        if average == "window" and self.catalogue.tallies:
            raise InputError(
                "Percentiles, ranks and counts are of the whole period. Ask for them and for windows apart."
            )
        self._averagings[average] = _, averaging = averaging_of(self.job, average, capture)
        if capture or averaging.window is not None:
            # Fingerprints hold a window as its first and last day.
            days = None if averaging.window is None else averaging.window / 24 - np.array([[0], [1]])
            self.choices += [averaging.divisor, days]
            self.attributes |= {"capture": capture}

    def averaging(self, average: Average) -> tuple[Periods, Averaging]:
        """Its periods, and how hours become their means."""
        return self._averagings.get(average) or averaging_of(self.job, average)

    def of_sources(self, rows: slice) -> "Report":
        """The same of only some sources."""
        (other := copy(self)).job = self.job.of_sources(rows)
        return other

    def has_own_backgrounds(self, average: Average) -> bool:
        """Whether the mean of the background differs by receptor."""
        return self.total is not None and (self.total.local is not None or average == "window")

    def is_linear(self, average: Average) -> bool:
        """Whether the mean of the hours may stand for the hours."""
        return average == "period" and not self.catalogue.tallies and not (self.total and self.total.chemistry)

    def reduction(self, average: Average) -> Reduction:
        """With shorter means, unless the `average` is the period."""
        shorter = None if average == "period" else self.averaging(average)[1]
        return Reduction(self.total, tuple(self.catalogue.tallies), np.flatnonzero(self.job.good), shorter)

    def entries(self, average: Average) -> dict[str, Entry]:
        """The variables of a `reduction`. One without the axis `receptor` is the same at all."""
        found, count = {}, len(self.averaging(average)[0])
        first = len(self._means) + sum(sum(tally.sizes) for tally in self.catalogue.tallies)
        for row, (name, meaning) in enumerate(self._means.items()):
            axes, rows = (
                ("receptor",) * (not name.endswith("_background") or self.has_own_backgrounds(average)),
                np.array(row),
            )
            if average != "period":
                axes, rows = ("time", *axes), first + row * count + np.arange(count)
                meaning = meaning.removeprefix("period ")
            found[name] = Entry(described(axes, rows, meaning, MICROGRAMS))
        return found | {name: entry.after(len(self._means)) for name, entry in self.catalogue.entries.items()}

    def chosen(self, of: str | None, average: Average = "period") -> Choice:
        """The row that a user names. By default it is the period's mean of NO2, of the total, or of the sources."""
        of, known = of or ("concentration" if self.total is None else self.total.name), dict[str, list[Choice]]()
        for name, (variable, _) in self.entries("period").items():
            fields = labelled_fields(name, variable._replace(values=variable.values[..., None]), self.catalogue.labels)
            if name in self._means:
                fields = [Field(name, mean_meaning(name), MICROGRAMS, variable.values[None])]
            if fields:
                known[name] = [Choice(name, int(field.values[0]), field) for field in fields]
        found = known.get(of) or [each for own in known.values() for each in own if each.field.name == of]
        if len(found) != 1:
            names = [each.field.name for each in found] or list(known)
            fault = "has several rows" if found else "is not among what these options report"
            raise InputError(f"{spelled('--of')}: {quoted(of)} {fault}. Choose from: {', '.join(names)}.")
        if average == "window":
            return found[0]._replace(row=int(self.entries(average)[found[0].variable].variable.values[0]))
        return found[0]
