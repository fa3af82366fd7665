"""Results as a NetCDF file, or as the same xarray Dataset in memory."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxplume.io.results.layout import Layout, Variable

if TYPE_CHECKING:
    import xarray


def write_netcdf(path: Path, layout: Layout) -> None:
    """Write block by block."""
    import h5netcdf
    import h5py

    # HDF5 can crash after a failed write of its own, so Python does the writing.
    with path.open("w+b") as stream, h5netcdf.File(stream, "w") as file:
        file.attrs.update(layout.attributes)
        for name, variable in layout.variables.items():
            axes, values, attributes = variable = _as_labels(name, variable)
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.dimensions[axis] = size
            dtype = h5py.string_dtype() if values.dtype == object else values.dtype
            gap = dtype.type(np.nan) if dtype.kind == "f" and "coordinates" in attributes else None
            stored = file.create_variable(name, axes, dtype, fillvalue=gap)
            stored.attrs.update(attributes)
            for rows, block in variable.blocks() if axes else [((), values)]:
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

    encoded = {name: (axes, own[:] if axes else own, more) for name, (axes, own, more) in layout.variables.items()}
    return xarray.decode_cf(xarray.Dataset(encoded, attrs=layout.attributes)).load()
