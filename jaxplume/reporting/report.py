"""All that a job is to report: its reduction, and the names and meanings of the rows that it gives."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, quoted, spelled
from jaxplume.io.results.fields import Field, labelled_fields, mean_meaning
from jaxplume.io.results.layout import MICROGRAMS, ON_ROAD, PERSON, described
from jaxplume.io.results.result import Average, Periods
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job
from jaxplume.physics.site import Columns
from jaxplume.reporting.catalogue import Catalogue, Entry, ExtremeOptions
from jaxplume.reporting.means import means_of
from jaxplume.reporting.people import People, people_of
from jaxplume.reporting.reduction import Reduction
from jaxplume.reporting.tallies import EMITTED, PARTS, Means, Tally
from jaxplume.reporting.totals import Chemistry, ReceptorColumn, with_total

_MOST_SUMS = 32
"""With more profiles of time factors, their sums take longer than the hours."""


class Choice(NamedTuple):
    """One `row` of a reduction, which belongs to a `variable`. The `field` names the row itself.

    With `people`, what is chosen is each one's mean of that row.
    """

    variable: str
    row: int
    field: Field
    people: People | None = None


class Report:
    """A job's total and extremes.

    Attributes:
        job: It is without the hours that lack what the total needs, and its receptors on roads are marked.
        meanings: Those of the means, by their names in a result. The first is of the sources as they emit.
        choices: What decides the numbers, besides the job.
        people: Who lives at each receptor, if their means are wanted.
    """

    def __init__(
        self,
        job: Job,
        background: TableLike | None = None,
        no2: Chemistry | None = None,
        wanted: ExtremeOptions = ExtremeOptions(),
        local: ReceptorColumn | None = None,
    ) -> None:
        job, self.total, attributes = with_total(job, background, no2, local)
        self.catalogue = Catalogue(job, wanted, "total" if self.total is None else self.total.name)
        self.job = _with_road_marks(job).noting(self.catalogue.notes)
        self.attributes = attributes | self.catalogue.attributes
        self.meanings = {"concentration": "period mean from all groups"} | (self.total.meanings if self.total else {})
        self.choices: list[object] = [attributes, list(self.total.columns.values())] if self.total else []
        if wanted:
            self.choices.append(wanted)
        if self.total and local is not None:
            self.choices.append(self.total.local)
        self.choices += self.catalogue.choices
        self.people: People | None = None
        self._means: dict[Average, tuple[Periods, Means]] = {}

    def require(self, average: Average, capture: float) -> None:
        """Check the means that the user asks for, each of which needs a `capture` of its hours."""
        if average == "window" and self.catalogue.tallies:
            raise InputError(
                "Percentiles, ranks and counts are of the whole period. Ask for them and for windows apart."
            )
        if self.total and self.total.is_of_means and (average not in ("period", "year") or self.catalogue.tallies):
            annual = spelled("--average period or year", '`average="period"` or "year"')
            raise InputError(
                f"The Dutch formula gives annual means of NO2 alone. Give {annual}, and no percentiles, ranks or "
                "limits of hours or days. Or choose another method."
            )
        self._means[average] = means_of(self.job, average, capture)
        means = self.means(average)
        if capture or means.window is not None:
            # Fingerprints hold a window as its first and last day.
            days = None if means.window is None else means.window / 24 - np.array([[0], [1]])
            self.choices += [means.divisor, days]
            self.attributes |= {"capture": capture}

    def follow_people(self, column: str, average: Average, capture: float) -> None:
        """Also report each person's means, once those of the windows are required. The `column` names the people."""
        if average != "window":
            windows = spelled("--average window", '`average="window"`')
            raise InputError(f"{spelled('--person')} joins the windows of a person's addresses. Give {windows} too.")
        means = self.means(average)
        is_short = (np.asarray(means.divisor[0]) == 0) & bool(capture)
        hours = self.periods(average).hours_used[0]
        self.people = people_of(self.job.receptors, column, np.asarray(means.window), hours, is_short)

    @property
    def person_meanings(self) -> dict[str, str]:
        """Those of the people's means, by their names in a result. Each has `PERSON` before the name of another."""
        names = [PERSON + name for name in list(self.meanings)[:2]] if self.people else []
        return {name: mean_meaning(name) for name in names}

    def periods(self, average: Average) -> Periods:
        """The time axis of these means."""
        if average not in self._means:
            self._means[average] = means_of(self.job, average)
        return self._means[average][0]

    def means(self, average: Average) -> Means:
        """The tally of these means, which has no name yet."""
        self.periods(average)
        return self._means[average][1]

    def of_sources(self, indices: slice) -> "Report":
        """The same report of only some sources."""
        other = copy(self)
        other.job = self.job.of_sources(indices)
        return other

    def has_own_backgrounds(self, average: Average) -> bool:
        """Whether the mean of the background differs by receptor."""
        return self.total is not None and (self.total.local is not None or average == "window")

    def reduction(self, tallies: Iterable[Tally], is_period: bool) -> Reduction:
        """The reduction with these `tallies`. `is_period` says that all its means are of the whole period."""
        total = self.total
        is_linear = (
            is_period and not self.catalogue.tallies and not (total and total.chemistry and not total.is_of_means)
        )
        is_summed = is_linear and self.job.profiles.factors.shape[1] <= _MOST_SUMS
        return Reduction(total, tuple(tallies), is_summed=is_summed)

    def by_group(self, tallies: Iterable[Tally], is_period: bool) -> Reduction:
        """As `reduction`, for `tallies` that take the user's groups or those of a deck."""
        overlays = self.job.sources.overlays or ()
        with_background = tuple(overlay.background for overlay in overlays)
        reduction = self.reduction(tallies, is_period)
        return reduction.replace(membership=self.job.membership(overlays), with_background=with_background)

    def of_all_groups(self, average: Average) -> Reduction:
        """The reduction whose rows are the period's means, the extremes, and then any shorter means."""

        def means(average: Average) -> list[Tally]:
            return [self.means(average).replace(series=each) for each in (EMITTED, *PARTS)[: len(self.meanings)]]

        is_period = average == "period"
        shorter = [] if is_period else means(average)
        return self.reduction(means("period") + self.catalogue.tallies + shorter, is_period)

    def entries(self, average: Average) -> dict[str, Entry]:
        """The variables that the rows `of_all_groups` become. One without the axis `receptor` is the same at all."""
        found = {}
        count = len(self.periods(average))
        for index, (name, meaning) in enumerate(self.meanings.items()):
            is_shared = name.endswith("_background") and not self.has_own_backgrounds(average)
            axes = () if is_shared else ("receptor",)
            if average == "period":
                found[name] = Entry(described(axes, np.array(index), meaning, MICROGRAMS))
            else:
                rows = len(self.meanings) + self.catalogue.row_count + index * count + np.arange(count)
                found[name] = Entry(described(("time", *axes), rows, meaning.removeprefix("period "), MICROGRAMS))
        for name, meaning in self.person_meanings.items() if average == "window" else ():
            variable = found[name.removeprefix(PERSON)].variable
            found[name] = Entry(variable.with_attributes(long_name=meaning), people=self.people)
        return found | {name: entry.after(len(self.meanings)) for name, entry in self.catalogue.entries.items()}

    def chosen(self, of: str | None, average: Average = "period") -> Choice:
        """The row that a user names. By default it is the period's mean of NO2, of the total, or of the sources."""
        of = of or ("concentration" if self.total is None else self.total.name)
        if of in self.person_meanings:
            choice = self.chosen(of.removeprefix(PERSON), average)
            field = choice.field._replace(name=of, meaning=self.person_meanings[of])
            return choice._replace(variable=of, field=field, people=self.people)
        known = []
        for name, (variable, *_) in self.entries("period").items():
            rows = variable.values[..., None]
            if name in self.meanings:
                fields = [Field(name, mean_meaning(name), MICROGRAMS, rows)]
            else:
                fields = labelled_fields(name, variable._replace(values=rows), self.catalogue.labels)
            known += [Choice(name, int(field.values[0]), field) for field in fields]
        found = [choice for choice in known if of in (choice.variable, choice.field.name)]
        if len(found) != 1:
            names = [choice.field.name for choice in found] or dict.fromkeys(
                choice.variable for choice in known
            ) | self.person_meanings
            fault = "has several rows" if found else "is not among what these options report"
            raise InputError(f"{spelled('--of')}: {quoted(of)} {fault}. Choose from: {', '.join(names)}.")
        if average == "window":
            return found[0]._replace(row=int(self.entries(average)[found[0].variable].variable.values[0]))
        return found[0]


def _with_road_marks(job: Job) -> Job:
    """The job with a column that marks any receptors on a road. Results carry it like the user's own."""
    if job.summary.is_marked or not len(job.summary.on_roads):
        return job
    marks = np.zeros(len(job.receptors), "i4")
    marks[job.summary.on_roads] = 1
    given = job.receptors.columns or Columns({})
    others = {f"receptor_{name}" if name == ON_ROAD else name: values for name, values in given.items()}
    receptors = job.receptors.replace(columns=Columns({ON_ROAD: marks} | others, given.faults))
    return replace(job, receptors=receptors, summary=replace(job.summary, is_marked=True))
