"""A place for results that are computed by blocks of receptors and written by periods."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxplume.io.result import Periods

_IN_MEMORY = 2**26
"""A store of more bytes than this goes to a file without a name, which no crash can leave behind."""


class Store:
    """The means of each period, for one block of receptors after another."""

    def __init__(self, periods: Periods, owner: np.ndarray, dtype: np.dtype, folder: Path | None) -> None:
        """`owner` is each hour's period. Large results wait in `folder`, or in the system's if that is None."""
        self.periods, self._owner, self._dtype = periods, owner, dtype
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(folder) if folder else None)  # noqa: SIM115
        self._blocks: list[tuple[int, ...]] = []
        self._start = 0
        self._sums = np.empty(0)

    def begin(self, receptors: int, groups: int) -> None:
        """Start the next block of receptors."""
        self._start = sum(len(self.periods) * self._row_bytes(shape) for shape in self._blocks)
        self._blocks.append((receptors, groups))
        if self.periods.average != "hour":
            self._sums = np.zeros((len(self.periods), receptors, groups))

    def add(self, hours: np.ndarray, values: np.ndarray) -> None:
        """Take the `values` of some usable `hours`, with the axes (hour, receptor, group).

        For the mean of the whole period, one row may hold their sum.
        """
        if self.periods.average == "hour":
            self._write(hours.tolist(), values)
        else:
            for period, row in zip(self._owner[hours], values, strict=False):
                self._sums[period] += row

    def end(self) -> None:
        """Finish the block."""
        if self.periods.average != "hour":
            means = self._sums / np.maximum(self.periods.hours_used, 1)[:, None, None]
            self._write(range(len(means)), means)

    def read(self, periods: np.ndarray) -> np.ndarray:
        """These periods at all receptors. Those with no usable hour are NaN."""
        counts = [receptors for receptors, _ in self._blocks]
        values = np.full((len(periods), sum(counts), self._blocks[0][1]), np.nan, self._dtype)
        start = first = 0
        for shape in self._blocks:
            for row in np.flatnonzero(self.periods.hours_used[periods]).tolist():
                self._file.seek(start + int(periods[row]) * self._row_bytes(shape))
                self._file.readinto(values[row, first : first + shape[0]].data.cast("B"))
            start, first = start + len(self.periods) * self._row_bytes(shape), first + shape[0]
        return values

    def close(self) -> None:
        """Free the memory or the file."""
        self._file.close()

    def _row_bytes(self, shape: tuple[int, ...]) -> int:
        return shape[0] * shape[1] * self._dtype.itemsize

    def _write(self, periods: Iterable[int], values: np.ndarray) -> None:
        size = self._row_bytes(self._blocks[-1])
        if self._start + len(self.periods) * size > _IN_MEMORY:
            self._file.rollover()
        for period, row in zip(periods, np.ascontiguousarray(values, self._dtype), strict=True):
            self._file.seek(self._start + period * size)
            self._file.write(row.data.cast("B"))
