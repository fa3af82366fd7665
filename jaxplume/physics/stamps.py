"""The times of periods of weather."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxplume.runtime.pytree import AnyArray, Pytree
from jaxplume.runtime.tracing import is_traced

HOUR = np.timedelta64(1, "h")
DAY = np.timedelta64(1, "D")


class Stamp(NamedTuple):
    """When a period ends, and how an AERMET file labels it."""

    end: datetime
    year: int
    """The year as the file writes it, with two digits or four."""
    day_of_year: int
    hour: int
    """The hour counts from 1 to 24."""

    @classmethod
    def ending(cls, end: datetime) -> "Stamp":
        """The labels of the hour in which a period ends. Midnight closes the day before."""
        inside = end - timedelta(seconds=1)
        return cls(end, inside.year, inside.timetuple().tm_yday, inside.hour + 1)

    @property
    def day(self) -> datetime:
        """The midnight that starts this period's day."""
        inside = self.end - timedelta(seconds=1)
        return datetime(inside.year, inside.month, inside.day)


def hour_end(time: datetime) -> datetime:
    """The end of the hour in which a period ends, or in which a report is made."""
    whole = time.replace(minute=0, second=0, microsecond=0)
    return time if whole == time else whole + timedelta(hours=1)


class Calendar(NamedTuple):
    """The `starts` of some hours as NumPy's times, and their `wind_speed` [m/s]. Factors in time depend on these."""

    starts: np.ndarray
    wind_speed: np.ndarray | None = None

    @classmethod
    def of(cls, stamps: Sequence[Stamp], wind_speed: np.ndarray | None = None) -> "Calendar":
        """The calendar of the hours in which these periods end."""
        ends = np.array([stamp.end for stamp in stamps], "M8[s]")
        return cls((ends - np.timedelta64(1, "s")).astype("M8[h]"), wind_speed)

    @property
    def hour(self) -> np.ndarray:
        """The hour of the day, which counts from 1 to 24 by its end."""
        return self.starts.astype(int) % 24 + 1

    @property
    def weekday(self) -> np.ndarray:
        """The day of the week, from 0 for Monday. NumPy's times count from a Thursday."""
        return (self.starts.astype(int) // 24 + 3) % 7

    @property
    def month(self) -> np.ndarray:
        """The month, from 1 to 12."""
        return self.starts.astype("M8[M]").astype(int) % 12 + 1

    @property
    def dates(self) -> np.ndarray:
        """Each hour as the whole number YYMMDDHH."""
        day = (self.starts - self.starts.astype("M8[M]")).astype(int) // 24 + 1
        year = (self.starts.astype("M8[Y]").astype(int) + 1970) % 100
        return ((year * 100 + self.month) * 100 + day) * 100 + self.hour


class Clock(NamedTuple):
    """The time `zone` of the user's tables, and the `offset` from UTC [hours] of its standard time."""

    zone: str
    offset: float | None = None


class Stamps(Pytree, Sequence[Stamp]):
    """A sequence of stamps that JAX sees as leaves, so that a compiled function serves any weather of one length.

    Each leaf has a whole number for each period. They are floats, which `grad` accepts, and exact in float32.

    Attributes:
        ordinal, second: The day of the period's end, as `datetime.toordinal` counts it, and the second in that day.
    """

    ordinal: AnyArray
    second: AnyArray
    year: AnyArray
    day_of_year: AnyArray
    hour: AnyArray

    @classmethod
    def of(cls, stamps: Sequence[Stamp]) -> "Stamps":
        """The same `stamps` as a pytree."""
        rows = [(end.toordinal(), 3600 * end.hour + 60 * end.minute + end.second, *labels) for end, *labels in stamps]
        made = cls(*np.array(rows, float).reshape(-1, 5).T)
        made.__dict__["_stamps"] = tuple(stamps)
        return made

    @cached_property
    def _stamps(self) -> tuple[Stamp, ...]:
        if is_traced(self):
            raise TypeError("The times of traced weather are not known. Read `stamps` before jit, vmap or grad.")
        rows = np.column_stack(list(self.leaves().values()))
        if not np.all((rows == np.round(rows)) & (rows[:, :1] > 0)):
            raise ValueError("Arithmetic on the whole weather has changed its times. Use met.replace(field=...).")
        return tuple(
            Stamp(datetime.fromordinal(day) + timedelta(seconds=second), *labels)
            for day, second, *labels in rows.astype(int).tolist()
        )

    def __len__(self) -> int:
        return len(self.ordinal)

    def __getitem__(self, index: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], self) if isinstance(index, slice) else self._stamps[index]

    def __iter__(self) -> Iterator[Stamp]:
        return iter(self._stamps)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self._stamps == tuple(other)

    def __hash__(self) -> int:
        return hash(self._stamps)

    def __add__(self, other: Sequence[Stamp]) -> tuple[Stamp, ...]:
        return (*self, *other)
