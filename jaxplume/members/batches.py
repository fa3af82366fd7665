"""A problem's two stages for members side by side, on all devices.

Here each argument of a member is a tuple of its value and any derivative, and so is each result.
"""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxplume.members.problem import Problem
from jaxplume.members.variation import Member
from jaxplume.runtime import devices
from jaxplume.runtime.loops import even_size, row_of

Orders: TypeAlias = tuple[Array, ...]

_MOST_THREADS = 16


def with_slope(function: Callable[..., Array], *arguments: tuple[Any, ...]) -> Orders:
    """The value of a `function`, and its derivative if the `arguments` have one."""
    values, *directions = zip(*arguments, strict=True)
    return jax.jvp(function, values, directions[0]) if directions else (function(*values),)


def some_fields(problem: Problem, members: tuple[Member, ...]) -> Orders:
    """The first stage of some `members`."""
    return _side_by_side(partial(with_slope, problem.fields), members)


def some_rows(problem: Problem, batch: tuple[Orders, tuple[Member, ...]]) -> Orders:
    """The second stage, from the fields and the values of some members."""
    return _side_by_side(partial(with_slope, problem.rows), *batch)


def shared_rows(shared: tuple[Problem, Orders], members: tuple[Member, ...]) -> Orders:
    """The second stage of some `members` that have the same fields."""
    problem, fields = shared
    return _side_by_side(partial(with_slope, problem.rows, fields), members)


def _side_by_side(function: Callable[..., Orders], *arguments: object) -> Orders:
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return row_of(function(*row_of(arguments, 0)), None)


def in_batches(
    compute: Callable[[np.ndarray], Orders], members: np.ndarray, most: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each batch of the `members`, and its rows with the axes (member, receptor, row). Derivatives follow the values.

    The batches have one size, of at `most` so many for each device. It is halved for as long as a device has no room.
    """

    def fetched(batch: np.ndarray) -> np.ndarray:
        rows = jax.device_get(compute(np.pad(batch, (0, size - len(batch)), "edge")))
        return np.concatenate(rows, axis=1).swapaxes(1, 2)[: len(batch)]

    count = len(devices.local_devices())
    while len(members):
        side = even_size(-(-len(members) // count), most)
        size = count * side
        batches = np.split(members, range(size, len(members), size))
        try:
            for batch, rows in zip(batches, devices.in_threads(fetched, batches, thread_count()), strict=True):
                members = members[len(batch) :]
                yield batch, rows
        except jax.errors.JaxRuntimeError as error:
            if side == 1 or not devices.is_out_of_memory(error):
                raise
            most = side // 2


def thread_count() -> int:
    """One batch's loops are too small to keep a CPU's cores busy. A GPU gets the next while the host stores one."""
    if len(devices.local_devices()) > 1 or devices.accelerator_space() is not None:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)
