"""Results in the layouts of AERMOD's POSTFILE, PLOTFILE and MAXIFILE, on which users' scripts depend."""

import heapq
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxplume._version import __version__
from jaxplume.io.aermod.deck import Orders
from jaxplume.io.aermod.receptors import GRID
from jaxplume.io.aermod.requests import DeckOutput
from jaxplume.io.aermod.settings import LONG
from jaxplume.io.results.result import FORMAT_VERSION, positions
from jaxplume.io.rline.output import fortran_exponential
from jaxplume.physics.site import Receptors

_MONTH_HOURS = 720
"""AERMOD labels every month's mean with so many hours."""

_VALUES_AT_ONCE = 2**20
"""So many values of one file are in memory at a time."""

_LEADING = "*        X             Y      AVERAGE CONC    ZELEV    ZHILL    ZFLAG    AVE     GRP"
_UNDERLINES = (
    "* ____________  ____________  ____________   ______   ______   ______  ______  ________  ________  ________"
)


class OutputTable(NamedTuple):
    """What one `request` writes.

    Attributes:
        values: Concentrations [micrograms/m3] with the axes (block, receptor). A rank has one row, or one a year.
        dates: YYMMDDHH of each block's last hour. For a rank, they have the shape of the values.
        hours: How many hours were read.
        ends: The number of each block's last hour among those.
    """

    request: DeckOutput
    values: Any
    dates: np.ndarray
    hours: int
    ends: np.ndarray


def write_aermod(path: Path, tables: Sequence[OutputTable], orders: Orders, receptors: Receptors) -> None:
    """Write the `tables` that share a file, in AERMOD's order. An hour that is not usable is 0."""
    writers = [_RequestWriter(table, orders, receptors, _VALUES_AT_ONCE // len(tables)) for table in tables]
    with path.open("wb") as file:
        for _, piece in heapq.merge(*(writer.pieces() for writer in writers), key=lambda pair: pair[0]):
            file.write(piece.encode("utf-8", "backslashreplace") if isinstance(piece, str) else piece)


class _RequestWriter:
    """Lays out one table as AERMOD does."""

    def __init__(self, table: OutputTable, orders: Orders, receptors: Receptors, values_at_once: int) -> None:
        self._table = table
        self._request = request = table.request
        self._orders = orders
        self._group = f"{orders.groups[request.group]:8}"
        self._values_at_once = values_at_once
        x, y, z = positions(receptors)
        ground = np.broadcast_to(
            orders.station.elevation if receptors.elevation is None else receptors.elevation, len(x)
        )
        hills = ground if receptors.hill_height is None else receptors.hill_height
        self._places = [f" {east:13.5f} {north:13.5f}" for east, north in zip(x, y, strict=True)]
        self._heights = np.column_stack([ground, hills, z]).tolist()
        self._grids = [f"{grid!s:8.8}" for grid in (receptors.columns or {}).get(GRID, [""] * len(x))]
        self._period = request.period if isinstance(request.period, str) else f"{request.period:2}-HR"
        self._hours = request.period if isinstance(request.period, int) else _MONTH_HOURS
        self._value = "E13.6" if orders.exponent else "F13.5"
        self._starts = f"{'2(1X,F13.5),1X,E13.6' if orders.exponent else '3(1X,F13.5)'},3(1X,F8.2)"
        self._ends = [
            " {:8.2f} {:8.2f} {:8.2f}".format(*heights) + f"  {self._period:>6}  {self._group}"
            for heights in self._heights
        ]

    def pieces(self) -> Iterator[tuple[tuple[int, ...], str | bytes]]:
        """The headers and blocks, each with a key that says when AERMOD writes it.

        Headers of short means come first. A block follows its last hour, and plots come at the end.
        """
        request = self._request
        periods = self._orders.settings.periods
        is_long = request.period in LONG
        turn = periods.index(request.period)
        if request.kind == "PLOTFILE":
            text = "".join(self.ranks() if request.rank else self.means())
            yield (not is_long, turn, request.group, request.rank), text
            return
        blocks: Iterator[str | bytes]
        if request.kind == "UNFORM":
            blocks = self.records()
        else:
            blocks = self.exceedances() if request.kind == "MAXIFILE" else self.means()
            if not is_long:
                yield (-1, request.card.line), next(blocks)
        keys = [(end, is_long, turn, request.group) for end in self._table.ends.tolist()]
        yield from zip(keys, blocks, strict=True)

    def _rows(self) -> Iterator[np.ndarray]:
        count = len(self._table.dates)
        step = max(self._values_at_once // len(self._places), 1)
        for start in range(0, count, step):
            yield from self._orders.scale * np.nan_to_num(self._table.values[start : min(start + step, count)]).astype(
                float
            )

    def _cells(self, values: np.ndarray) -> list[str]:
        if not self._orders.exponent:
            return [f"{value:13.5f}" for value in values.tolist()]
        return np.ascontiguousarray(fortran_exponential(values)[:, 1:14]).view("S13").ravel().astype(str).tolist()

    def _header(self, lines: Sequence[str]) -> str:
        if not self._request.has_header:
            return ""
        first, second = self._orders.settings.titles
        options = "  ".join(self._orders.settings.options)
        top = [
            f"* jaxplume {__version__} (format {FORMAT_VERSION}; no regulatory AERMOD): {first}",
            f"* AERMET ({self._orders.station.version:>6}): {second}",
            f"* MODELING OPTIONS USED:   {options}",
        ]
        return "".join(
            f"{line}\n" for line in (*top, *(line if line[0] == "*" else f"*         {line}" for line in lines))
        )

    def _plot_header(self, content: str, layout: str, names: str, underlines: str = "") -> str:
        first = [f"{content} FOR SOURCE GROUP: {self._group}", f"FOR A TOTAL OF {len(self._places):5} RECEPTORS."]
        return self._header([*first, f"FORMAT: ({self._starts},{layout})", _LEADING + names, _UNDERLINES + underlines])

    def _lines(self, values: np.ndarray, ends: Sequence[str]) -> str:
        parts = zip(self._places, self._cells(values), self._ends, ends, strict=True)
        return "".join([f"{place} {cell}{middle}  {end}\n" for place, cell, middle, end in parts])

    def means(self) -> Iterator[str]:
        def header(content: str, name: str) -> str:
            return self._plot_header(content, "2X,A6,2X,A8,2X,I8.8,2X,A8", f"{name:15}NET ID")

        def lines(values: np.ndarray, number: int) -> str:
            label = f"{number:08d}  "
            return self._lines(values, [label + grid for grid in self._grids])

        period = self._period
        plot = self._request.kind == "PLOTFILE"
        count = len(self._table.dates)
        if period not in LONG:
            yield header(f"POST/PLOT FILE OF CONCURRENT {period} VALUES", "       DATE     ")
            yield from map(lines, self._rows(), self._table.dates.tolist())
        elif period == "PERIOD":
            content = (
                "PLOT FILE OF PERIOD VALUES AVERAGED ACROSS   0 YEARS" if plot else "POST/PLOT FILE OF PERIOD VALUES"
            )
            yield header(content, "      NUM HRS   ") + lines(next(self._rows()), self._table.hours)
        elif plot:
            yield header(f"PLOT FILE OF ANNUAL VALUES AVERAGED ACROSS {count:3} YEARS", "      NUM YRS   ")
            yield lines(np.mean(list(self._rows()), axis=0), count)
        else:
            for year, values in enumerate(self._rows(), 1):
                yield header(f"POST/PLOT FILE OF ANNUAL VALUES FOR YEAR {year:3}", "     YEAR NUM   ") + lines(
                    values, year
                )

    def ranks(self) -> Iterator[str]:
        number = self._request.rank
        values = np.array(list(self._rows()))
        rank = (
            f"{number:3}{'TH' if number % 100 in (11, 12, 13) else {1: 'ST', 2: 'ND', 3: 'RD'}.get(number % 10, 'TH')}"
        )
        names = "       RANK     NET ID "
        dates = np.where(values > 0, self._table.dates, 0)
        years = len(values)
        ends = [f"{rank}     {grid}" for grid in self._grids]
        if not self._orders.settings.design:
            content = f"PLOT FILE OF  HIGH {rank} HIGH {self._period} VALUES"
            layout = "3X,A5,2X,A8,2X,A5,5X,A8,2X,I8"
            yield self._plot_header(content, layout, f"{names}  DATE(CONC)", "  ________")
            yield self._lines(values[0], [f"{end}  {date:8d}" for end, date in zip(ends, dates[0], strict=True)])
            return
        yield self._plot_header(
            f"PLOT FILE OF {rank}-HIGHEST MAX DAILY {self._period} VALUES AVERAGED OVER {years:3} YEARS",
            f"2X,A6,2X,A8,2X,A5,5X,A8,2X,{'' if self._orders.exponent else ' ' * 15}10({self._value},2X,I8.8,2X:)",
            names + "".join(f"  AVER CONC YR{year}  DATE YR{year}" for year in range(1, years + 1)),
            "  _____________  ________" * years,
        )
        for of_year, when in zip(values, dates, strict=True):
            ends = [
                f"{end}  {cell}  {date:08d}" for end, cell, date in zip(ends, self._cells(of_year), when, strict=True)
            ]
        yield self._lines(values.mean(axis=0), ends)

    def exceedances(self) -> Iterator[str]:
        threshold = self._request.threshold
        limit = f"{threshold:#8.4g}    " if 0.1 <= threshold < 9999.5 or not threshold else f"{threshold:12.4E}"
        yield self._header(
            [
                f"MAXI-FILE FOR {self._period} VALUES >= A THRESHOLD OF {limit}",
                f"FOR SOURCE GROUP: {self._group}",
                f"FORMAT: (1X,I3,1X,A8,1X,I8.8,2(1X,F13.5),3(1X,F7.2),1X,{self._value})",
                "*AVE   GRP     DATE           X             Y        ZELEV   ZHILL   ZFLAG  AVERAGE CONC",
                "*___ ________ ________  ____________  ____________  ______  ______  ______  ____________",
            ]
        )
        pairs = zip(self._places, self._heights, strict=True)
        places = [place + " {:7.2f} {:7.2f} {:7.2f}".format(*heights) for place, heights in pairs]
        for values, date in zip(self._rows(), self._table.dates, strict=True):
            start = f" {self._hours:3} {self._group} {date:08d}"
            rows = np.flatnonzero(values >= threshold)
            yield "".join(
                f"{start}{places[row]} {cell}\n" for row, cell in zip(rows, self._cells(values[rows]), strict=True)
            )

    def records(self) -> Iterator[bytes]:
        for year, (values, date) in enumerate(zip(self._rows(), self._table.dates, strict=True), 1):
            hours = {"PERIOD": self._table.hours, "ANNUAL": year}.get(self._period, self._hours)
            body = (
                struct.pack("<ii8s", date, hours, self._group.encode("latin-1", "replace"))
                + values.astype("<f8").tobytes()
            )
            yield (size := struct.pack("<i", len(body))) + body + size
