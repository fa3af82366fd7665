"""The checked inputs that every study starts from."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from datetime import datetime
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from jax import Array

from jaxplume.integrate.scenes.plan import METHODS
from jaxplume.io.errors import InputError, noting, place, spelled, warn
from jaxplume.io.models.constants import load_model
from jaxplume.io.results.layout import global_attributes
from jaxplume.io.series.time_factors import factors_by_row, read_time_factors
from jaxplume.io.text.in_memory import TableLike, as_file
from jaxplume.job.hours import Hours
from jaxplume.job.model_checks import InputNames, caution_shear, check_suitability
from jaxplume.job.summary import UNSETTLED, Summary, counted_hours, summarise, unsettled_hours
from jaxplume.job.timing import split_by_timing
from jaxplume.job.value_checks import check_constants, check_kinds, check_records, check_separation, warn_of_absurd
from jaxplume.physics.model import Model
from jaxplume.physics.shear import Shear
from jaxplume.physics.site import Overlay, Points, Receptors, Sources, in_one_frame, kinds_of
from jaxplume.physics.stamps import Calendar, Stamp
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import is_double
from jaxplume.runtime.pytree import Numbers

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Membership: TypeAlias = "np.ndarray | csc_array | None"
"""A matrix that sums groups to others. None is the identity."""

_MOST_DENSE = 2**16
"""A matrix of groups with more entries is kept sparse."""

Values = TypeVar("Values", bound=np.ndarray | Array)


class Profiles(NamedTuple):
    """The `factors` on the emissions have the axes (hour, profile), and each group has `followed` one profile."""

    factors: np.ndarray
    followed: np.ndarray


def regrouped(values: Values, membership: Membership) -> Values:
    """The `values`, with the groups along their last axis summed to others."""
    if membership is None:
        return values
    return cast(Values, (values.reshape(-1, values.shape[-1]) @ membership).reshape(*values.shape[:-1], -1))


@dataclass(frozen=True)
class Job:
    """The records have a NumPy value for each row in every field.

    Attributes:
        met: Without its `stamps`, which are kept as `row_stamps`.
        hours: Which of its rows make up each hour.
        good: Whether each hour is usable.
        gaps: The hours that lack something other than weather, by what they lack.
        activity: Factors on the emissions, with the axes (hour, group), or None if they are steady.
        wholes: If the sources' groups were split by their factors, the user's group that each is a part of.
    """

    model: Model
    sources: Sources
    receptors: Receptors
    met: Weather
    method: str
    hours: Hours
    good: np.ndarray
    gaps: Mapping[str, np.ndarray]
    activity: np.ndarray | None
    summary: Summary
    names: InputNames
    row_stamps: Sequence[Stamp] | None
    pollutant: str | None = None
    wholes: Mapping[str, str] = field(default_factory=dict)

    def named(self, groups: Sequence[str]) -> tuple[str, ...]:
        """The user's name for each of these `groups` of the sources."""
        return tuple(self.wholes.get(group, group) for group in groups)

    @property
    def groups(self) -> tuple[str, ...]:
        """The user's, which share no source."""
        return tuple(dict.fromkeys(self.named(self.sources.groups)))

    def membership(self, overlays: Sequence[Overlay] | None = None) -> Membership:
        """The matrix that sums the sources' groups to a deck's `overlays`, or else to the user's `groups`."""
        if not overlays and not self.wholes:
            return None
        sums = [overlay.groups for overlay in overlays] if overlays else [(group,) for group in self.groups]
        parts: dict[str, list[int]] = {}
        for index, group in enumerate(self.named(self.sources.groups)):
            parts.setdefault(group, []).append(index)
        pairs = [(part, column) for column, sum_ in enumerate(sums) for name in sum_ for part in parts.get(name, ())]
        entries = tuple(np.array(pairs, int).reshape(-1, 2).T)
        shape = len(self.sources.groups), len(sums)
        if math.prod(shape) > _MOST_DENSE:
            from scipy.sparse import csc_array

            return csc_array((np.ones(len(pairs), np.float32), entries), shape)
        matrix = np.zeros(shape, np.float32)
        matrix[entries] = 1
        return matrix

    @property
    def adds_up(self) -> bool:
        """Whether the groups that a run reports hold each source once."""
        groups = {*self.groups}
        summed = [group for own in self.sources.overlays or () for group in own.groups if group in groups]
        return not self.sources.overlays or sorted(summed) == sorted(groups)

    @property
    def stamps(self) -> tuple[Stamp, ...] | None:
        """Of all hours, if the weather has times."""
        return self.hours.stamps

    def usable_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the weather's rows in all usable hours, and the hour that each belongs to."""
        return self.hours.within(np.flatnonzero(self.good))

    @property
    def ends(self) -> list[datetime] | None:
        """Of all hours, if the weather has times."""
        return None if self.stamps is None else [stamp.end for stamp in self.stamps]

    def in_time(self, time_factors: TableLike | None, local_time: str | None) -> "Job":
        """With the activity that a table or an array of factors gives."""
        groups, factors, notes = self.groups, None, list[str]()
        if time_factors is not None:
            needed = np.zeros(len(self.met), bool)
            needed[self.usable_rows()[0]] = True
            if (by_row := factors_by_row(time_factors, groups, needed)) is not None:
                factors = self.hours.mean(by_row)[self.good]
        if local_time is not None and (time_factors is None or factors is not None):
            warn(f"{spelled('--local-time')} is not used, since it applies to a table of time factors alone.")
        if time_factors is None:
            return self
        if factors is None:
            table = as_file(time_factors, "time_factors", "factor")
            if self.ends is None:
                raise InputError(f"{place(table)}: factors need weather with times. Read it with read_met().")
            with noting() as notes:
                ends = list(compress(self.ends, self.good))
                factors = read_time_factors(table, groups, ends, self.met.clock, local_time)
        activity = np.zeros((len(self.good), len(groups)))
        activity[self.good] = factors
        summary = replace(self.summary, factors=tuple(activity[self.good].mean(axis=0)))
        if self.activity is not None:
            activity = self.activity * activity[:, [*map(groups.index, self.named(self.sources.groups))]]
        return replace(self, activity=activity, summary=summary).noting(notes)

    def noting(self, notes: Sequence[str]) -> "Job":
        """With further lines in its summary."""
        return replace(self, summary=replace(self.summary, notes=(*self.summary.notes, *notes)))

    def without(self, gaps: Mapping[str, np.ndarray]) -> "Job":
        """With further hours missing. The `gaps` name what they lack."""
        good, gaps = self.good & ~np.any(list(gaps.values()), axis=0), {**self.gaps, **gaps}
        summary = replace(self.summary, **counted_hours(self.model, self.sources, self.met[self.hours.first], gaps))
        if not summary.used:
            fault = "No hour has both usable weather and a background. Give the same times in both."
            raise InputError("\n".join([fault, *summary.hour_lines()]))
        return replace(self, good=good, gaps=gaps, summary=summary)

    def at(self, rows: Any) -> "Job":
        """With only these rows of the receptors."""
        return replace(self, receptors=self.receptors[rows])

    def of_sources(self, rows: Any) -> "Job":
        """With only these rows of the sources."""
        sources = self.sources[rows]
        kept = [self.sources.groups.index(group) for group in sources.groups]
        return replace(self, sources=sources, activity=None if self.activity is None else self.activity[:, kept])

    @cached_property
    def profiles(self) -> Profiles:
        """The distinct courses of the emissions in time."""
        if self.activity is None:
            return Profiles(np.ones((len(self.good), 1)), np.zeros(len(self.sources.groups), int))
        factors, followed = np.unique(self.activity, axis=1, return_inverse=True)
        return Profiles(factors, followed.ravel())

    def attributes(self, title: str) -> dict[str, Any]:
        """For a result."""
        clock = {} if self.met.clock is None else {"utc_offset_hours": self.met.clock.offset}
        notes = {"notes": " ".join(self.summary.notes)} if self.summary.notes else {}
        named = {"pollutant": self.pollutant} if self.pollutant else {}
        named |= {} if self.adds_up else {"groups_add_up": "no"}
        return global_attributes(title, self.model, self.method, **self.summary.counts, **clock, **notes, **named)

    def fingerprint(self, *more: object) -> str:
        """A hash of all that decides the numbers. Stores keep it, so it must stay the same in later versions."""
        digest = hashlib.sha256()
        ends = None if self.stamps is None else np.array(self.ends, "datetime64[s]")
        inputs = (
            self.model,
            self.sources,
            self.receptors.replace(columns=None),
            self.met,
            self.method,
            ends,
            self.activity,
            is_double(),
        )
        _feed(digest, (*inputs, *more))
        return digest.hexdigest()


def checked_job(
    model: Model | None,
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    method: str,
    names: InputNames = InputNames(),
) -> Job:
    """Refuse what cannot be computed, and warn of what may not be meant. The default `model` is `NearSurface()`."""
    model = load_model() if model is None else model
    if method not in METHODS:
        raise InputError(f"method is {method!r}. Choose from {', '.join(METHODS)}.")
    check_records(sources=sources, receptors=receptors, met=met)
    check_kinds(model=model)
    check_constants(model)
    model = model.for_sources(*kinds_of(sources))
    sources, receptors = in_one_frame(sources, receptors)
    sources, receptors = _as_arrays(sources), _as_arrays(receptors)
    check_separation(sources, receptors, names.receptors)
    stamps, notes, met = met.stamps, met.notes, _as_arrays(met.replace(stamps=None, notes=()))
    check_suitability(model, sources, receptors, met, method, names)
    warn_of_absurd(sources, receptors, met, names)
    unsettled = model.usable(met) & unsettled_hours(model, sources, met)
    usable = model.usable(met) & ~unsettled
    hours = Hours.of(stamps, usable, met.wind_speed == 0)
    good, gaps = usable[hours.first], {UNSETTLED: unsettled[hours.first]}
    summary = replace(summarise(model, sources, receptors, met[hours.first], gaps), absent=hours.absent, notes=notes)
    if not summary.used:
        raise InputError("\n".join([f"{names.met}: no hour is usable. Check the weather.", *summary.hour_lines()]))
    if isinstance(model, Shear) and isinstance(sources, Points):
        caution_shear(model, sources, receptors, met)
    job = Job(model, sources, receptors, met, method, hours, good, gaps, None, summary, names, stamps)
    if sources.timing is None:
        return job
    if hours.stamps is None:
        raise InputError(f"{names.met}: a deck's factors need weather with times. Read it with read_met().")
    calendar = Calendar.of(list(compress(hours.stamps, good)), hours.mean(met.wind_speed)[good])
    sources, factors, wholes = split_by_timing(sources, calendar)
    (activity := np.zeros((len(good), len(wholes))))[good] = factors
    return replace(job, sources=sources, activity=activity, wholes=wholes)


def _as_arrays(record: Numbers) -> Numbers:
    given = record.leaves()
    columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(values, float)) for values in given.values()))
    return record.replace(**dict(zip(given, columns, strict=True)))


def _feed(digest: Any, value: Any) -> None:
    """Options at their defaults are left out, so that a new option changes no older fingerprint.

    A public class goes by its name, which cannot change. A private one has a `stored_as`, which must not.
    """
    if is_dataclass(value):
        digest.update(getattr(value, "stored_as", type(value).__name__).encode())
        for each in fields(value):
            own = getattr(value, each.name)
            if own is not None and not (each.metadata.get("static") and own == each.default):
                _feed(digest, (each.name, own))
    elif isinstance(value, dict | tuple | list):
        for item in value.items() if isinstance(value, dict) else value:
            _feed(digest, item)
    elif isinstance(value, str | None):
        digest.update(repr(value).encode())
    else:
        array = np.asarray(value).astype("<f8")
        digest.update(repr(array.shape).encode() + np.nan_to_num(array, nan=-1e300).tobytes())
