"""The files that an AERMOD deck asks for, from one pass over the hours."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.hours import MOST_SUMS, HourWorkload
from jaxplume.io.aermod.deck import Orders
from jaxplume.io.aermod.output import Table, write_aermod
from jaxplume.io.aermod.requests import Request
from jaxplume.io.aermod.settings import Period
from jaxplume.io.errors import InputError, spelled, warn
from jaxplume.io.results.result import Periods
from jaxplume.physics.stamps import Calendar
from jaxplume.reporting.accumulator import SeriesAccumulator
from jaxplume.reporting.blocks import aermod_design_values, blocks_of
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
        self._blocks = {
            period: blocks_of(job, period) for period in dict.fromkeys(own.period for own in orders.requests)
        }
        self._dates = Calendar.of(job.stamps or ()).dates
        self._warn_of_short_start()
        ranks = dict[tuple[Period, int], set[int]]()
        for request in orders.requests:
            if request.rank:
                ranks.setdefault(_key(request), set()).add(request.rank)
        self._design = (
            aermod_design_values(job, [*set[int]().union(*ranks.values())])
            if ranks and orders.settings.design
            else None
        )
        self._means = {_key(own): self._means_of(*_key(own)) for own in orders.requests if not own.rank}
        self._tallies = {key: self._tally_of(*key, tuple(sorted(own))) for key, own in ranks.items()}
        self._tally_numbers = {key: number for number, key in enumerate(self._tallies)}
        means, tallies = ([(group, own) for (_, group), own in each.items()] for each in (self._means, self._tallies))
        self.accumulator = SeriesAccumulator(report, means, tallies)  # type: ignore[arg-type]

    def _warn_of_short_start(self) -> None:
        first = self._dates[0] % 100
        lengths = [own for own in self._blocks if isinstance(own, int)]
        if self._orders.settings.design and any(own.rank for own in self._orders.requests):
            lengths.append(24)
        if short := [length for length in lengths if (first - 1) % length]:
            warn(
                f"The weather starts with hour {first} of a day. As in AERMOD, the first block of {max(short)} hours "
                "then counts in full, though it has fewer. Start at hour 1 with STARTEND."
            )

    def _means_of(self, period: Period, group: int) -> Means:
        job, averaging = self._report.job, self._blocks[period][0]
        periods = Periods("hour", job.good, None) if period == 1 else Periods("period", averaging.divisor, None)
        return Means(f".means_{period}_{group}", periods, averaging, {"receptor": len(job.receptors)})

    def _tally_of(self, period: Period, group: int, ranks: tuple[int, ...]) -> Tally:
        job = self._report.job
        tag = f"_{period}_{group}"
        if self._design is not None:
            return self._design.replace(ranks=ranks, tag=tag)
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
        files = dict[Path, list[Request]]()
        for request in self._orders.requests:
            files.setdefault(request.path, []).append(request)
        return [Output(path, partial(self._write, requests)) for path, requests in files.items()]

    def _write(self, requests: Sequence[Request], draft: Path, _: object) -> None:
        write_aermod(draft, [*map(self._table, requests)], self._orders, self._report.job.receptors)

    def _table(self, request: Request) -> Table:
        key = _key(request)
        ends = self._blocks[request.period][1]
        dates = self._dates[ends]
        hourly = request.period == 1
        if not request.rank:
            return Table(request, self._means[key].values, dates, len(self._dates), ends)
        tally = self._tallies[key]
        rows = self.accumulator.rows[self._tally_numbers[key]][:]
        assert isinstance(tally, Extremes | DesignValues)
        parts = np.split(rows, np.cumsum(tally.sizes)[:-1])
        first = (4 if hourly else 1) if isinstance(tally, DesignValues) else (1 if hourly else 3)
        values, when = (own[tally.ranks.index(request.rank) :: len(tally.ranks)] for own in parts[first : first + 2])
        dates = np.append(dates, 0)[np.nan_to_num(when, nan=-1).astype(int)]
        return Table(request, values, dates, len(self._dates), ends)


def _key(request: Request) -> tuple[Period, int]:
    return request.period, request.group
