"""A period's result as one number for each receptor, several times over. Maps and GIS files are made of these."""

from itertools import product
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import warn
from jaxplume.io.results.layout import MICROGRAMS
from jaxplume.io.results.result import Result

_MOST_GROUPS = 200


class Field(NamedTuple):
    """`name` suits a column, and `meaning` a title. A count has the `unit` "1"."""

    name: str
    meaning: str
    unit: str
    values: np.ndarray


def mean_fields(period: Result) -> list[Field]:
    """The total first, and then its parts if it has a background."""
    name = next((name for name in ("no2", "total") if name in period.more), None)
    if name is None:
        return [Field("concentration", "Mean from all sources", MICROGRAMS, period.values[:][0].sum(axis=1))]
    what, shape = "Mean NO2" if name == "no2" else "Mean", len(period.receptors)
    parts = {
        name: "with the background",
        f"{name}_sources": "from the sources",
        f"{name}_background": "of the background",
    }
    return [
        Field(key, f"{what} {words}", MICROGRAMS, np.broadcast_to(period.more[key].values[:][0], shape))
        for key, words in parts.items()
    ]


def extreme_fields(result: Result) -> list[Field]:
    """Each percentile, rank and count, and those of each year."""
    fields = []
    for name, (axes, values, attributes) in result.more.items():
        if axes[0] != "time" and len(axes) > 1 and "calendar" not in attributes:
            labels = product(*([f"{each:g}" for each in result.more[axis].values] for axis in axes[:-1]))
            for own, row in zip(labels, values.reshape(-1, values.shape[-1]), strict=True):
                meaning = attributes["long_name"]
                for axis, label in zip(axes, own, strict=False):
                    meaning = meaning.replace(f"[{axis}]", label)
                meaning = f"NO2: {meaning}" if name.startswith("no2") else meaning.capitalize()
                fields.append(Field("_".join([name, *own]), meaning, attributes["units"], row))
    return fields


def all_fields(period: Result) -> list[Field]:
    """Those two, and each group's mean as it is emitted. Names differ in more than their letter case."""
    fields, groups = [*mean_fields(period), *extreme_fields(period)], period.groups
    if len(groups) > _MOST_GROUPS:
        warn(f"GIS files leave out the single groups when there are over {_MOST_GROUPS}. A .nc file has them.")
        return fields
    clash = len({group.lower() for group in groups}) < len(groups)
    for index, (group, values) in enumerate(zip(groups, period.values[:][0].T, strict=True)):
        name = f"group_{index + 1}_{group}" if clash else f"group_{group}"
        fields.append(Field(name, f"Mean from the group {group}, as it is emitted", MICROGRAMS, values))
    return fields
