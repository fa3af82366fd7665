"""Results as a NetCDF file, or as the same xarray Dataset in memory."""

import io
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.io.results.layout import Layout, Variable

if TYPE_CHECKING:
    import xarray


class _Stream(io.FileIO):
    """A file whose writes never fail, since HDF5 can crash after one. From a `fault` on, they stay in memory."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.fault: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest and self.fault is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.fault = error
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        super().readinto(buffer)
        for place, data in self._unwritten:
            part = data[max(start - place, 0) : max(start + len(buffer) - place, 0)]
            memoryview(buffer)[max(place - start, 0) :][: len(part)] = part
        return len(buffer)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.fault = self.fault or error
            return 0


def write_netcdf(path: Path, layout: Layout) -> None:
    """Write block by block. That takes a thread of its own, since an interruption would fail a write too."""
    with _Stream(path) as stream, ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(_write, stream, layout).result()
        except BaseException as error:
            stream.fault = stream.fault or error
    if stream.fault is not None:
        raise stream.fault


def _write(stream: _Stream, layout: Layout) -> None:
    import h5netcdf
    import h5py

    with h5netcdf.File(stream, "w") as file:
        file.attrs.update(layout.attributes)
        for name, variable in layout.variables.items():
            variable = _as_labels(name, variable)
            axes, values, attributes = variable
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.dimensions[axis] = size
            dtype = h5py.string_dtype() if values.dtype == object else values.dtype
            gap = dtype.type(np.nan) if dtype.kind == "f" and "coordinates" in attributes else None
            stored = file.create_variable(name, axes, dtype, fillvalue=gap)
            stored.attrs.update(attributes)
            for rows, block in variable.blocks() if axes else [((), values)]:
                if stream.fault is not None:
                    return
                stored[rows] = block


def _as_labels(name: str, variable: Variable) -> Variable:
    """CF allows only numbers in a coordinate variable, so an axis of names is stored as characters."""
    if variable.axes != (name,) or variable.values.dtype != object:
        return variable
    words = np.array([word.encode(errors="backslashreplace") for word in variable.values], "S")
    letters = words.view("S1").reshape(len(words), -1)
    return Variable((name, f"{name}_letter"), letters, variable.attributes | {"_Encoding": "utf-8"})


def to_dataset(layout: Layout) -> "xarray.Dataset":
    """What opening the file would give."""
    import xarray

    encoded = {
        name: (axes, values[:] if axes else values, attributes)
        for name, (axes, values, attributes) in layout.variables.items()
    }
    return xarray.decode_cf(xarray.Dataset(encoded, attrs=layout.attributes)).load()
