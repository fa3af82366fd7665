"""What every writer of results is given."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxplume.io.results.disk_array import Readable
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors
from jaxplume.physics.stamps import Stamp

FORMAT_VERSION = 1
"""Of result files: NetCDF, Zarr, CSV, GeoPackage, GeoTIFF and R-LINE's layout."""

Average: TypeAlias = Literal["hour", "day", "month", "year", "period", "window"]

_VALUES_AT_ONCE = 2**20
"""So many are written at a time, which bounds the memory."""


@dataclass(frozen=True)
class Periods:
    """The time axis of a result.

    Attributes:
        hours_used: How many usable hours each period holds. Windows have a second axis, for the receptors.
        stamps: That of each period's first hour, or None if the weather has no times.
        bounds: The start and end of each mean, or None for single hours.
    """

    average: Average
    hours_used: np.ndarray
    stamps: tuple[Stamp, ...] | None
    bounds: list[tuple[datetime, datetime]] | None = None

    def __len__(self) -> int:
        return len(self.hours_used)

    @property
    def times(self) -> list[datetime] | None:
        """An hour goes by its end, as in AERMET, and a mean by its start."""
        if self.bounds is not None:
            return [start for start, _ in self.bounds]
        return None if self.stamps is None else [stamp.end for stamp in self.stamps]


@dataclass(frozen=True)
class Result:
    """Concentrations that may be too many for memory, with all that is needed to label them.

    Attributes:
        values: The concentrations [micrograms/m3], with the axes (period, receptor, group). They may be on disk.
        attributes: What made it.
        more: Further variables of a `Layout`: totals and extremes.
    """

    periods: Periods
    receptors: Receptors
    groups: tuple[str, ...]
    model: Model
    attributes: dict[str, Any]
    values: Readable
    more: dict[str, Any]

    def blocks(self, chosen: np.ndarray | None = None, values: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The `chosen` periods, or all, a few at a time: their indices, and their own or the given `values`."""
        chosen = np.arange(len(self.periods)) if chosen is None else chosen
        step = max(_VALUES_AT_ONCE // (len(self.receptors) * len(self.groups)), 1)
        for indices in np.split(chosen, range(step, len(chosen), step)):
            yield indices, (self.values if values is None else values)[indices]


def positions(receptors: Receptors) -> tuple[np.ndarray, ...]:
    """The receptors' x and y in the user's coordinate system, and z [m]."""
    columns = zip((receptors.x, receptors.y, receptors.z), (*receptors.origin, 0.0), strict=True)
    x, y, z = (np.broadcast_to(np.asarray(column, float) + shift, len(receptors)) for column, shift in columns)
    return (x, y, z) if receptors.frame is None else (*receptors.frame.to_map(x, y), z)
