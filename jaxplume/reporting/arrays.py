"""The few operations by which one definition of a reported value serves NumPy's blocks and JAX's traced hours."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxplume.runtime.pytree import Numbers
from jaxplume.runtime.tracing import is_traced


def namespace(*arrays: Any) -> Any:
    """JAX's if any is traced, and else NumPy, which has nothing to compile and adds in float64."""
    return jnp if is_traced(*arrays) else np


def added(sums: Numbers, owner: Numbers, values: Numbers) -> Numbers:
    """`sums`, which are used up, with each row of `values` added to that of its `owner`."""
    if is_traced(sums, owner, values):
        return sums + values.sum(axis=0) if len(sums) == 1 else jnp.asarray(sums).at[owner].add(values)
    for index, row in zip(owner, values, strict=False):
        sums[index] += row
    return sums


def divided(sums: Numbers, counts: Numbers) -> Numbers:
    """Means along the first axis, which are NaN where there is nothing to count."""
    xp = namespace(sums, counts)
    return (sums.T / xp.where(counts > 0, counts, np.nan)).T


def raised(peaks: Numbers, when: Numbers, owner: Numbers, values: Numbers, hours: Numbers) -> tuple[Numbers, Numbers]:
    """As `added`, for the highest of the `values` and the first of the `hours` that has it. JAX leaves those out."""
    if is_traced(peaks, owner, values):
        return jnp.asarray(peaks).at[owner].max(values), when
    for index, hour, row in zip(owner, hours, values, strict=True):
        higher = (row > peaks[index]) | ((row == peaks[index]) & (hour < when[index]))
        peaks[index, higher], when[index, higher] = row[higher], hour
    return peaks, when


def highest(values: Numbers, count: int, order: Numbers = None) -> tuple[Numbers, Numbers]:
    """The `count` highest along the last axis, falling, and their places.

    Of values that are equal but for rounding, the first in their `order` wins, and by default the first in place.
    """
    if is_traced(values):
        top, places = jax.lax.top_k(values, count)
        return top, places
    keys = values * (1 - 2.0**-50 * (np.arange(values.shape[1]) if order is None else order))
    found = np.argpartition(keys, -count, axis=1)[:, values.shape[1] - count :]
    found = np.take_along_axis(found, np.argsort(-np.take_along_axis(keys, found, 1), axis=1), 1)
    return np.take_along_axis(values, found, 1), found
