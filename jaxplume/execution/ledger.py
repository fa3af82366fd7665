"""Checksums by which a checkpoint vouches for the results beside it, which a power cut or a person may have damaged."""

from typing import Any

import numpy as np

_VALUES_AT_ONCE = 2**22


class Checked:
    """An array that keeps, for each row, how far it has been written and the sum of those values' bits.

    Each row is written once, from its first receptor to its last.
    """

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, array.shape, np.dtype(array.dtype)
        self.ledger = np.zeros((2, array.shape[0]), np.uint64)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._array[index]

    def __setitem__(self, index: tuple[Any, slice], values: Any) -> None:
        rows, (first, last, _) = index[0], index[1].indices(self.shape[1])
        shape = (len(self.ledger[0, rows]), last - first, *self.shape[2:])
        self._array[index] = values = np.broadcast_to(np.asarray(values, self.dtype), shape)
        self.ledger[0, rows] = last
        self.ledger[1, rows] += _sums(values)

    def holds(self) -> bool:
        """Whether all that the `ledger` lists can be read back."""
        for reach in np.unique(self.ledger[0][self.ledger[0] > 0]).tolist():
            rows = np.flatnonzero(self.ledger[0] == reach)
            step = max(_VALUES_AT_ONCE // (reach * int(np.prod(self.shape[2:]))), 1)
            for some in np.split(rows, range(step, len(rows), step)):
                try:
                    if not np.array_equal(_sums(self._array[some, :reach]), self.ledger[1, some]):
                        return False
                except (OSError, ValueError, RuntimeError):
                    return False
        return True


def _sums(values: np.ndarray) -> np.ndarray:
    return values.view(f"u{values.itemsize}").sum(axis=tuple(range(1, values.ndim)), dtype=np.uint64)
