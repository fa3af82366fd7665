"""What the public figures take from a result as the user has it, which is a Dataset."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import xarray
from matplotlib.axes import Axes

from jaxplume.io.errors import InputError, quoted
from jaxplume.io.results.fields import mean_meaning
from jaxplume.io.results.layout import MICROGRAMS, PERSON, is_no2
from jaxplume.io.site.frames import Frame
from jaxplume.physics.site import Receptors
from jaxplume.plots import maps

SHARES = ("share", "exceedance_probability", "sobol_first", "sobol_total")
"""The variables that lie from 0 to 1."""

_MEANS = ("no2", "total", "concentration")
"""The first of these that a result has is what it reports by default."""

_POOLED = ("receptor", "member", "time")
"""A value is chosen by its labels on all other axes."""

_MOST_CHOICES = 30
"""A message lists so many names at most."""


def axes_or_new(axes: Axes | None, width: float, height: float) -> Axes:
    """The user's `axes`, or those of a new figure of this size [inches], which a notebook then shows."""
    if axes is not None:
        return axes
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def require_variable(result: object, name: str, maker: str) -> None:
    """Refuse a `result` that lacks this variable. The `maker` is the call that gives it."""
    if not isinstance(result, xarray.Dataset):
        raise InputError(f"The result is a {type(result).__name__}. Give a Dataset, as from xarray.open_dataset().")
    if name not in result.variables and name not in result.dims:
        raise InputError(f"This result has no {name}. Give one of {maker}.")


def with_receptor_axis(result: xarray.Dataset) -> xarray.Dataset:
    """The result with the axis `receptor`, which it loses when the user selects a single one."""
    require_variable(result, "receptor", "run(), ensemble(), compare() or sensitivity()")
    return result if "receptor" in result.dims else result.expand_dims("receptor")


def _column(result: xarray.Dataset, name: str) -> np.ndarray:
    return np.broadcast_to(result[name].values, result.sizes["receptor"])


def names_of(result: xarray.Dataset) -> tuple[str, ...]:
    """Each receptor's name, which is empty if it has none."""
    return tuple(map(str, _column(result, "name"))) if "name" in result.variables else ("",) * result.sizes["receptor"]


def receptors_of(result: xarray.Dataset) -> Receptors:
    """The places and names of its receptors, in its coordinate system."""
    x, y, z = (_column(result, axis) for axis in "xyz")
    names = names_of(result)
    if "crs" not in result.variables:
        return Receptors(x, y, z, name=names)
    frame = Frame.around(result["crs"].attrs["crs_wkt"], x, y)
    return Receptors(*frame.from_map(x, y), z, name=names, frame=frame)


def receptor_labels(result: xarray.Dataset) -> list[str]:
    """Each receptor's name, or else its row."""
    return [name or f"receptor {row}" for name, row in zip(names_of(result), result["receptor"].values, strict=True)]


def main_mean(result: xarray.Dataset) -> str:
    """The name of the mean of NO2, or else of the total, or else of the sources."""
    return next((name for name in _MEANS if name in result), _MEANS[-1])


def chosen(result: xarray.Dataset, of: str) -> xarray.DataArray:
    """The values that `of` names, as a mean over any times. They have the axes (receptor) or (member, receptor)."""
    known = list(_choices(result))
    found = [(name, labels) for word, name, labels in known if word == of]
    if not found:
        words = [word for word, name, _ in known if name == of] or [word for word, _, _ in known]
        listed = ", ".join(words[:_MOST_CHOICES]) + (" and more" if words[_MOST_CHOICES:] else "")
        raise InputError(f"of: {quoted(of)} names no single value of this result. Choose from: {listed}.")
    name, labels = found[0]
    values = result[name].isel(labels)
    if "time" in values.dims:
        values = values.weighted(result["hours_used"]).mean("time", keep_attrs=True)
    if "group" in values.dims and values.sizes["group"] > 1:
        values = values.sum("group", skipna=False, keep_attrs=True)
    return values.squeeze([axis for axis in values.dims if axis not in _POOLED]).transpose(..., "receptor")


def _choices(result: xarray.Dataset) -> Iterator[tuple[str, str, dict[str, int]]]:
    """The name of each value, its variable, and its place on that variable's axes. A lone label may be left out."""
    for name, values in result.data_vars.items():
        if "receptor" not in values.dims or values.dtype.kind not in "iuf":
            continue
        every = [str(axis) for axis in values.dims if axis not in _POOLED]
        several = [axis for axis in every if values.sizes[axis] > 1]
        options = [several, every]
        if name == "concentration" and "groups_add_up" not in result.attrs:
            options.insert(0, [axis for axis in several if axis != "group"])
        for axes in dict.fromkeys(map(tuple, options)):
            words = [[*map(_word, values[axis].values)] for axis in axes]
            for place in product(*(range(len(each)) for each in words)):
                labels = [each[index] for each, index in zip(words, place, strict=True)]
                yield "_".join([str(name), *labels]), str(name), dict(zip(axes, place, strict=True))


def _word(label: object) -> str:
    return f"{label:g}" if isinstance(label, float | np.number) else str(label)


def title_for(result: xarray.Dataset, values: xarray.DataArray) -> str:
    """What some `chosen` values are, with their pollutant and their labels."""
    name = str(values.name)
    meaning = values.attrs.get("long_name", name).removeprefix(f"{result.attrs.get('pollutant')}: ")
    labels = {axis: _word(label.item()) for axis, label in values.coords.items() if _is_label(label)}
    if name == "concentration" and "group" in labels:
        meaning = "Mean from the group [group]"
    elif name.removeprefix(PERSON).removesuffix("_sources").removesuffix("_background") in _MEANS:
        meaning = mean_meaning(name)
    others = [f"{axis} {label}" for axis, label in labels.items() if f"[{axis}]" not in meaning]
    for axis, label in labels.items():
        meaning = meaning.replace(f"[{axis}]", label)
    subject = name if name.startswith((*_MEANS, PERSON)) else result.attrs.get("of", name)
    if subject not in (name, *_MEANS) and subject not in meaning:
        others.insert(0, f"of {subject}")
    pollutant = "NO2" if is_no2(subject) else result.attrs.get("pollutant")
    if pollutant and pollutant not in meaning:
        meaning = f"{pollutant}: {meaning[0].lower()}{meaning[1:]}"
    else:
        meaning = meaning[0].upper() + meaning[1:]
    return meaning.replace("ug/m3", maps.MICROGRAMS) + (f"\n{', '.join(others)}" if others else "")


def _is_label(coordinate: xarray.DataArray) -> bool:
    """Whether it is what remains of an axis on which one label was chosen. A receptor's place is none."""
    return coordinate.ndim == 0 and coordinate.name not in ("x", "y", "z", "name", "time", "time_utc")


def unit_for(result: xarray.Dataset, values: xarray.DataArray) -> str:
    """The unit of some `chosen` values, as a reader would write it. A share has none."""
    if values.attrs.get("units") == MICROGRAMS:
        return maps.MICROGRAMS
    if values.name in SHARES:
        return ""
    counted = f"{values.name} {result.attrs.get('of', '')}"
    return next((unit for unit in ("hours", "days") if f"{unit}_over" in counted), "")
