"""The files that an AERMOD deck asks for, from one pass over the hours."""

from functools import partial
from pathlib import Path

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.hours import MOST_SUMS, HourWorkload
from jaxplume.io.aermod.deck import Orders
from jaxplume.io.aermod.output import Table, write_aermod
from jaxplume.io.aermod.requests import Request
from jaxplume.io.aermod.settings import Period
from jaxplume.io.errors import InputError, spelled
from jaxplume.io.results.result import Periods
from jaxplume.physics.stamps import Calendar
from jaxplume.reporting.accumulator import SeriesAccumulator
from jaxplume.reporting.blocks import blocks_of, design_values
from jaxplume.reporting.extremes import DesignValues, Extremes, Tally
from jaxplume.reporting.means import Means
from jaxplume.reporting.report import Report
from jaxplume.study.delivery import Output


class DeckOutputs:
    """Each pair of a period and a group has its means, its ranks or both."""

    def __init__(self, report: Report, orders: Orders) -> None:
        job, self._report, self._orders = report.job, report, orders
        if not orders.requests:
            raise InputError(f"The deck has no POSTFILE, PLOTFILE or MAXIFILE. Add one, or give {spelled('--out')}.")
        if [own.name.upper() for own in job.sources.overlays or ()] != [*orders.groups]:
            raise InputError(
                f"The deck's files are of its own sources and groups. For others, give {spelled('--out')}."
            )
        self._blocks = {own.period: blocks_of(job, own.period) for own in orders.requests}
        self._dates = Calendar.of(job.stamps or ()).dates
        self._means = {_key(own): self._means_of(*_key(own)) for own in orders.requests if not own.rank}
        self._tallies = {_key(own): self._tally_of(*_key(own)) for own in orders.requests if own.rank}
        means, tallies = ([(group, own) for (_, group), own in each.items()] for each in (self._means, self._tallies))
        self.accumulator = SeriesAccumulator(report, means, tallies)  # type: ignore[arg-type]

    def _means_of(self, period: Period, group: int) -> Means:
        job, averaging = self._report.job, self._blocks[period][0]
        periods = Periods("hour", job.good, None) if period == 1 else Periods("period", averaging.divisor, None)
        return Means(f".means_{period}_{group}", periods, averaging, {"receptor": len(job.receptors)})

    def _tally_of(self, period: Period, group: int) -> Tally:
        job, tag = self._report.job, f"_{period}_{group}"
        ranks = tuple(sorted({own.rank for own in self._orders.requests if own.rank and _key(own) == (period, group)}))
        if self._orders.settings.design:
            return design_values(job, ranks, tag)
        blocks, none = blocks_of(job, "PERIOD" if period == 1 else period)[0], np.zeros(0)
        counts = int(job.good.sum()), len(blocks.divisor) - 1
        return Extremes(
            job.good, blocks.owner, blocks.divisor, none, none, depths=(), ranks=ranks, counts=counts, tag=tag
        )

    def compute(self, runner: Runner) -> None:
        """Fill the accumulator."""
        job, wanted = self._report.job, [[*map(str, own[2:6])] for own in self._orders.requests]
        summed = {*self._blocks} == {"PERIOD"} and self._report.is_linear("period")
        work = HourWorkload(job, summed and job.profiles()[0].shape[1] <= MOST_SUMS)
        drive(work, self.accumulator, runner, "deck", wanted, self._orders.settings.design, *self._report.choices)

    def outputs(self) -> list[Output]:
        """They can be written once the hours are computed."""
        return [Output(own.path, partial(self._write, own)) for own in self._orders.requests]

    def _write(self, request: Request, draft: Path, _: object) -> None:
        write_aermod(draft, self._table(request), request, self._orders, self._report.job.receptors)

    def _table(self, request: Request) -> Table:
        key, dates, hourly = _key(request), self._dates[self._blocks[request.period][1]], request.period == 1
        if not request.rank:
            return Table(self._means[key].values, dates, len(self._dates))
        tally, rows = self._tallies[key], self.accumulator.rows[[*self._tallies].index(key)][:]
        assert isinstance(tally, Extremes | DesignValues)
        parts = np.split(rows, np.cumsum(tally.sizes)[:-1])
        first = (4 if hourly else 1) if isinstance(tally, DesignValues) else (1 if hourly else 3)
        values, when = (own[tally.ranks.index(request.rank) :: len(tally.ranks)] for own in parts[first : first + 2])
        return Table(values, np.append(dates, 0)[np.nan_to_num(when, nan=-1).astype(int)], len(self._dates))


def _key(request: Request) -> tuple[Period, int]:
    return request.period, request.group
