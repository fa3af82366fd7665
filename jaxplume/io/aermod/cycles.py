"""Emission factors and backgrounds that repeat by hour, day and season, or follow the wind."""

from dataclasses import dataclass, field

import numpy as np

from jaxplume.io.aermod.cards import Card
from jaxplume.physics.stamps import Calendar

WIND_LIMITS = (1.54, 3.09, 5.14, 8.23, 10.8)
"""The highest speed [m/s] in each class of wind but the last."""

_FORMS = {
    "ANNUAL": (),
    "SEASON": ("season",),
    "MONTH": ("month",),
    "HROFDY": ("hour",),
    "WSPEED": ("wind",),
    "SEASHR": ("season", "hour"),
    "HRDOW": ("kind of day", "hour"),
    "HRDOW7": ("weekday", "hour"),
    "SHRDOW": ("kind of day", "season", "hour"),
    "SHRDOW7": ("weekday", "season", "hour"),
    "MHRDOW": ("kind of day", "month", "hour"),
    "MHRDOW7": ("weekday", "month", "hour"),
}
_SIZES = {"season": 4, "month": 12, "hour": 24, "wind": 6, "kind of day": 3, "weekday": 7}


@dataclass(frozen=True)
class Cycle:
    """The `values` of one `form`, in which the last key runs fastest."""

    form: str
    values: tuple[float, ...]
    wind_limits: tuple[float, ...] = WIND_LIMITS

    def __call__(self, calendar: Calendar) -> np.ndarray:
        index = np.zeros(len(calendar.starts), int)
        for key in _FORMS[self.form]:
            match key:
                case "season":
                    position = calendar.month % 12 // 3
                case "month":
                    position = calendar.month - 1
                case "hour":
                    position = calendar.hour - 1
                case "wind":
                    assert calendar.wind_speed is not None
                    position = np.searchsorted(self.wind_limits, calendar.wind_speed)
                case _:
                    position = calendar.weekday if key == "weekday" else np.maximum(calendar.weekday - 4, 0)
            index = index * _SIZES[key] + position
        return np.array(self.values)[index]


@dataclass
class CycleLines:
    """A cycle that is still being read, from its first `card` on. One that is `broken` has had its fault."""

    card: Card
    form: str = ""
    values: list[float] = field(default_factory=list)
    broken: bool = False

    def add(self, card: Card, index: int) -> None:
        """Take a line's values, which follow the form at this `index`."""
        broken = self.broken
        self.broken = True
        form = card.choice(index, [form for form in _FORMS if form != "ANNUAL" or card.keyword == "BACKGRND"])
        if (self.form or form) != form:
            raise card.fault(f"line {self.card.line} began these values as {self.form}. Keep to one form.")
        self.values += card.amounts(index + 1, repeats=True)[: 10**4 - len(self.values)]
        self.form = form
        self.broken = broken

    def finished(self, wind_limits: tuple[float, ...]) -> Cycle:
        """The whole cycle, which must have exactly its count of values."""
        if not self.broken and len(self.values) != (count := int(np.prod([_SIZES[key] for key in _FORMS[self.form]]))):
            fault = f"{self.form} takes {count:,} values, and the lines from here on give {len(self.values):,}"
            raise self.card.fault(f"{fault}. Give one for each.")
        return Cycle(self.form, tuple(self.values), wind_limits)
