"""The checked inputs that every study starts from."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias, TypeVar, cast

import numpy as np
from jax import Array

from jaxplume.integrate.scenes.plan import METHODS
from jaxplume.io.errors import InputError, noting, place, spelled, warn
from jaxplume.io.models.constants import load_model
from jaxplume.io.results.inversion_file import Inversion
from jaxplume.io.results.layout import global_attributes
from jaxplume.io.series.time_factors import factors_by_row, read_time_factors
from jaxplume.io.text.in_memory import TableLike, as_file
from jaxplume.job.hours import Hours
from jaxplume.job.model_checks import InputNames, Inputs, caution_shear, check_suitability
from jaxplume.job.summary import Summary, summarise, unsettled_periods
from jaxplume.job.timing import split_by_timing
from jaxplume.job.value_checks import check_constants, check_kinds, check_records, check_separation, warn_of_absurd
from jaxplume.physics.model import Model
from jaxplume.physics.site import Overlay, Receptors, Sources, in_one_frame, kinds_of
from jaxplume.physics.stamps import Calendar, Stamp
from jaxplume.physics.weather import Weather
from jaxplume.runtime.devices import is_double
from jaxplume.runtime.pytree import Record

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Membership: TypeAlias = "np.ndarray | csc_array | None"
"""A matrix that sums groups to others. None is the identity."""

_MOST_DENSE = 2**16
"""A matrix of groups with more entries is kept sparse."""

Values = TypeVar("Values", bound=np.ndarray | Array)
AnyRecord = TypeVar("AnyRecord", bound=Record)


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
class Job(Inputs):
    """Inputs that have been checked. The weather is without its `stamps`, which are kept as `period_stamps`.

    Attributes:
        hours: Which periods of the weather make up each hour.
        activity: Factors on the emissions, with the axes (hour, group), or None if they are steady.
        parents: If the sources' groups were split by their factors, the user's group that each is a part of.
        fit: The fit to monitors that it applies. That has a background only if the job takes it.
    """

    hours: Hours
    summary: Summary
    period_stamps: Sequence[Stamp] | None
    activity: np.ndarray | None = None
    pollutant: str | None = None
    parents: Mapping[str, str] = field(default_factory=dict)
    fit: Inversion | None = None

    @property
    def good(self) -> np.ndarray:
        """Whether each hour is usable."""
        return self.summary.good

    def named(self, groups: Sequence[str]) -> tuple[str, ...]:
        """The user's name for each of these `groups` of the sources."""
        return tuple(self.parents.get(group, group) for group in groups)

    @property
    def groups(self) -> tuple[str, ...]:
        """The user's groups, which share no source."""
        return tuple(dict.fromkeys(self.named(self.sources.groups)))

    def membership(self, overlays: Sequence[Overlay] | None = None) -> Membership:
        """The matrix that sums the sources' groups to a deck's `overlays`, or else to the user's `groups`."""
        if not overlays and not self.parents:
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
        summed = [group for overlay in self.sources.overlays or () for group in overlay.groups if group in groups]
        return not self.sources.overlays or sorted(summed) == sorted(groups)

    @property
    def stamps(self) -> tuple[Stamp, ...] | None:
        """Those of all hours, if the weather has times."""
        return self.hours.stamps

    @property
    def ends(self) -> list[datetime] | None:
        """Those of all hours, if the weather has times."""
        return None if self.stamps is None else [stamp.end for stamp in self.stamps]

    @property
    def usable_periods(self) -> np.ndarray:
        """The indices of the weather's periods in all usable hours."""
        return self.hours.within(np.flatnonzero(self.good))[0]

    def in_time(self, time_factors: TableLike | None, local_time: str | None) -> Self:
        """The job with the activity that a table or an array of factors gives."""
        needed = np.isin(np.arange(len(self.met)), self.usable_periods)
        by_period = None if time_factors is None else factors_by_row(time_factors, self.groups, needed)
        if local_time is not None and (time_factors is None or by_period is not None):
            warn(f"{spelled('--local-time')} is not used, since it applies to a table of time factors alone.")
        if time_factors is None:
            return self
        activity = np.zeros((len(self.good), len(self.groups)))
        if by_period is not None:
            notes: list[str] = []
            activity[self.good] = self.hours.mean(by_period)[self.good]
        else:
            table = as_file(time_factors, "time_factors", "factor")
            if self.ends is None:
                raise InputError(f"{place(table)}: factors need weather with times. Read it with read_met().")
            ends = list(compress(self.ends, self.good))
            with noting() as notes:
                activity[self.good] = read_time_factors(table, self.groups, ends, self.met.clock, local_time)
        summary = replace(self.summary, factors=tuple(activity[self.good].mean(axis=0)))
        if self.activity is not None:
            activity = self.activity * activity[:, [*map(self.groups.index, self.named(self.sources.groups))]]
        return replace(self, activity=activity, summary=summary).noting(notes)

    def noting(self, notes: Sequence[str]) -> Self:
        """The job with further lines in its summary."""
        return replace(self, summary=replace(self.summary, notes=(*self.summary.notes, *notes)))

    def without(self, gaps: Mapping[str, np.ndarray]) -> Self:
        """The job with further hours missing. The `gaps` name what they lack."""
        summary = self.summary.without(gaps)
        if not summary.good.any():
            fault = "No hour has both usable weather and a background. Give the same times in both."
            raise InputError("\n".join([fault, *summary.hour_lines()]))
        return replace(self, summary=summary)

    def at(self, indices: Sequence[int] | np.ndarray) -> Self:
        """The job with only some of its receptors."""
        return replace(self, receptors=self.receptors[indices])

    def of_sources(self, indices: slice) -> Self:
        """The job with only some of its sources."""
        sources = self.sources[indices]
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
        """What a result says of the job."""
        more: dict[str, Any] = dict(self.summary.counts)
        if self.stamps:
            more["weather_start"] = (min(self.stamps).end - timedelta(hours=1)).isoformat()
            more["weather_end"] = max(self.stamps).end.isoformat()
        if self.met.clock is not None:
            more["utc_offset_hours"] = self.met.clock.offset
        if self.summary.notes:
            more["notes"] = " ".join(self.summary.notes)
        if self.pollutant:
            more["pollutant"] = self.pollutant
        if not self.adds_up:
            more["groups_add_up"] = "no"
        return global_attributes(title, self.model, self.method, **more)

    def fingerprint(self, *more: object) -> str:
        """A hash of all that decides the numbers. Stores keep it, so it must stay the same in later versions."""
        digest = hashlib.sha256()
        ends = None if self.stamps is None else np.array(self.ends, "datetime64[s]")
        places = self.receptors.replace(columns=None)
        sources = self.sources.replace(pollutant=None)
        inputs = self.model, sources, places, self.met, self.method, ends, self.activity
        _feed(digest, (*inputs, is_double(), *more))
        return digest.hexdigest()


def checked_job(
    model: Model | None,
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    method: str,
    names: InputNames = InputNames(),
) -> Job:
    """The one door: refuse what cannot be computed, and warn of what may not be meant.

    The default `model` is `NearSurface()`.
    """
    model = load_model() if model is None else model
    if method not in METHODS:
        raise InputError(f"method is {method!r}. Choose from {', '.join(METHODS)}.")
    check_records(sources=sources, receptors=receptors, met=met)
    check_kinds(model=model)
    check_constants(model)
    sources, receptors = in_one_frame(sources, receptors)
    model = model.for_sources(*kinds_of(sources))
    weather = _as_arrays(met.replace(stamps=None, notes=()))
    inputs = Inputs(model, _as_arrays(sources), _as_arrays(receptors), weather, method, names)
    check_separation(inputs)
    check_suitability(inputs)
    warn_of_absurd(inputs)
    unsettled = unsettled_periods(inputs)
    hours = Hours.of(met.stamps, np.asarray(model.usable(weather)) & ~unsettled, weather.wind_speed == 0)
    summary = summarise(inputs, hours, unsettled, met.notes)
    if not summary.good.any():
        raise InputError("\n".join([f"{names.met}: no hour is usable. Check the weather.", *summary.hour_lines()]))
    if "shear" in model.uses:
        caution_shear(inputs)
    job = Job(**vars(inputs), hours=hours, summary=summary, period_stamps=met.stamps)
    return job if sources.timing is None else _with_timing(job)


def _with_timing(job: Job) -> Job:
    """The job with its sources' own factors in time as its activity."""
    if job.stamps is None:
        raise InputError(f"{job.names.met}: a deck's factors need weather with times. Read it with read_met().")
    calendar = Calendar.of(list(compress(job.stamps, job.good)), job.hours.mean(job.met.wind_speed)[job.good])
    sources, factors, parents = split_by_timing(job.sources, calendar)
    activity = np.zeros((len(job.good), len(parents)))
    activity[job.good] = factors
    return replace(job, sources=sources, activity=activity, parents=parents)


def _as_arrays(record: AnyRecord) -> AnyRecord:
    given = record.leaves()
    columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(values, float)) for values in given.values()))
    return record.replace(**dict(zip(given, columns, strict=True)))


def _feed(digest: "hashlib._Hash", value: object) -> None:
    """Options at their defaults are left out, so that a new option changes no older fingerprint.

    A public class goes by its name, which cannot change. A private one has a `stored_as`, which must not.
    """
    if is_dataclass(value):
        digest.update(getattr(value, "stored_as", type(value).__name__).encode())
        for each in fields(value):
            content = getattr(value, each.name)
            if content is not None and not (each.metadata.get("static") and content == each.default):
                _feed(digest, (each.name, content))
    elif isinstance(value, dict | tuple | list):
        for item in value.items() if isinstance(value, dict) else value:
            _feed(digest, item)
    elif isinstance(value, str | None):
        digest.update(repr(value).encode())
    else:
        array = np.asarray(value).astype("<f8")
        digest.update(repr(array.shape).encode() + np.nan_to_num(array, nan=-1e300).tobytes())
