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
from jaxplume.integrate.scenes.plan import ScenePlan
from jaxplume.integrate.scenes.stand_ins import SIZES, TRIED, StandIns, has_matrices, stand_ins_for
from jaxplume.io.results.result import Average
from jaxplume.members.batches import in_batches
from jaxplume.members.sampling import most_unlike
from jaxplume.members.stages import Plumes, Reporter, shared_reports, some_fields, some_reports
from jaxplume.members.variation import SITE, Table, quantities, stretch, weather_for
from jaxplume.reporting.report import Report
from jaxplume.runtime import devices
from jaxplume.runtime.loops import HOURS_AT_ONCE, even_size
from jaxplume.runtime.pytree import as_floats

MEMORY = 256.0
_SHAPING = (*SITE, "mixing_height", "obukhov_length", "friction_velocity", "height", "sigma_z0")
"""Changes in these move the kinks of thin plumes, so the job's own hours are no trial for the prototypes."""

_MOST_LANES, _MOST_SHARING = 64, 512
"""Members side by side on one device: with plumes of their own, and with the same ones."""

_FEW_KINDS = 8
"""Fewer different plumes do not repay the search for stand-ins."""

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
        stand_ins: bool = True,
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
        self._few = (
            stand_ins
            and self._summed
            and not directions
            and len(self._first) >= _FEW_KINDS
            and len(self._rows) >= 6 * SIZES[0]
        )
        varied = any(name in members or np.any(members.get(f"{name}_factor", 1) != 1) for name in _SHAPING)
        self._varied: dict[str, Any] = {"any_other": varied, "stretch": stretch(self.job, members)}
        self.atlas = self.job.atlas(len(self._first) * self._orders, **self._varied) if self._summed else None
        self.reporter = self._reporter(report, average, picked, others)
        shapes = as_floats((np.zeros((len(self._rows), 1, len(self.job.sources.groups))), np.zeros(len(others) + 1)))
        self.row_values = self._orders * jax.eval_shape(Reporter.values, self.reporter.at(slice(1)), *shapes).shape[1]
        self.numbers = max(1 if self._summed else len(self._rows) * self._orders // 2, self.row_values // 4, 1)
        self.order, self.step, self.spans = np.arange(self.count), 1, 1
        self._planned: dict[tuple[int, int], ScenePlan] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_planned": {}}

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

    def plan(self, part: ReceptorBlock) -> ScenePlan:
        if part[:2] not in self._planned:
            plan = self.job.plan(part.receptors, self._summed, len(self._first), self.atlas, **self._varied)
            self._planned = {part[:2]: plan}
        return self._planned[part[:2]]

    def row_seconds(self, plan: ScenePlan) -> float:
        """Stand-ins take all their hours in every span."""
        share = min(self.spans * HOURS_AT_ONCE / len(self._rows), 1.0) if self._few else 1.0
        hour = plan.hour_seconds(self._orders > 1, share) * (_DERIVATIVE if self._orders > 1 else 1)
        return hour * -(-len(self._rows) // self.spans)

    def begin(self, order: np.ndarray | None, limit: int, speed: float) -> None:
        """Members that share their plumes come last, and one kind after another."""
        if order is None:
            plan = self.plan(ReceptorBlock(0, even_size(len(self.job.receptors), limit), limit))
            spans = math.ceil(self.row_seconds(plan) / (speed * BLOCK_SECONDS))
            spans = -(-len(self._rows) // max(len(self._rows) // max(spans, 1), 1))
            order = np.argsort(self._shared(self.order), kind="stable")
            order = order if spans == 1 else -1 - np.arange(len(self._first) * spans)
        self.order, self.spans = order, 1 if order[0] >= 0 else len(order) // len(self._first)
        if len(self._first) == 1 and self.spans == 1 and self.count > 1:
            self.step = min(self.count, _MOST_SHARING)

    def parts(self, start: int, limit: int, speed: float) -> Iterator[tuple[ReceptorBlock, ScenePlan]]:
        """A step of members that share their plumes takes as long as one."""
        return super().parts(start, limit, speed * self.step)

    def _shared(self, members: np.ndarray) -> np.ndarray:
        """The kind of each, or -1 if its plumes had better be computed beside those of others."""
        least = 2 if devices.accelerator_space() is None else _MOST_LANES
        steady = ~self._physics[members, 1:].any(axis=(1, 2))
        alike = (self._sizes[self._kinds[members]] >= least) | (len(self._first) == 1)
        return np.where(steady & alike, self._kinds[members], -1)

    def prepared(self, part: ReceptorBlock, plan: ScenePlan) -> _Prepared:
        job, count, space = self.job, len(self._rows), devices.accelerator_space()
        size, each = -(-count // self.spans), -(-len(self._first) * self.spans // len(devices.local_devices()))
        rows = np.pad(self._rows, (0, self.spans * size - count), mode="edge").reshape(self.spans, size)
        weights = np.pad(job.weights() * size / count, [(0, 0), (0, rows.size - count)]) if self._summed else None
        plumes = Plumes(
            plan.build(final_emissions=True, space=space and space // min(each, _MOST_LANES)),
            as_floats(job.model),
            as_floats(weather_for(job, self._names)),
            rows,
            None if weights is None else as_floats(weights.reshape(-1, *rows.shape).swapaxes(0, 1)),
            job.profiles()[1],
            None,
            names=self._names,
        )
        plumes = jax.device_put(plumes.replace(stand_ins=self._stand_ins(plumes)))
        fields = self._orders * (1 if self._summed else size) * plumes.scene.receptor_count * len(job.sources.groups)
        most = min(self._lanes(16 * fields + devices.CPU_SPACE), _MOST_LANES)
        most = min(most, int(devices.speed_of(None) * BLOCK_SECONDS / max(self.row_seconds(plan), 1e-9)))
        # On a CPU, members side by side would only spoil the caches.
        return _Prepared(plumes, devices.on_all_devices(plumes), part.receptors, 1 if space is None else max(most, 1))

    def _lanes(self, size: int) -> int:
        """How many members of this `size` [bytes] fit on one device."""
        space = devices.accelerator_space() if self._memory == MEMORY else None
        return max(int(space or self._memory * 1e6) // size, 1)

    def _stand_ins(self, plumes: Plumes) -> StandIns | None:
        if not (self._few and has_matrices(plumes.scene)):
            return None
        kinds = self._physics[self._first, 0]
        kinds, met = as_floats(kinds[most_unlike(kinds, TRIED)]), self.job.usable_met

        def trial(index: int, draws: Array) -> tuple[Array, Array]:
            return _trial(plumes, self._rows, np.asarray(kinds)[index], draws)

        return stand_ins_for(trial, len(kinds), met.wind_direction, self.job.weights())

    def values(self, prepared: _Prepared, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        in_python = prepared.plumes.scene.prefers_python(self.job.model) and self._orders == 1
        if self.spans > 1:
            yield from self._spans(prepared, rows, in_python)
            return
        kinds, start = self._kinds[rows] if in_python else self._shared(rows), 0
        for kind, alike in groupby(kinds.tolist()):
            members = rows[start : (start := start + len(list(alike)))]
            if kind >= 0 and prepared.latest[0] != kind:
                prepared.latest = kind, self._known_fields(prepared.plumes, kind, 0)
            yield from (
                self._own(prepared, members)
                if kind < 0
                else self.reports(prepared.latest[1], members, prepared.receptors)
            )

    def _known_fields(self, plumes: Plumes, kind: int, span: int) -> Array:
        """Python drives these, so they need little compiling. They have no derivative."""
        fields = plumes.fields(as_floats(self._physics[self._first[kind], 0]), span)
        return fields[None] if self._orders == 1 else jnp.stack([fields, jnp.zeros_like(fields)])

    def _own(self, prepared: _Prepared, members: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        first, second = devices.sharded(some_fields), devices.sharded(some_reports)
        reporter = devices.on_all_devices(self.reporter.at(prepared.receptors))

        def compute(batch: np.ndarray) -> np.ndarray:
            fields = first(prepared.everywhere, (as_floats(self._physics[batch]), np.zeros(len(batch), np.int32)))
            return _fetched(second(reporter, (fields, as_floats(self._others[batch]))))

        return in_batches(compute, members, prepared.most)

    def reports(self, fields: Any, members: np.ndarray, receptors: slice) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The values of `members` that share their `fields`."""
        shared, function = (
            devices.on_all_devices((self.reporter.at(receptors), fields)),
            devices.sharded(shared_reports),
        )
        most = min(self._lanes(16 * (fields.size + fields.shape[2] * self.row_values)), _MOST_SHARING)
        return in_batches(lambda batch: _fetched(function(shared, as_floats(self._others[batch]))), members, most)

    def _spans(self, prepared: _Prepared, rows: np.ndarray, in_python: bool) -> Iterator[tuple[np.ndarray, Any]]:
        def compute(batch: np.ndarray) -> Array:
            kinds, spans = np.divmod(-1 - batch, self.spans)
            values = as_floats(self._physics[self._first[kinds]])
            return devices.sharded(some_fields)(
                prepared.everywhere, (values, spans.astype(np.int32))
            ).block_until_ready()

        if not in_python:
            return in_batches(compute, rows, prepared.most)
        return (
            (row, self._known_fields(prepared.plumes, *divmod(-1 - row[0], self.spans))[None]) for row in rows[:, None]
        )

    def members_of(self, kind: int) -> np.ndarray:
        """Their rows."""
        return np.flatnonzero(self._kinds == kind)


_trial = jax.jit(Plumes.trial)


def _stacked(tables: Sequence[Table], names: tuple[str, ...]) -> np.ndarray:
    """With the axes (member, value or direction, quantity). A last quantity of zeros keeps it from being empty."""
    zeros = np.zeros(len(next(iter(tables[0].values()))))
    return np.array([[*(table.get(name, zeros) for name in names), zeros] for table in tables]).transpose(2, 0, 1)


def _fetched(values: Array) -> np.ndarray:
    """The one copy of a batch to the host."""
    found = jax.device_get(values)
    return found.swapaxes(1, 2).reshape(len(found), found.shape[2], -1)
