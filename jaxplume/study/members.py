"""Work whose rows are variants of one job. The geometry is prepared once, and one compiled kernel serves all."""

import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxplume.execution.storage import State, Storage
from jaxplume.execution.workload import ReceptorBlock, Workload
from jaxplume.integrate.scenes.preparation import ScenePlan
from jaxplume.integrate.scenes.scene import Scene
from jaxplume.io.errors import InputError
from jaxplume.job.job import Job
from jaxplume.runtime.devices import in_threads, local_devices, on_all_devices, sharded
from jaxplume.runtime.loops import even_size
from jaxplume.runtime.pytree import as_floats
from jaxplume.study.variation import group_factors, member_means, quantities, stretch

Table = Mapping[str, np.ndarray]
"""A column for each varied quantity, and a row for each member."""

MEMORY = 256.0
_MEMBER_HOURS = 2**14
_SHAPING = ("roughness", "mixing_height", "obukhov_length", "friction_velocity", "height", "sigma_z0")
"""Factors on these move the kinks of thin plumes, so the job's own hours are no trial for the prototypes."""

_SIDE_BY_SIDE = {"cpu": 1, "gpu": 8, "tpu": 8}
"""Members in one `vmap`. On a CPU it would only spoil the caches."""


class MemberWorkload(Workload):
    """Period means with the axes (member, receptor). With `directions`, a last axis adds the derivative along each."""

    def __init__(self, job: Job, members: Table, directions: Table | None = None, memory: float = MEMORY) -> None:
        """A batch of members takes about `memory` megabytes, or that of a single member."""
        self.job, self._tables = job, [dict(members)] if directions is None else [dict(members), dict(directions)]
        self._physical = [name for name in members if quantities(job)[name].kind != "emissions"]
        self._met, self._memory = job.usable_met, memory
        self.order = np.arange(len(next(iter(members.values()))))
        self.step = even_size(len(self.order), int(np.clip(_MEMBER_HOURS // len(self._met), 8, 128)))
        self.row_values = len(self._tables)
        self._repeats = len(np.unique(self._physics(self.order), axis=0))

    def plan(self, part: ReceptorBlock) -> ScenePlan:
        members = self._tables[0]
        varied = any(np.any(members.get(f"{name}_factor", 1) != 1) for name in _SHAPING)
        return self.job.plan(part.receptors, True, self._repeats, any_other=varied, stretch=stretch(self.job, members))

    def values(self, scene: Scene, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Members that differ only in their emissions share their means."""
        (profiles, followed), model, devices = self.job.profiles(), as_floats(self.job.model), local_devices()
        numbers = scene.receptor_count * len(scene.groups) * profiles.shape[1] * self.row_values
        size = even_size(self.step, int(np.clip(self._memory * 1e6 / (16 * numbers), 1, self.step)))
        shared = scene, model, *as_floats((self._met, self.job.weights()))
        in_python = scene.prefers_python(model) and self.row_values == 1
        width = 1 if in_python else len(devices) * min(_SIDE_BY_SIDE[devices[0].platform], self._repeats)
        function, shared = (_some_members, shared) if in_python else (sharded(_some_members), on_all_devices(shared))

        def compute(group: np.ndarray) -> np.ndarray:
            columns = {name: group[..., index] for index, name in enumerate([*self._physical, ""])}
            means = np.asarray(function(shared, as_floats(columns)))
            return np.take_along_axis(means, followed[None, None, None, None], 2)[:, :, 0]

        for members in np.split(rows, range(size, len(rows), size)):
            distinct, index = np.unique(self._physics(members), axis=0, return_inverse=True)
            padded = np.pad(distinct, [(0, -len(distinct) % width), (0, 0), (0, 0)], mode="edge")
            # One member's steps are too small to keep a CPU's cores busy.
            threads = 1 if in_python or len(devices) > 1 else _cores()
            means = np.concatenate(list(in_threads(compute, np.split(padded, len(padded) // width), threads)))
            yield members, self._combined(members, means[index.ravel()])

    def _physics(self, rows: np.ndarray) -> np.ndarray:
        """With the axes (member, value or direction, quantity). A last quantity of zeros keeps it from being empty."""
        columns = [[*(table[name][rows] for name in self._physical), np.zeros(len(rows))] for table in self._tables]
        return np.array(columns).transpose(2, 0, 1)

    def _combined(self, rows: np.ndarray, means: np.ndarray) -> np.ndarray:
        """From the axes (member, value or derivative, receptor, group), with the emissions' factors."""
        tables = [{name: column[rows] for name, column in table.items()} for table in self._tables]
        factors, changes = group_factors(self.job, *tables)
        value = np.einsum("mrg,mg->mr", means[:, 0], factors)
        if self.row_values == 1:
            return value
        derivative = np.einsum("mrg,mg->mr", means[:, 1], factors) + np.einsum("mrg,mg->mr", means[:, 0], changes)
        return np.stack([value, derivative], axis=-1)


def _some_members(shared: Any, columns: dict[str, jax.Array]) -> jax.Array:
    """The `columns` and the result have the first axes (member, value or derivative)."""

    def one(member: dict[str, jax.Array]) -> jax.Array:
        at, *along = ({name: column[index] for name, column in member.items()} for index in range(len(member[""])))
        function: Any = partial(member_means, *shared)
        return jnp.stack(jax.jvp(function, (at,), tuple(along)) if along else [function(at)])

    if len(columns[""]) > 1:
        return jax.vmap(one)(columns)
    return one({name: column[0] for name, column in columns.items()})[None]


def _cores() -> int:
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 16)


class MemberAccumulator:
    """Keeps every member's values, in `values`."""

    numbers = 1

    def __init__(self, work: MemberWorkload) -> None:
        self._shape = (len(work.order), len(work.job.receptors), *[2] * (work.row_values - 1))

    def open(self, storage: Storage) -> None:
        self.values = storage.array("concentration", ("member", "receptor", "order")[: len(self._shape)], self._shape)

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
