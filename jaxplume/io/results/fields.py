"""A period's result as one number for each receptor, several times over. Maps and GIS files are made of these."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import warn
from jaxplume.io.results.layout import MICROGRAMS, PERSON, Layout, Variable
from jaxplume.io.results.result import Result

_MOST_GROUPS = 200
"""Each group is a column or a band, and a GIS is of little use with more."""


class Field(NamedTuple):
    """A number for each receptor. `name` suits a column, and `meaning` a title. A count has the `unit` "1"."""

    name: str
    meaning: str
    unit: str
    values: np.ndarray


def mean_meaning(name: str) -> str:
    """A title for the period's mean of the variable with this `name`."""
    if name.startswith(PERSON):
        return f"{mean_meaning(name.removeprefix(PERSON))}, over all of a person's addresses"
    what, _, part = name.partition("_")
    whose = {"": "with the background", "sources": "from the sources", "background": "of the background"}[part]
    mean = "Mean NO2" if what == "no2" else "Mean"
    return "Mean from all sources" if what == "concentration" else f"{mean} {whose}"


def mean_fields(period: Result) -> list[Field]:
    """The period's total, and then its parts if it has a background, and any means of people."""
    means = {name: each.values[:][0] for name, each in period.more.items() if each.axes[0] == "time"}
    if all(name.startswith(PERSON) for name in means):
        means = {"concentration": period.values[:][0].sum(axis=1)} | means
    return [
        Field(name, mean_meaning(name), MICROGRAMS, np.broadcast_to(values, len(period.receptors)))
        for name, values in means.items()
    ]


def extreme_fields(result: Result) -> list[Field]:
    """Each percentile, rank and count, and those of each year."""
    return [field for name, each in result.more.items() for field in labelled_fields(name, each, result.more)]


def labelled_fields(name: str, variable: Variable, labels: Mapping[str, Variable]) -> list[Field]:
    """If the `variable` is an extreme, a field for each combination of the `labels` on its leading axes."""
    axes, values, attributes = variable
    fields = []
    if len(axes) > 1 and axes[0] != "time" and "calendar" not in attributes:
        words = product(*([f"{each:g}" for each in labels[axis].values] for axis in axes[:-1]))
        for combination, row in zip(words, values.reshape(-1, values.shape[-1]), strict=True):
            meaning = attributes["long_name"]
            for axis, label in zip(axes, combination, strict=False):
                meaning = meaning.replace(f"[{axis}]", label)
            meaning = f"NO2: {meaning}" if name.startswith("no2") else meaning[0].upper() + meaning[1:]
            fields.append(Field("_".join([name, *combination]), meaning, attributes["units"], row))
    return fields


def all_fields(period: Result) -> list[Field]:
    """The means, the extremes, and each group's mean as it is emitted. Names differ in more than letter case."""
    fields = [*mean_fields(period), *extreme_fields(period)]
    groups = period.groups
    if len(groups) > _MOST_GROUPS:
        warn(f"GIS files leave out the single groups when there are over {_MOST_GROUPS}. A .nc file has them.")
        return fields
    clash = len({group.lower() for group in groups}) < len(groups)
    for index, (group, values) in enumerate(zip(groups, period.values[:][0].T, strict=True)):
        name = f"group_{index + 1}_{group}" if clash else f"group_{group}"
        fields.append(Field(name, f"Mean from the group {group}, as it is emitted", MICROGRAMS, values))
    return fields


def further_fields(layout: Layout) -> list[list[Field]]:
    """A comparison's totals, extremes and statistics of members. Each has a field for each scenario."""
    found = list[list[Field]]()
    for name, (axes, values, attributes) in layout.variables.items():
        if not {"scenario", "receptor"} <= {*axes} or {"member", "group"} & {*axes} or name in ("compared", "change"):
            continue
        meaning = attributes["long_name"].removeprefix(f"{layout.attributes.get('pollutant')}: ")
        own_axes = tuple(axis for axis in axes if axis != "scenario")
        each = np.moveaxis(values, axes.index("scenario"), 0)
        if own_axes == ("receptor",):
            meaning = meaning[0].upper() + meaning[1:] if name.startswith("change") else mean_meaning(name)
            found.append([Field(name, meaning, attributes["units"], part) for part in each])
        else:
            variables = (Variable(own_axes, part, attributes | {"long_name": meaning}) for part in each)
            found += map(list, zip(*(labelled_fields(name, part, layout.variables) for part in variables), strict=True))
    return found


def scenario_fields(layout: Layout) -> list[Field]:
    """A comparison's value in each scenario, each one's change, and then the further fields."""
    variables = layout.variables
    scenarios = variables["scenario"].values
    clash = len({name.lower() for name in scenarios}) < len(scenarios)
    of = layout.attributes["of"]
    quantities = [
        [Field(name, about["long_name"], about["units"], row) for row in values]
        for name, (_, values, about) in ((of, variables["compared"]), ("change", variables["change"]))
    ]
    quantities += [each for each in further_fields(layout) if each[0].name != of]
    fields = []
    for each in quantities:
        for index, (scenario, field) in enumerate(zip(scenarios, each, strict=True)):
            if index or not field.name.startswith("change"):
                name = f"{field.name}_{index + 1}_{scenario}" if clash else f"{field.name}_{scenario}"
                fields.append(field._replace(name=name, meaning=f"{field.meaning}: {scenario}"))
    return fields
