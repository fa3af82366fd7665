"""A result as named arrays with attributes, by the CF conventions. Every format is written from this."""

import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxplume._version import __version__
from jaxplume.io.models.catalogue import family_name
from jaxplume.io.results.provenance import job_attributes
from jaxplume.io.results.result import FORMAT_VERSION, Periods, Result, positions
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors

MICROGRAMS = "ug m-3"
PERSON = "person_"
"""It starts the name of a variable that holds each person's mean of another."""

ON_ROAD = "on_road"
"""The receptors' column that is 1 for those on a road, and else 0."""

_VALUES_AT_ONCE = 2**20
"""So many are written at a time, which bounds the memory."""

_CARRIED = "the receptors' table"


class Variable(NamedTuple):
    """`values` is a NumPy array, or one on disk that can be sliced along its first axis."""

    axes: tuple[str, ...]
    values: Any
    attributes: dict[str, Any]

    @property
    def is_carried(self) -> bool:
        """Whether it is one of the receptors' own columns."""
        return self.attributes.get("source") == _CARRIED

    def with_attributes(self, **more: object) -> "Variable":
        """A copy with further or other attributes."""
        return self._replace(attributes=self.attributes | more)

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The values, a few rows at a time."""
        rows, *others = self.values.shape
        step = max(_VALUES_AT_ONCE // max(int(np.prod(others)), 1), 1)
        for start in range(0, rows, step):
            block = slice(start, min(start + step, rows))
            yield block, np.asarray(self.values[block])


@dataclass
class Layout:
    """A whole result. If the attributes name a `pollutant`, so do the descriptions of its concentrations."""

    attributes: dict[str, Any]
    variables: dict[str, Variable]

    def __post_init__(self) -> None:
        if "pollutant" not in self.attributes:
            return
        for name, variable in self.variables.items():
            is_own = name.startswith(("concentration", "total", "no2", PERSON))
            if variable.attributes.get("units") == MICROGRAMS and not is_no2(
                name if is_own else self.attributes.get("of", name)
            ):
                meaning = f"{self.attributes['pollutant']}: {variable.attributes['long_name']}"
                self.variables[name] = variable.with_attributes(long_name=meaning)


def is_no2(name: str) -> bool:
    """Whether the variable of this `name` is of NO2, whatever the sources emit."""
    return name.removeprefix(PERSON).startswith("no2")


def described(axes: tuple[str, ...], values: Any, long_name: str, units: str | None = "1", **more: Any) -> Variable:
    """A variable with a description. Text has no `units`."""
    return Variable(axes, values, {"long_name": long_name, **({"units": units} if units else {}), **more})


def with_interval(
    name: str, axes: tuple[str, ...], ends: np.ndarray, long_name: str, units: str = "1"
) -> dict[str, Variable]:
    """An estimate and its twins `_lower` and `_upper`, which follow it along the first axis of `ends`."""
    meanings = {"": long_name, "_lower": f"lower end of {long_name}", "_upper": f"upper end of {long_name}"}
    return {
        name + ending: described(axes, np.asarray(values), meaning, units)
        for (ending, meaning), values in zip(meanings.items(), ends, strict=True)
    }


def names(axis: str, words: Sequence[str], long_name: str) -> Variable:
    """Text along one axis."""
    return described((axis,), np.array(words, object), long_name, None)


def numbered(axis: str, count: int, long_name: str) -> Variable:
    """An axis that counts from 0."""
    return described((axis,), np.arange(count, dtype="i4"), long_name, None)


def global_attributes(title: str, model: Model, method: str, **more: Any) -> dict[str, Any]:
    """What made a result."""
    options = {name: value for name, value in model.options().items() if value is not None}
    return {
        "Conventions": "CF-1.11",
        "title": title,
        "source": f"jaxplume {__version__}",
        "history": f"Computed by jaxplume {__version__}",
        "format_version": FORMAT_VERSION,
        "model": family_name(model),
        "method": method,
        **{f"constant_{name}": float(value) for name, value in model.leaves().items()},
        # NetCDF has no truth values.
        **{name: ("on" if value else "off") if isinstance(value, bool) else value for name, value in options.items()},
        **more,
        **job_attributes(),
    }


def at_receptors(receptors: Receptors, variables: dict[str, Variable]) -> dict[str, Variable]:
    """The `variables`, with the receptors' places and names as their coordinates."""
    x, y, z = positions(receptors)
    labels = {
        "x": described(("receptor",), x, "easting", "m"),
        "y": described(("receptor",), y, "northing", "m"),
        "z": described(("receptor",), z, "height above the ground", "m", standard_name="height", positive="up"),
    }
    if receptors.name is not None:
        labels["name"] = names("receptor", receptors.name, "name of the receptor")
    link = {"coordinates": " ".join(labels)}
    if (frame := receptors.frame) is not None:
        if frame.unit is None:
            labels["x"] = described(("receptor",), x, "longitude", "degrees_east", standard_name="longitude")
            labels["y"] = described(("receptor",), y, "latitude", "degrees_north", standard_name="latitude")
        else:
            for axis in "xy":
                unit = "m" if frame.unit == 1 else f"{frame.unit!r} m"
                labels[axis].attributes.update(units=unit, standard_name=f"projection_{axis}_coordinate")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # The WKT holds what CF's terms cannot.
            mapping = {
                name: list(value) if isinstance(value, tuple) else value for name, value in frame.system.to_cf().items()
            }
        labels["crs"] = Variable((), np.zeros((), "i4"), mapping)
        link["grid_mapping"] = "crs"
    linked = {
        name: variable.with_attributes(**link) if "receptor" in variable.axes else variable
        for name, variable in variables.items()
    }
    linked |= {"receptor": numbered("receptor", len(x), "row of the receptor")} | labels
    taken = {*linked, *(axis for variable in linked.values() for axis in variable.axes), "time_utc", "label"}
    for name, (heading, values) in carried_columns(receptors, taken).items():
        meaning = "1 if the receptor stands on a road" if heading == ON_ROAD else heading
        linked[name] = described(("receptor",), values, meaning, None, source=_CARRIED, **link)
    return linked


def carried_columns(receptors: Receptors, taken: Collection[str]) -> dict[str, tuple[str, np.ndarray]]:
    """The heading and values of each, by a name that every format takes and that is not `taken`. Dates are text."""
    found = {}
    taken = {*map(str.lower, taken), "format_version", "pollutant", "fid", "geom"}
    for heading, values in (receptors.columns or {}).items():
        name = re.sub(r"\W+", "_", heading).strip("_")[:100] or "column"
        while name.lower() in taken or name.lower().startswith(("concentration_", "share_")):
            name = f"receptor_{name}"
        taken.add(name.lower())
        if values.dtype.kind not in "iuf":
            values = np.where(values != values, "", values.astype(str)).astype(object)
        found[name] = heading, values
    return found


def usable_hours(periods: Periods) -> Variable:
    """The variable `hours_used`."""
    axes = ("time", "receptor")[: periods.hours_used.ndim]
    return described(axes, periods.hours_used.astype("i4"), "number of usable hours in the period")


def run_layout(result: Result) -> Layout:
    """`concentration(time, receptor, group)`, and what goes with it."""
    periods = result.periods
    mean = {"cell_methods": "time: mean", "ancillary_variables": "hours_used"}
    variables = {
        "concentration": described(
            ("time", "receptor", "group"), result.values, "mass concentration in air", MICROGRAMS, **mean
        ),
        **time_labels(periods),
        "group": names("group", result.groups, "source group"),
        "hours_used": usable_hours(periods),
    }
    for name, variable in result.more.items():
        variables[name] = variable.with_attributes(**mean) if "time" in variable.axes else variable
    variables = at_receptors(result.receptors, variables)
    if periods.times is not None and (offset := result.attributes.get("utc_offset_hours")) is not None:
        variables = _with_utc(variables, offset)
    return Layout(result.attributes, variables)


def _with_utc(variables: dict[str, Variable], offset: float) -> dict[str, Variable]:
    """CF takes a time with no zone as UTC. Programs rely on the values of `time`, so a second coordinate has UTC."""
    axes, seconds, attributes = variables["time"]
    same = {name: attributes[name] for name in ("units", "calendar", "units_metadata", "standard_name")}
    local = f"Local standard time, UTC{offset:+g}, and not UTC. The coordinate time_utc has UTC."
    found = dict(variables)
    for name, variable in variables.items():
        if {"time", "receptor"} <= {*variable.axes}:
            found[name] = variable.with_attributes(coordinates=f"{variable.attributes['coordinates']} time_utc")
    found["time"] = variables["time"].with_attributes(comment=local if offset else "UTC", utc_offset_hours=offset)
    found["time_utc"] = Variable(axes, seconds - 3600 * offset, same | {"long_name": "the same time in UTC"})
    return found


def moments(times: Sequence[Any]) -> tuple[np.ndarray, dict[str, str]]:
    """Times, or pairs of them, as seconds from the start of their first year, with the attributes that say so."""
    given = np.array(times, "datetime64[s]")
    first = given.min().astype("datetime64[Y]")
    units = {"units": f"seconds since {first}-01-01 00:00:00", "calendar": "proleptic_gregorian"}
    return (given - first).astype(float), units | {"units_metadata": "leap_seconds: none"}


def time_labels(periods: Periods) -> dict[str, Variable]:
    """The axis `time`, with the bounds of means."""
    times = periods.times
    bounds = periods.bounds
    if times is None:
        return {"time": numbered("time", len(periods), "number of the period")}
    seconds, units = moments(bounds or times)
    edge = "end" if bounds is None else "start"
    attributes = {"standard_name": "time", "long_name": f"{edge} of the period, on the weather's clock", **units}
    if bounds is None:
        return {"time": Variable(("time",), seconds, attributes)}
    return {
        "time": Variable(("time",), seconds[:, 0], attributes | {"bounds": "time_bounds"}),
        "time_bounds": Variable(("time", "bound"), seconds, {}),
    }
