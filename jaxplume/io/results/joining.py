"""The results of several pollutants as one, with a last axis `pollutant`."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxplume.io.results.layout import Layout, Variable, names

POLLUTANT = "pollutant"

_SHARED = ("crs", "time_bounds")
"""Like the coordinates, these say where and when the values are."""

_BY_GROUP = ("concentration", "share")
"""A group that a pollutant lacks adds 0 to these. Anything else that it lacks is a gap."""


def plain_pollutant(name: str) -> str:
    """A spelling that is the same for "PM2.5", "pm25" and "PM 2,5", and with subscripts."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).casefold()


def ending_of(name: str) -> str:
    """What ends the name of a column, an attribute or a file that belongs to one pollutant, such as _PM2_5."""
    return "_" + re.sub(r"\W+", "_", name)


def joined_attributes(each: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The attributes of `each` pollutant or scenario. Those that are not the same for all get their owners' endings."""
    found = {}
    for name in dict.fromkeys(name for attributes in each.values() for name in attributes if name != POLLUTANT):
        values = {owner: attributes[name] for owner, attributes in each.items() if name in attributes}
        if len(values) == len(each) and _are_equal(list(values.values())):
            found[name] = next(iter(values.values()))
        else:
            found |= {name + ending_of(owner): value for owner, value in values.items()}
    return found


def own_attributes(attributes: Mapping[str, Any], pollutants: Sequence[str], pollutant: str) -> dict[str, Any]:
    """Those of one `pollutant`, from the `joined_attributes` of all."""
    endings = tuple(map(ending_of, pollutants))
    ending = ending_of(pollutant)
    shared = {name: value for name, value in attributes.items() if not name.endswith(endings)}
    own = {name.removesuffix(ending): value for name, value in attributes.items() if name.endswith(ending)}
    return shared | own | {POLLUTANT: pollutant}


def joined_layout(layouts: Mapping[str, Layout]) -> Layout:
    """All variables of the pollutants' `layouts`. An axis such as `percentile` gets the labels of all."""
    own_labels = {pollutant: _labels_of(layout) for pollutant, layout in layouts.items()}
    labels = {
        axis: _united([own[axis] for own in own_labels.values() if axis in own])
        for axis in {axis for own in own_labels.values() for axis in own}
    }
    every = [variable for layout in layouts.values() for variable in layout.variables.values()]
    coordinates = {name for variable in every for name in variable.attributes.get("coordinates", "").split()}
    variables = {POLLUTANT: names(POLLUTANT, list(layouts), "what the sources emit")}
    for name in dict.fromkeys(name for layout in layouts.values() for name in layout.variables):
        each = {pollutant: layout.variables[name] for pollutant, layout in layouts.items() if name in layout.variables}
        widest = max(each.values(), key=lambda variable: len(variable.axes))
        attributes = widest.attributes | _descriptions(each)
        describes = name in (*coordinates, *_SHARED) or widest.is_carried
        if widest.axes == (name,):
            variables[name] = Variable(widest.axes, labels[name], attributes)
        elif describes and len(each) == len(layouts) and _are_equal([variable.values for variable in each.values()]):
            variables[name] = widest
        else:
            axes = tuple(dict.fromkeys(axis for variable in (widest, *each.values()) for axis in variable.axes))
            parts = [each.get(pollutant) for pollutant in layouts]
            stack = _Stack(name, parts, list(own_labels.values()), {axis: labels[axis] for axis in axes})
            is_small = all(isinstance(variable.values, np.ndarray) for variable in each.values())
            variables[name] = Variable((*axes, POLLUTANT), stack[:] if is_small else stack, attributes)
    return Layout(joined_attributes({pollutant: layout.attributes for pollutant, layout in layouts.items()}), variables)


def _are_equal(values: Sequence[Any]) -> bool:
    first = np.asarray(values[0])
    return all(np.array_equal(first, other, equal_nan=first.dtype.kind == "f") for other in values[1:])


def _labels_of(layout: Layout) -> dict[str, np.ndarray]:
    """Those of each axis. One that has none is numbered."""
    variables = layout.variables
    sizes = (zip(axes, values.shape, strict=True) for axes, values, _ in variables.values())
    numbered = {axis: np.arange(size) for pairs in sizes for axis, size in pairs}
    return numbered | {name: values for name, (axes, values, _) in variables.items() if axes == (name,)}


def _united(labels: Sequence[np.ndarray]) -> np.ndarray:
    """Names keep their order, and numbers that are not the same for all are sorted."""
    if _are_equal(labels):
        return labels[0]
    every = np.concatenate(labels)
    return np.array(list(dict.fromkeys(every)), object) if every.dtype == object else np.unique(every)


def _descriptions(each: Mapping[str, Variable]) -> dict[str, str]:
    """The meaning and the unit of a variable. If they differ between pollutants, they are given for each."""
    found = {}
    for key in ("long_name", "units"):
        texts = {
            pollutant: variable.attributes[key].removeprefix(f"{pollutant}: ")
            for pollutant, variable in each.items()
            if key in variable.attributes
        }
        if len(set(texts.values())) > 1:
            found[key] = "; ".join(f"{pollutant}: {text}" for pollutant, text in texts.items())
        elif texts:
            found[key] = next(iter(texts.values()))
    return found


class _Stack:
    """One variable of all pollutants, which is read a few rows at a time. A part is None if its pollutant lacks it."""

    def __init__(
        self,
        name: str,
        parts: Sequence[Variable | None],
        own_labels: Sequence[Mapping[str, np.ndarray]],
        labels: Mapping[str, np.ndarray],
    ) -> None:
        self._name = name
        self._axes = tuple(labels)
        self._parts = parts
        self._places = [
            {axis: _places(own[axis], labels[axis]) for axis in part.axes if not _are_equal([own[axis], labels[axis]])}
            if part
            else {}
            for part, own in zip(parts, own_labels, strict=True)
        ]
        self.shape = (*map(len, labels.values()), len(parts))
        self.dtype = np.result_type(*(part.values.dtype for part in parts if part))
        self._gap = "" if self.dtype == object else np.nan
        if self.dtype.kind in "iu" and (not all(parts) or any(self._places)):
            self.dtype = np.dtype(float)

    def __getitem__(self, rows: slice) -> np.ndarray:
        found = np.empty((len(range(self.shape[0])[rows]), *self.shape[1:]), self.dtype)
        for index, (part, places) in enumerate(zip(self._parts, self._places, strict=True)):
            found[..., index] = self._gap if part is None else self._aligned(part, places, rows)
        return found

    def _aligned(self, part: Variable, places: Mapping[str, np.ndarray], rows: slice) -> np.ndarray:
        """Some `rows` of a `part`, with all labels. An axis that it lacks has the length 1."""
        if not part.axes:
            return part.values
        first = self._axes[0]
        is_sliced = part.axes[0] == first and first not in places
        values = np.asarray(part.values[rows if is_sliced else slice(None)], self.dtype)
        for axis, indices in places.items():
            position = part.axes.index(axis)
            lacking = values.take([0], position)
            lacking = 0 * lacking if axis == "group" and self._name in _BY_GROUP else np.full_like(lacking, self._gap)
            values = np.concatenate([values, lacking], position).take(indices, position)
        values = values.transpose([part.axes.index(axis) for axis in self._axes if axis in part.axes])
        values = np.expand_dims(values, [index for index, axis in enumerate(self._axes) if axis not in part.axes])
        return values[rows] if first in part.axes and not is_sliced else values


def _places(own: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Where each of the `labels` stands among a pollutant's `own`, or -1."""
    indices = {label: index for index, label in enumerate(own.tolist())}
    return np.array([indices.get(label, -1) for label in labels.tolist()])
