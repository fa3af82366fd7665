"""Work whose rows are variants of one job. The geometry is prepared once, and each batch stays on its devices."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.execution.hours import MOST_SUMS
from jaxplume.execution.workload import BLOCK_SECONDS, ReceptorBlock, Workload
from jaxplume.integrate.scenes.ways import Convolution, OneByOne
from jaxplume.integrate.scope import Variant
from jaxplume.io.results.result import Average
from jaxplume.members.batches import in_batches
from jaxplume.members.sampling import outermost
from jaxplume.members.stages import Plumes, Reporter, one_field, shared_reports, some_fields, some_reports
from jaxplume.members.variation import TURN, Table, quantities, site_factors, varied_model, varied_weather, weather_for
from jaxplume.physics.aermod.model import Aermod
from jaxplume.reporting.report import Report
from jaxplume.runtime import devices
from jaxplume.runtime.loops import even_size
from jaxplume.runtime.pytree import as_floats

MEMORY = 256.0

_MOST_LANES, _MOST_SHARING = 64, 512
"""Members side by side on one device: with plumes of their own, and with the same ones."""

_VARIANTS = 128
"""The plan is made for so many of the outermost members, or for means half as many.

Each member is checked again as it is computed.
"""

_NEIGHBOUR = 0.2
"""A table holds a derivative only if it holds the neighbouring plumes, at this step along its direction."""

_DERIVATIVE = 2.5
"""Its cost with the value's, in forward runs."""


@dataclass
class _Prepared:
    """`most` members go side by side on a device. `latest` are a kind of plumes and their fields."""

    plumes: Plumes
    everywhere: Plumes
    receptors: slice
    most: int
    latest: tuple[int, Any] = (-1, None)


class MemberWorkload(Workload):
    """Reported values with the axes (member, receptor, value). With `directions`, their derivatives follow them.

    Members whose plumes are the same are of one kind. A row is a member, unless one would take too long to be lost.
    The rows are then negative, and count the spans of hours of each kind in turn. Their values are fields.
    """

    def __init__(
        self,
        report: Report,
        members: Table,
        directions: Table | None = None,
        *,
        average: Average | None = "period",
        picked: tuple[int, ...] | None = None,
        memory: float = MEMORY,
    ) -> None:
        """With no `average`, the values are each usable hour's from each group. `memory` is a batch's [megabytes]."""
        self.job, self._memory, known = report.job, memory, quantities(report)
        physical = tuple(name for name in members if known[name].is_physical)
        others = tuple(name for name in members if name not in physical)
        self._names, self.tables = physical, [dict(members), *([dict(directions)] if directions else [])]
        # An ensemble of plain means keeps the fingerprint that it had in the first release.
        self.choices = [*self.tables, *report.choices, *([average, picked] if picked or average != "period" else [])]
        self._physics, self._others = (_stacked(self.tables, names) for names in (physical, others))
        self.count, self._orders = self._physics.shape[:2]
        _, self._first, kinds, self._sizes = np.unique(
            self._physics.reshape(self.count, -1), return_index=True, return_inverse=True, return_counts=True, axis=0
        )
        self._kinds, self._rows = kinds.ravel(), self.job.usable_rows()[0]
        self._summed = (
            average is not None and report.is_linear(average) and self.job.profiles()[0].shape[1] <= MOST_SUMS
        )
        self.plan = self.job.plan(self._summed, self._variants(), len(self._first) * self._orders, TURN in physical)
        # With known values, Python can spare most of the work for AERMOD's stacks.
        stacks = isinstance(self.job.model, Aermod) and self.plan.uses(OneByOne)
        self._in_python = stacks and self.job.method == "fast" and self._orders == 1
        self.reporter = self._reporter(report, average, picked, others)
        shapes = as_floats((np.zeros((len(self._rows), 1, len(self.job.sources.groups))), np.zeros(len(others) + 1)))
        self.row_values = self._orders * jax.eval_shape(Reporter.values, self.reporter.at(slice(1)), *shapes).shape[1]
        self.numbers = max(1 if self._summed else len(self._rows) * self._orders // 2, self.row_values // 4, 1)
        self.order, self.step, self.spans = np.arange(self.count), 1, 1

    def _variants(self) -> list[Variant]:
        job = self.job
        kinds = self._physics[self._first, 0]
        met = weather_for(job, self._names)
        kinds = kinds[outermost(kinds, _VARIANTS // 2 if self._summed else _VARIANTS)]
        if self._orders > 1:
            points, steps = self._physics[self._first, 0], _NEIGHBOUR * self._physics[self._first, 1]
            kinds = np.vstack([kinds[:1], points + steps, points - steps])
        found = []
        for values in kinds:
            member = dict(zip(self._names, values, strict=False))
            weather = jax.device_get(varied_weather(met, member))[self._rows]
            found.append(Variant(varied_model(job.model, member), weather, site_factors(member)))
        return found

    def _reporter(self, report: Report, average: Any, picked: Any, names: tuple[str, ...]) -> Reporter:
        job, hours = self.job, self.job.usable_rows()[1]
        factors = np.ones((len(hours), 1)) if job.activity is None else job.activity[hours]
        owner = None if self._summed or len(hours) == job.good.sum() else np.unique(hours, return_inverse=True)[1]
        return Reporter(
            owner,
            None if self._summed else factors / job.hours.counts[hours, None],
            average and report.reduction(average),
            hours=int(job.good.sum()),
            picked=picked,
            groups=job.named(job.sources.groups),
            names=names,
        )

    def row_work(self, receptors: int) -> float:
        hours = -(-len(self._rows) // self.spans)
        return self.plan.cost.of_hours(hours, receptors) * (_DERIVATIVE if self._orders > 1 else 1)

    def begin(self, order: np.ndarray | None, limit: int, rate: float) -> None:
        """Members that share their plumes come last, and one kind after another."""
        if order is None:
            spans = math.ceil(self.row_work(even_size(len(self.job.receptors), limit)) / (rate * BLOCK_SECONDS))
            if self.plan.uses(Convolution):
                spans = 1  # A map of some hours takes as long as that of all, and is more ragged.
            spans = -(-len(self._rows) // max(len(self._rows) // max(spans, 1), 1))
            order = np.argsort(self._shared(self.order), kind="stable")
            order = order if spans == 1 else -1 - np.arange(len(self._first) * spans)
        self.order, self.spans = order, 1 if order[0] >= 0 else len(order) // len(self._first)
        if len(self._first) == 1 and self.spans == 1 and self.count > 1:
            self.step = min(self.count, _MOST_SHARING)

    def parts(self, start: int, limit: int, rate: float) -> Iterator[ReceptorBlock]:
        """A step of members that share their plumes takes as long as one."""
        return super().parts(start, limit, rate * self.step)

    def _shared(self, members: np.ndarray) -> np.ndarray:
        """The kind of each, or -1 if its plumes had better be computed beside those of others."""
        least = 2 if devices.accelerator_space() is None else _MOST_LANES
        steady = ~self._physics[members, 1:].any(axis=(1, 2))
        alike = (self._sizes[self._kinds[members]] >= least) | (len(self._first) == 1)
        return np.where(steady & alike, self._kinds[members], -1)

    def prepared(self, part: ReceptorBlock) -> _Prepared:
        job, count = self.job, len(self._rows)
        size = -(-count // self.spans)
        rows = np.pad(self._rows, (0, self.spans * size - count), mode="edge").reshape(self.spans, size)
        weights = np.pad(job.weights() * size / count, [(0, 0), (0, rows.size - count)]) if self._summed else None
        plumes = Plumes(
            self.plan.scene(job.receptors[part.receptors]).fixed(),
            as_floats(job.model),
            as_floats(weather_for(job, self._names)),
            rows,
            None if weights is None else as_floats(weights.reshape(-1, *rows.shape).swapaxes(0, 1)),
            job.profiles()[1],
            names=self._names,
        )
        plumes = jax.device_put(plumes)
        fields = self._orders * (1 if self._summed else size) * plumes.scene.receptor_count * len(job.sources.groups)
        most = min(self._lanes(16 * fields + devices.CPU_SPACE), _MOST_LANES)
        most = min(most, int(devices.work_rate() * BLOCK_SECONDS / max(self.row_work(part.stop - part.start), 1)))
        if devices.accelerator_space() is None:
            most = 1  # Members side by side would only spoil a CPU's caches.
        return _Prepared(plumes, devices.on_all_devices(plumes), part.receptors, max(most, 1))

    def _lanes(self, size: int) -> int:
        """How many members of this `size` [bytes] fit on one device."""
        space = devices.accelerator_space() if self._memory == MEMORY else None
        return max(int(space or self._memory * 1e6) // size, 1)

    def values(self, prepared: _Prepared, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        if self.spans > 1:
            yield from self._spans(prepared, rows)
            return
        start = 0
        for kind, alike in groupby(self._shared(rows).tolist()):
            members = rows[start : (start := start + len(list(alike)))]
            if kind < 0:
                yield from self._own(prepared, members)
                continue
            if prepared.latest[0] != kind:
                prepared.latest = kind, self._known_fields(prepared.plumes, self._first[kind], 0)
            yield from self.reports(prepared.latest[1], members, prepared.receptors)

    def _known_fields(self, plumes: Plumes, member: int, span: int) -> Array:
        """Outside `jit`, so that the hours which the scene does not cover are computed too."""
        return one_field(plumes, as_floats(self._physics[member]), span)

    def _fields(self, prepared: _Prepared, members: np.ndarray, spans: np.ndarray, known: bool) -> Array:
        """With a first axis of the members. Unless their values are `known`, they may be NaN."""
        if not known:
            return devices.sharded(some_fields)(prepared.everywhere, (as_floats(self._physics[members]), spans))

        def on_a_device(index: int) -> np.ndarray:
            plumes = jax.device_put(prepared.plumes, jnp.zeros(()).device)
            return np.asarray(self._known_fields(plumes, members[index], spans[index]))

        rounds = np.split(np.arange(len(members)), len(members) // len(devices.local_devices()))
        return jnp.asarray(np.array([each for some in rounds for each in devices.on_each_device(on_a_device, some)]))

    def _own(self, prepared: _Prepared, members: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        report = devices.sharded(some_reports)
        reporter = devices.on_all_devices(self.reporter.at(prepared.receptors))

        def compute(batch: np.ndarray) -> np.ndarray:
            fields = self._fields(prepared, batch, np.zeros(len(batch), np.int32), self._in_python)
            return _fetched(report(reporter, (fields, as_floats(self._others[batch]))))

        for batch, values in in_batches(compute, members, prepared.most):
            # The first value takes every hour, so it is NaN if the scene does not cover one.
            first = values[..., 0] if self.reporter.reduction else values
            failed = np.isnan(first).reshape(len(batch), -1).any(axis=1)
            values = values.copy()
            for index in np.flatnonzero(failed) if prepared.plumes.scene.fallback else ():
                fields = self._known_fields(prepared.plumes, batch[index], 0)
                values[index] = next(self.reports(fields, batch[index : index + 1], prepared.receptors))[1][0]
            yield batch, values

    def reports(self, fields: Any, members: np.ndarray, receptors: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The values of `members` that share their `fields`."""
        shared, function = (
            devices.on_all_devices((self.reporter.at(receptors), fields)),
            devices.sharded(shared_reports),
        )
        most = min(self._lanes(16 * (fields.size + fields.shape[2] * self.row_values)), _MOST_SHARING)
        return in_batches(lambda batch: _fetched(function(shared, as_floats(self._others[batch]))), members, most)

    def _spans(self, prepared: _Prepared, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        def compute(batch: np.ndarray) -> Array:
            kinds, spans = np.divmod(-1 - batch, self.spans)
            given = prepared, self._first[kinds], spans.astype(np.int32)
            fields = self._fields(*given, self._in_python).block_until_ready()
            failed = prepared.plumes.scene.fallback and jax.device_get(jnp.isnan(fields).any())
            return self._fields(*given, True) if failed else fields

        return in_batches(compute, rows, prepared.most)

    def members_of(self, kind: int) -> np.ndarray:
        """Their rows."""
        return np.flatnonzero(self._kinds == kind)


def _stacked(tables: Sequence[Table], names: tuple[str, ...]) -> np.ndarray:
    """With the axes (member, value or direction, quantity). A last quantity of zeros keeps it from being empty."""
    zeros = np.zeros(len(next(iter(tables[0].values()))))
    return np.array([[*(table.get(name, zeros) for name in names), zeros] for table in tables]).transpose(2, 0, 1)


def _fetched(values: Array) -> np.ndarray:
    """The one copy of a batch to the host."""
    found = jax.device_get(values)
    return found.swapaxes(1, 2).reshape(len(found), found.shape[2], -1)
