"""Work whose rows are variants of one job. The geometry is prepared once, and one compiled kernel serves all."""

import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxplume.integrate.batching import even_size, hours_in_block
from jaxplume.integrate.devices import local_devices, on_all_devices, sharded, with_settings
from jaxplume.integrate.evaluation import Responses, assemble
from jaxplume.integrate.plan import Outline, Plan
from jaxplume.io.errors import InputError
from jaxplume.physics.pytree import as_floats
from jaxplume.physics.stack.model import Aermod
from jaxplume.study.hours import alike_hours
from jaxplume.study.job import Job
from jaxplume.study.keeping import Keeper, State
from jaxplume.study.variation import group_factors, member_responses, quantities, stretch
from jaxplume.study.work import Part, Work

Table = Mapping[str, np.ndarray]
"""A column for each varied quantity, and a row for each member."""

MEMORY = 256.0
_MEMBER_HOURS = 2**14
_SHAPING = ("roughness", "mixing_height", "obukhov_length", "friction_velocity", "height", "sigma_z0")
"""Factors on these move the kinks of thin plumes, so the job's own hours are no trial for the prototypes."""

_SIDE_BY_SIDE = {"cpu": 1, "gpu": 8, "tpu": 8}
"""Members in one `vmap`. On a CPU it would only spoil the caches."""


class MemberWork(Work):
    """Period means with the axes (member, receptor). With `directions`, a last axis adds the derivative along each."""

    def __init__(self, job: Job, members: Table, directions: Table | None = None, memory: float = MEMORY) -> None:
        """A batch of members takes about `memory` megabytes, or that of a single member."""
        self.job, self._tables = job, [dict(members)] if directions is None else [dict(members), dict(directions)]
        self._physical = [name for name in members if quantities(job)[name].kind != "emissions"]
        self._hours, self._memory = alike_hours(job), memory
        self.order = np.arange(len(next(iter(members.values()))))
        self.step = even_size(len(self.order), int(np.clip(_MEMBER_HOURS // len(self._hours), 8, 128)))
        self.row_values = len(self._tables)
        self._repeats = len(np.unique(self._physics(self.order), axis=0))

    def outline(self, part: Part) -> Outline:
        members = self._tables[0]
        varied = any(np.any(members.get(f"{name}_factor", 1) != 1) for name in _SHAPING)
        more = {"repeats": self._repeats, "stretch": stretch(self.job, members), "varied": varied}
        return self.job.outline(part.receptors, True, **more)

    def values(self, plan: Plan, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Members that differ only in their emissions share their responses."""
        profiles, followed = self.job.profiles()
        numbers = sum(batch.row.size for batch in plan.batches) + 2 * plan.receptor_count * plan.group_count
        numbers += sum(len(matrix.series) * 17 * (1024 + len(matrix.rows)) for matrix in plan.matrices)
        size = int(np.clip(self._memory * 1e6 / (16 * numbers * profiles.shape[1] * self.row_values), 1, self.step))
        size = even_size(self.step, size)
        for start in range(0, len(rows), size):
            members = rows[start : start + size]
            distinct, index = np.unique(self._physics(members), axis=0, return_inverse=True)
            found = self.responses(plan, distinct)
            # The members become further sums of one product.
            columns = jax.tree.map(lambda leaf: _as_columns(leaf, size), found)
            sums = np.asarray(assemble(plan, columns, signed=True))
            sums = sums.reshape(size, self.row_values, profiles.shape[1], *sums.shape[1:])[index.ravel()]
            yield (
                members,
                self._combined(members, np.take_along_axis(sums, followed[None, None, None, None], 2)[:, :, 0]),
            )

    def _physics(self, rows: np.ndarray) -> np.ndarray:
        """With the axes (member, value or direction, quantity). A last quantity of zeros keeps it from being empty."""
        columns = [[*(table[name][rows] for name in self._physical), np.zeros(len(rows))] for table in self._tables]
        return np.array(columns).transpose(2, 0, 1)

    def _hour_blocks(self) -> list[Any]:
        profiles = self.job.profiles()[0]
        size, blocks = hours_in_block(len(self._hours)), []
        for start in range(0, len(self._hours), size):
            hours = self._hours[start : start + size]
            padded, real = np.pad(hours, (0, size - len(hours)), mode="edge"), np.arange(size)[:, None] < len(hours)
            blocks.append(as_floats((self.job.met[padded], profiles[padded] * real / len(self._hours))))
        return blocks

    def responses(self, plan: Plan, physics: np.ndarray) -> Responses:
        """Summed over all hours, as NumPy arrays whose first axes are (member, value or derivative)."""
        geometry = plan.replace(matrices=tuple(matrix.replace(series=None) for matrix in plan.matrices))
        shared, blocks = (geometry, as_floats(self.job.model)), self._hour_blocks()
        devices = local_devices()
        tabled = isinstance(self.job.model, Aermod) and self.job.method == "fast" and self.row_values == 1
        width = 1 if tabled else len(devices) * min(_SIDE_BY_SIDE[devices[0].platform], self._repeats)
        shared, blocks = (shared, blocks) if tabled else on_all_devices((shared, blocks))
        padded = np.pad(physics, [(0, -len(physics) % width), (0, 0), (0, 0)], mode="edge")

        @with_settings
        def compute(group: np.ndarray) -> Responses:
            columns = {name: group[..., index] for index, name in enumerate([*self._physical, ""])}
            function, total = _some_members if tabled else sharded(_some_members), None
            for block in blocks:
                found = jax.device_get(function((*shared, *block), as_floats(columns)))
                total = found if total is None else jax.tree.map(np.add, total, found)
            assert total is not None
            return total

        # One member's steps are too small to keep a CPU's cores busy.
        with ThreadPoolExecutor(1 if tabled or len(devices) > 1 else _cores()) as pool:
            parts = list(pool.map(compute, np.split(padded, len(padded) // width)))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(physics)], *parts)

    def _combined(self, rows: np.ndarray, means: np.ndarray) -> np.ndarray:
        """From the axes (member, value or derivative, receptor, group), with the emissions' factors."""
        tables = [{name: column[rows] for name, column in table.items()} for table in self._tables]
        factors, changes = group_factors(self.job, *tables)
        value = np.einsum("mrg,mg->mr", np.maximum(means[:, 0], 0), factors)
        if self.row_values == 1:
            return value
        derivative = np.einsum("mrg,mg->mr", means[:, 1], factors) + np.einsum("mrg,mg->mr", means[:, 0], changes)
        return np.stack([value, derivative], axis=-1)


def _some_members(shared: Any, columns: dict[str, jax.Array]) -> Responses:
    """The `columns` and the result have the first axes (member, value or derivative)."""

    def one(member: dict[str, jax.Array]) -> Responses:
        at, *along = ({name: column[index] for name, column in member.items()} for index in range(len(member[""])))
        function: Any = partial(member_responses, *shared)
        both = jax.jvp(function, (at,), tuple(along)) if along else (function(at),)
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *both)

    if len(columns[""]) > 1:
        return jax.vmap(one)(columns)
    return jax.tree.map(lambda leaf: leaf[None], one({name: column[0] for name, column in columns.items()}))


def _as_columns(leaf: np.ndarray, size: int) -> np.ndarray:
    """From the axes (member, value or derivative, ..., sum) to (..., all three), with `size` members."""
    columns = np.zeros((*leaf.shape[2:-1], size, leaf.shape[1], leaf.shape[-1]), leaf.dtype)
    columns[..., : len(leaf), :, :] = np.moveaxis(leaf, (0, 1), (-3, -2))
    return columns.reshape(*columns.shape[:-3], -1)


def _cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 16)


class MemberTally:
    """Keeps every member's values, in `values`."""

    numbers = 1

    def __init__(self, work: MemberWork) -> None:
        self._shape = (len(work.order), len(work.job.receptors), *[2] * (work.row_values - 1))

    def open(self, keeper: Keeper) -> None:
        self.values = keeper.array("concentration", ("member", "receptor", "order")[: len(self._shape)], self._shape)

    def fresh(self, receptors: slice) -> State:
        return {}

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: np.ndarray) -> None:
        wrong = ~np.isfinite(values).reshape(len(rows), -1).all(axis=1)
        if wrong.any():
            raise InputError(
                f"Member {rows[wrong][0]} gives no finite concentration. Look for an extreme value in it, in the "
                "weather or in the emissions."
            )
        self.values[rows, receptors] = values

    def end(self, state: State, receptors: slice) -> None:
        pass
