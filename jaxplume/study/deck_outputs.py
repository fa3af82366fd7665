"""The files that an AERMOD deck asks for, from one pass over the hours."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.workload import Workload
from jaxplume.io.aermod.deck import Orders
from jaxplume.io.aermod.output import OutputTable, write_aermod
from jaxplume.io.aermod.requests import DeckOutput
from jaxplume.io.aermod.settings import Period
from jaxplume.io.errors import InputError, spelled, warn
from jaxplume.physics.stamps import Calendar
from jaxplume.reporting.blocks import aermod_design_values, blocks_of
from jaxplume.reporting.report import Report
from jaxplume.reporting.tallies import DesignValues, Extremes, Means
from jaxplume.study.delivery import Output


class DeckOutputs:
    """Each pair of a period and a group has its means, its ranks or both."""

    def __init__(self, report: Report, orders: Orders) -> None:
        job = report.job
        self._report = report
        self._orders = orders
        if not orders.requests:
            raise InputError(f"The deck has no POSTFILE, PLOTFILE or MAXIFILE. Add one, or give {spelled('--out')}.")
        if [overlay.name.upper() for overlay in job.sources.overlays or ()] != [*orders.groups]:
            raise InputError(
                f"The deck's files are of its own sources and groups. For others, give {spelled('--out')}."
            )
        periods = dict.fromkeys(request.period for request in orders.requests)
        self._blocks = {period: blocks_of(job, period) for period in periods}
        self._dates = Calendar.of(job.stamps or ()).dates
        self._warn_of_short_start()
        ranks = dict[tuple[Period, int], set[int]]()
        for request in orders.requests:
            if request.rank:
                ranks.setdefault(_key(request), set()).add(request.rank)
        self._design = None
        if ranks and orders.settings.design:
            self._design = aermod_design_values(job, [rank for some in ranks.values() for rank in some])
        self._means = {_key(request): self._means_of(*_key(request)) for request in orders.requests if not request.rank}
        self._ranked = {key: self._ranks_of(*key, tuple(sorted(some))) for key, some in ranks.items()}

    def _warn_of_short_start(self) -> None:
        first = self._dates[0] % 100
        lengths = [period for period in self._blocks if isinstance(period, int)]
        if self._orders.settings.design and any(request.rank for request in self._orders.requests):
            lengths.append(24)
        if short := [length for length in lengths if (first - 1) % length]:
            warn(
                f"The weather starts with hour {first} of a day. As in AERMOD, the first block of {max(short)} hours "
                "then counts in full, though it has fewer. Start at hour 1 with STARTEND."
            )

    def _means_of(self, period: Period, group: int) -> Means:
        means = self._report.means("hour") if period == 1 else self._blocks[period][0]
        return means.replace(name=f".means_{period}_{group}", series=group)

    def _ranks_of(self, period: Period, group: int, ranks: tuple[int, ...]) -> Extremes | DesignValues:
        """To `Extremes`, the blocks of a `period` are days."""
        if self._design is not None:
            return self._design.replace(ranks=ranks, name=f".design_{period}_{group}", series=group)
        job = self._report.job
        blocks = blocks_of(job, "PERIOD" if period == 1 else period)[0]
        none = np.zeros(0, int)
        tally = Extremes(job.good, blocks.owner, blocks.divisor, none, none, none, ranks=ranks, kept=max(ranks))
        return tally.replace(name=f".extremes_{period}_{group}", series=group)

    def compute(self, runner: Runner) -> None:
        """Take all hours."""
        report = self._report
        reduction = report.by_group([*self._means.values(), *self._ranked.values()], {*self._blocks} == {"PERIOD"})
        wanted = [[*map(str, request[2:6])] for request in self._orders.requests]
        choices = "deck", wanted, self._orders.settings.design, *report.choices
        self._arrays = drive(Workload(report.job, reduction), runner, *choices)

    def outputs(self) -> list[Output]:
        """They can be written once the hours are computed."""
        files = dict[Path, list[DeckOutput]]()
        for request in self._orders.requests:
            files.setdefault(request.path, []).append(request)
        return [Output(path, partial(self._write, requests)) for path, requests in files.items()]

    def _write(self, requests: Sequence[DeckOutput], draft: Path, _: object) -> None:
        write_aermod(draft, [*map(self._table, requests)], self._orders, self._report.job.receptors)

    def _table(self, request: DeckOutput) -> OutputTable:
        ends = self._blocks[request.period][1]
        dates = self._dates[ends]
        if not request.rank:
            return OutputTable(request, self._arrays[self._means[_key(request)].name], dates, len(self._dates), ends)
        tally = self._ranked[_key(request)]
        kinds = np.split(self._arrays[tally.name][:], np.cumsum(tally.sizes)[:-1])
        of_hours, of_blocks = (4, 1) if isinstance(tally, DesignValues) else (1, 3)  # See their `sizes`.
        first = of_hours if request.period == 1 else of_blocks
        rows = slice(tally.ranks.index(request.rank), None, len(tally.ranks))
        when = np.nan_to_num(kinds[first + 1][rows], nan=-1).astype(int)
        return OutputTable(request, kinds[first][rows], np.append(dates, 0)[when], len(self._dates), ends)


def _key(request: DeckOutput) -> tuple[Period, int]:
    return request.period, request.group
