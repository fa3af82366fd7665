"""Results by the CF conventions, as a NetCDF file or as the same xarray Dataset in memory."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxplume._version import __version__
from jaxplume.io.result import FORMAT_VERSION, Result
from jaxplume.physics.catalogue import family_name

if TYPE_CHECKING:
    import xarray

_AXES = ("time", "receptor", "group")


class _Variable(NamedTuple):
    axes: tuple[str, ...]
    values: np.ndarray
    attributes: dict[str, Any]


def write_netcdf(path: Path, result: Result) -> None:
    """Write `concentration(time, receptor, group)` block by block."""
    import h5netcdf
    import h5py

    # HDF5 can crash after a failed write of its own, so Python does the writing.
    with path.open("w+b") as stream, h5netcdf.File(stream, "w") as file:
        file.attrs.update(_global_attributes(result))
        for name, (axes, values, attributes) in _labels(result).items():
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.dimensions[axis] = size
            dtype = h5py.string_dtype() if values.dtype == object else values.dtype
            file.create_variable(name, axes, dtype, data=values).attrs.update(attributes)
        dtype = result.read(np.arange(1)).dtype
        concentration = file.create_variable("concentration", _AXES, dtype, fillvalue=dtype.type(np.nan))
        concentration.attrs.update(_concentration_attributes(result))
        for periods, values in result.blocks():
            concentration[periods[0] : periods[-1] + 1] = values


def to_dataset(result: Result) -> "xarray.Dataset":
    """What opening the file would give."""
    import xarray

    values = result.read(np.arange(len(result.periods)))
    variables = {"concentration": _Variable(_AXES, values, _concentration_attributes(result))} | _labels(result)
    encoded = {name: tuple(variable) for name, variable in variables.items()}
    return xarray.decode_cf(xarray.Dataset(encoded, attrs=_global_attributes(result))).load()


def _global_attributes(result: Result) -> dict[str, Any]:
    model = result.model
    return {
        "Conventions": "CF-1.11",
        "title": "Concentrations near the ground",
        "source": f"jaxplume {__version__}",
        "format_version": FORMAT_VERSION,
        "model": family_name(model),
        "method": result.method,
        "average": result.periods.average,
        **{f"constant_{name}": float(value) for name, value in model.leaves().items()},
        **{name: _attribute(value) for name, value in model.options().items() if value is not None},
        **result.counts,
    }


def _attribute(option: Any) -> Any:
    """NetCDF has no truth values."""
    return ("on" if option else "off") if isinstance(option, bool) else option


def _concentration_attributes(result: Result) -> dict[str, str]:
    return {
        "long_name": "mass concentration in air",
        "units": "ug m-3",
        "coordinates": "x y z" if result.receptors.name is None else "x y z name",
        "cell_methods": "time: mean",
        "ancillary_variables": "hours_used",
    }


def _labels(result: Result) -> dict[str, _Variable]:
    x, y, z = result.positions()
    used = {"long_name": "number of usable hours in the period", "units": "1"}
    labels = _time_labels(result) | {
        "receptor": _Variable(("receptor",), np.arange(len(x), dtype="i4"), {"long_name": "row of the receptor"}),
        "group": _Variable(("group",), np.array(result.groups, object), {"long_name": "source group"}),
        "x": _Variable(("receptor",), x, {"long_name": "easting", "units": "m"}),
        "y": _Variable(("receptor",), y, {"long_name": "northing", "units": "m"}),
        "z": _Variable(("receptor",), z, {"standard_name": "height", "units": "m", "positive": "up"}),
        "hours_used": _Variable(("time",), result.periods.hours_used.astype("i4"), used),
    }
    if result.receptors.name is not None:
        names = np.array(result.receptors.name, object)
        labels["name"] = _Variable(("receptor",), names, {"long_name": "name of the receptor"})
    return labels


def _time_labels(result: Result) -> dict[str, _Variable]:
    times, bounds = result.periods.times, result.periods.bounds
    if times is None:
        numbers = np.arange(len(result.periods), dtype="i4")
        return {"time": _Variable(("time",), numbers, {"long_name": "number of the period"})}
    first = datetime(min(times).year, 1, 1)

    def seconds(moments: Any) -> np.ndarray:
        return (np.array(moments, "datetime64[s]") - np.datetime64(first, "s")).astype(float)

    attributes = {
        "standard_name": "time",
        "long_name": f"{'end' if bounds is None else 'start'} of the period, on the clock of the weather file",
        "units": f"seconds since {first.isoformat(' ')}",
        "calendar": "proleptic_gregorian",
    }
    if bounds is None:
        return {"time": _Variable(("time",), seconds(times), attributes)}
    return {
        "time": _Variable(("time",), seconds(times), attributes | {"bounds": "time_bounds"}),
        "time_bounds": _Variable(("time", "bound"), seconds(bounds), {}),
    }
