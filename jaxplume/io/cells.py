"""The cells of a table. Those of a typed table stay numbers and times, and become text only where that is asked for."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

_GAPS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "no data", "nodata", "<na>"])


def is_gap(value: object) -> bool:
    """Whether a cell or a value stands for no value."""
    if isinstance(value, str):
        return value.lower() in _GAPS
    return value is None or (isinstance(value, float) and value != value)


def to_the_second(time: datetime) -> datetime:
    """The nearest whole second, since a workbook holds its times as fractions of a day."""
    return (time + timedelta(seconds=0.5)).replace(microsecond=0) if time.microsecond else time


def text_of(value: object) -> str:
    """A value as a text file would have it. A gap turns whole numbers into floats, so those lose their point."""
    match value:
        case None:
            return ""
        case float():
            return "" if is_gap(value) else str(value).removesuffix(".0")
        case datetime():
            return str(to_the_second(value))
        case timedelta():
            return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
        case list():
            return "; ".join(map(text_of, value))
    return str(value).replace("\xa0", " ").strip()


class TypedCells(Sequence[str]):
    """The `values` of a DataFrame, a workbook or a layer, which read as text."""

    def __init__(self, values: Sequence[Any]) -> None:
        self.values = values

    def text(self, value: Any) -> str:
        """How one of the values reads."""
        return text_of(value)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, row: Any) -> Any:
        return type(self)(self.values[row]) if isinstance(row, slice) else self.text(self.values[row])

    def __iter__(self) -> Iterator[str]:
        return map(self.text, self.values)


def cells_of(values: Sequence[object]) -> Sequence[str]:
    """A typed table's column. One that holds only words is text like a file's."""
    cells = TypedCells(values)
    return list(cells) if set(map(type, values)) <= {str, type(None)} else cells


def values_of(cells: Sequence[str]) -> Sequence[Any]:
    """What the `cells` hold, which is their text unless they are typed."""
    return cells.values if isinstance(cells, TypedCells) else cells


def words_in(cells: Sequence[str]) -> Sequence[str]:
    """Those `cells` that were written as text."""
    return [value for value in cells.values if isinstance(value, str)] if isinstance(cells, TypedCells) else cells


def cells_in(cells: Sequence[str], rows: Iterable[int]) -> Sequence[str]:
    """The `cells` of some `rows`."""
    values = values_of(cells)
    picked = [values[row] for row in rows]
    return TypedCells(picked) if isinstance(cells, TypedCells) else picked
