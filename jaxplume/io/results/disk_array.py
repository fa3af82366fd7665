"""An array in a plain file, for results that are computed by receptors and written by periods."""

import math
import os
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Index: TypeAlias = np.ndarray | slice | tuple[np.ndarray | slice, slice]
"""Some rows, and perhaps a slice of the second axis."""


class Readable(Protocol):
    """An array that may be too large for memory. Indexing it gives a NumPy array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any, /) -> np.ndarray: ...


class Writable(Readable, Protocol):
    """Such an array that takes values too."""

    def __setitem__(self, index: Any, values: Any, /) -> None: ...


class DiskArray:
    """It is read and written by an `Index`.

    A mapped file would count as memory, and would end the process when the disk is full.
    """

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        """What the file holds already is kept."""
        path.touch()
        self.shape = shape
        self.dtype = dtype
        self._file = path.open("r+b", buffering=0)

    def __getitem__(self, index: Index) -> np.ndarray:
        starts, shape = self._places(index)
        values = np.empty(shape, self.dtype)
        joined = len(starts) > 1 and (np.diff(starts) == values[0].nbytes).all()
        for start, row in [(starts[0], values)] if joined else zip(starts, values, strict=True):
            self._file.seek(start)
            if self._file.readinto(row.data.cast("B")) != row.nbytes:
                raise OSError(f"{self._file.name} is cut off; delete its folder")
        return values

    def __setitem__(self, index: Index, values: ArrayLike) -> None:
        starts, shape = self._places(index)
        for start, row in zip(starts, np.broadcast_to(values, shape), strict=True):
            self._file.seek(start)
            data = np.ascontiguousarray(row, self.dtype).data.cast("B")
            while data:
                data = data[self._file.write(data) :]

    def flush(self) -> None:
        """Wait until all is on the disk."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        """Leave the file where it is."""
        self._file.close()

    def _places(self, index: Index) -> tuple[list[int], tuple[int, ...]]:
        """The byte at which each row's part starts, and the shape of all those parts."""
        chosen, columns = index if isinstance(index, tuple) else (index, slice(None))
        rows = np.arange(self.shape[0])[chosen]
        first, last, _ = columns.indices(self.shape[1])
        cell = math.prod(self.shape[2:]) * self.dtype.itemsize
        return ((rows * self.shape[1] + first) * cell).tolist(), (len(rows), last - first, *self.shape[2:])
