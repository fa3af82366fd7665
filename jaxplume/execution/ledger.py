"""Checksums of the results beside a checkpoint, which a power cut or a person may have damaged."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxplume.io.results.disk_array import Index, Writable

_VALUES_AT_ONCE = 2**22
"""So many are read back at a time, which bounds the memory."""


class Checked:
    """An array whose `ledger` says, for each row, how far it has been written and the sum of those values' bits.

    Each row is written once, from its first receptor to its last.
    """

    def __init__(self, array: Writable, ledger: np.ndarray | None) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = np.dtype(array.dtype)
        self.ledger = np.zeros((2, array.shape[0]), np.uint64) if ledger is None else ledger

    def __getitem__(self, index: Index) -> np.ndarray:
        return self._array[index]

    def __setitem__(self, index: tuple[np.ndarray | slice, slice], values: ArrayLike) -> None:
        rows, receptors = index
        reaches, sums = self.ledger
        first, last, _ = receptors.indices(self.shape[1])
        block = np.broadcast_to(np.asarray(values, self.dtype), (len(sums[rows]), last - first, *self.shape[2:]))
        self._array[index] = block
        reaches[rows] = last
        sums[rows] += _sums(block)

    def is_whole(self) -> bool:
        """Whether all that the `ledger` lists can be read back."""
        reaches, sums = self.ledger
        for reach in np.unique(reaches[reaches > 0]).tolist():
            rows = np.flatnonzero(reaches == reach)
            step = max(_VALUES_AT_ONCE // (reach * math.prod(self.shape[2:])), 1)
            for some in np.split(rows, range(step, len(rows), step)):
                try:
                    if not np.array_equal(_sums(self._array[some, :reach]), sums[some]):
                        return False
                except (OSError, ValueError, RuntimeError):
                    return False
        return True


def _sums(values: np.ndarray) -> np.ndarray:
    return values.view(f"u{values.itemsize}").sum(axis=tuple(range(1, values.ndim)), dtype=np.uint64)
