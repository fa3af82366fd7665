"""Factors on the emissions of each group: by hour, weekday and month, or as an hourly series."""

import calendar
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import compress

import numpy as np

from jaxplume.io.errors import InputError, PathLike, note, place, quoted, setting, spelled, stop_if_faulty, warn
from jaxplume.io.series.clocks import HOUR, zone_of
from jaxplume.io.series.periods import at_hours, rows_by_hours, series_table
from jaxplume.io.text.columns import listing, naming, own_columns, plain_name, table_kind
from jaxplume.io.text.dates import MONTHS
from jaxplume.io.text.delimited import column_names, read_table
from jaxplume.io.text.in_memory import TableLike, hourly_array, is_table
from jaxplume.io.text.lines import read_lines
from jaxplume.io.text.quantities import TIME_COLUMNS
from jaxplume.io.text.table import Table
from jaxplume.physics.stamps import Clock

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_KEYS = ("hour", "weekday", "month")
_KEY_COUNTS = (24, 7, 12)


@setting(table_kind, "factor")
def read_time_factors(
    path: PathLike, groups: Sequence[str], ends: Sequence[datetime], clock: Clock | None, local_time: str | None
) -> np.ndarray:
    """Factors with the axes (period, group), for hours with these `ends`. A day's hours are of `local_time`."""
    plain = [plain_name(group) for group in groups]
    theirs = own_columns(path)
    known = [*TIME_COLUMNS, *_KEYS, "group", "factor", "share", *plain, *map(plain_name, theirs.values())]
    lines = read_lines(path, known)
    renamed = {plain_name(heading): name for name, heading in theirs.items()}
    names = [renamed.get(name, name) for name in column_names(lines, known)]
    if not {"time", "time_start"} & {*names} and ("date" not in names or {*_KEYS} & {*names}):
        table = read_table(
            path, lines, ("share" if "share" in names and "factor" not in names else "factor",), ("group", *_KEYS)
        )
        found = _profile(table, _groups(table, groups), _local_middles(ends, clock, local_time))
    elif "factor" in names:
        table = series_table(path, lines, ("factor",), ("group",))
        found = _series(table, "factor", _groups(table, groups), ends, clock)
    else:
        by_group = {group: name for group, name in zip(groups, plain, strict=True) if name in names}
        if (
            not by_group
            or len(set(by_group.values())) < len(by_group)
            or len(by_group) + len({*TIME_COLUMNS} & {*names}) < len(names)
        ):
            raise InputError(
                f"{place(path)}: beside the time, give the column factor, or only columns named after groups: "
                f"{listing(groups, 20)}."
            )
        table = series_table(path, lines, list(by_group.values()))
        found = {group: _series(table, name, [""] * len(table), ends, clock)[""] for group, name in by_group.items()}
    if "" not in found and (steady := [group for group in groups if group not in found]):
        warn(f"{place(path)}: these groups have no factors, and emit steadily: {listing(steady, 20)}.")
    return np.stack([found.get("", np.ones(len(ends))) * found.get(group, 1.0) for group in groups], axis=1)


def factors_by_row(given: TableLike, groups: Sequence[str], good: np.ndarray) -> np.ndarray | None:
    """Factors from an array with the axes (period) or (period, group), or one for each group. A table gives None.

    Only the periods that are `good` need a factor.
    """
    if isinstance(given, Mapping) and {*given} <= {*groups}:
        columns = [given.get(group, 1.0) for group in groups]
    elif is_table(given):
        return None
    else:
        columns = list(np.transpose(given)) if np.shape(given)[1:] == (len(groups),) else [given] * len(groups)
    factors = np.stack([hourly_array(column, "time_factors", len(good)) for column in columns], axis=1)
    if len(wrong := np.flatnonzero(good & ~((factors >= 0) & (factors < 1e30)).all(axis=1))):
        raise InputError(f"time_factors, row {wrong[0]}: a factor is negative or missing. Give 0 or more.")
    return factors


def _groups(table: Table, groups: Sequence[str]) -> Sequence[str]:
    """Each row's group, which must be one of the `groups`. An empty cell means all of them."""
    known = {"", *groups}
    table.refuse(
        [cell not in known for cell in table.cells("group")],
        "group",
        f"is no group. Choose from: {listing(groups, 20)}.",
    )
    return table.cells("group")


def _series(
    table: Table, column: str, groups: Sequence[str], ends: Sequence[datetime], clock: Clock | None
) -> dict[str, np.ndarray]:
    factors = table.amounts(column)
    rows = rows_by_hours(table, clock, groups)
    found = {}
    codes = np.isin(factors, (999, 9999, 99999)) & (factors > 100 * np.median(factors))
    table.refuse(codes, column, "looks like a code for a gap. Give the factor.")
    stop_if_faulty()
    for group in dict.fromkeys(groups):
        found[group] = at_hours(factors, rows, ends, group)
        if lacking := list(compress(ends, np.isnan(found[group]))):
            whose = f" for {quoted(group)}" if group else ""
            raise InputError(
                f"{place(table.path)}: there is no factor{whose} for the hour that ends at {lacking[0]}, and "
                f"{len(lacking):,} lack one in all. Give one for each usable hour of the weather."
            )
    return found


def _local_middles(ends: Sequence[datetime], clock: Clock | None, local_time: str | None) -> list[datetime]:
    half = HOUR / 2
    if clock is None:
        if local_time is not None:
            raise InputError(f"{spelled('--local-time')} needs the weather's clock. Give {spelled('--time-zone')} too.")
        return [end - half for end in ends]
    zone = zone_of(local_time or clock.zone)
    offset = timedelta(hours=clock.offset or 0)
    note(f"The factors' hours and days are those of {local_time or clock.zone}.")
    return [(end - half - offset).replace(tzinfo=UTC).astimezone(zone) for end in ends]


def _profile(table: Table, groups: Sequence[str], times: Sequence[datetime]) -> dict[str, np.ndarray]:
    """Each group's factors at these `times`. Rows that fill the same columns form one set, and the sets multiply."""
    are_shares = "share" in table
    factors = replace(table, units={}).amounts("share") if are_shares else table.amounts("factor")
    keys = [_hours(table), _named(table, "weekday", _WEEKDAYS), _named(table, "month", MONTHS)]
    stop_if_faulty()
    if any(cell[:1].isdecimal() for cell in table.cells("weekday")):
        note(f"In {place(table.path)}, weekday 1 is taken as Monday, and 7 as Sunday.")
    sets: dict[tuple[str, tuple[int, ...]], dict[tuple[int, ...], int]] = {}
    for row, (group, *key) in enumerate(zip(groups, *keys, strict=True)):
        filled = tuple(index for index, value in enumerate(key) if value >= 0)
        if (first := sets.setdefault((group, filled), {}).setdefault(tuple(key[i] for i in filled), row)) != row:
            raise table.fault(row, None, f"{table.label(first)} has the factor for this time already. Remove one.")
    wanted = [(time.hour, time.weekday(), time.month - 1) for time in times]
    found = dict[str, np.ndarray]()
    for (group, filled), rows in sets.items():
        picked = [rows.get(tuple(each[index] for index in filled), -1) for each in wanted]
        if -1 in picked:
            by = " and ".join(_KEYS[index] for index in filled)
            time = times[picked.index(-1)]
            raise table.fault(
                min(rows.values()),
                None,
                f"the factors by {by} that start here lack {time:%A %d %B, %H:%M}. Complete them.",
            )
        if are_shares:
            factors[[*rows.values()]] = _from_shares(table, factors, rows, filled)
        else:
            _warn_of_shares(table, factors, [*rows.values()], filled)
        found[group] = found.get(group, 1.0) * factors[picked]
    return found


def _from_shares(
    table: Table, shares: np.ndarray, rows: dict[tuple[int, ...], int], filled: Sequence[int]
) -> np.ndarray:
    """The factors of one set, whose mean over time is 1. A month's share is spread over its days."""
    of_set = shares[[*rows.values()]]
    if len(rows) != math.prod(_KEY_COUNTS[index] for index in filled) or not of_set.any():
        raise table.fault(min(rows.values()), None, "shares need all hours, weekdays or months. Complete these.")
    days = np.array([calendar.monthrange(2001, key[-1] + 1)[1] if filled == (2,) else 1 for key in rows])
    return of_set / of_set.sum() * days.sum() / days


def _warn_of_shares(table: Table, factors: np.ndarray, rows: Sequence[int], filled: Sequence[int]) -> None:
    """Warn of factors that add up to 1 or to 100, as shares do. True factors have a mean near 1."""
    mean = factors[rows].mean()
    wholes = [mean * count for count in (len(rows), *(_KEY_COUNTS[index] for index in filled))]
    if len(rows) >= 7 and not 0.9 < mean < 1.1 and np.isclose(np.c_[wholes], [1, 100], rtol=0.02).any():
        cure = f"If they are, give {naming('share', table.headings['factor'])}, which scales them to a mean of 1."
        warn(f"{table.where(rows[0])}: these factors add up as shares do, and their mean is {mean:.3g}. {cure}")


def _hours(table: Table) -> list[int]:
    """Each row's hour from 0, or -1 for none. A file numbers them from 0 or from 1, and shows which."""
    hours = table.numbers("hour", gap=np.nan)
    given = hours[~np.isnan(hours)]
    table.refuse(~np.isin(hours, range(25)) & ~np.isnan(hours), "hour", "is no hour. Give 0 to 23, or 1 to 24.")
    if len(given) and (0 in given) == (24 in given):
        raise InputError(
            f"{place(table.path)}: give all hours, either as 0 to 23 by their start or as 1 to 24 by their end."
        )
    return np.nan_to_num(np.clip(hours, 0, 24) - (24 in given), nan=-1).astype(int).tolist()


def _named(table: Table, column: str, names: Sequence[str]) -> list[int]:
    """Positions among the `names`, from English words or from numbers that start at 1, or -1 for none."""
    known = {"": -1} | {
        word: index for index, name in enumerate(names) for word in (name, str(index + 1), f"{index + 1:02}")
    }
    words = [
        cell[:3].lower() if cell.isalpha() else cell.removesuffix(f"{table.mark}0") for cell in table.cells(column)
    ]
    cure = f"Give {names[0].title()} to {names[-1].title()}, or 1 to {len(names)}."
    table.refuse([word not in known for word in words], column, f"is no {column}. {cure}")
    return [known.get(word, -1) for word in words]
