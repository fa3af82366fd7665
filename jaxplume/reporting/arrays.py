"""The few operations by which one definition of a reported value serves NumPy's blocks and JAX's traced hours."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxplume.runtime.pytree import AnyArray
from jaxplume.runtime.tracing import is_traced

_ROUNDING = 2.0**-50
"""Values that differ by less than about this share for each place between them count as equal."""


def namespace(*trees: object) -> ModuleType:
    """JAX's if anything is traced, and else NumPy, which has nothing to compile and adds in float64."""
    return jnp if is_traced(*trees) else np


def added(sums: AnyArray, owner: AnyArray, values: AnyArray) -> AnyArray:
    """The `sums`, which are used up, with each of the `values` added to that of its `owner`. An owner of -1 is none."""
    if not is_traced(sums, owner, values):
        for index, value in zip(owner, values, strict=False):
            if index >= 0:
                sums[index] += value
        return sums
    if len(sums) == 1:
        return sums + values.sum(axis=0)
    return jnp.asarray(sums).at[owner].add(values, mode="drop", wrap_negative_indices=False)


def divided(sums: AnyArray, counts: AnyArray) -> AnyArray:
    """Means along the first axis, which are NaN where there is nothing to count."""
    xp = namespace(sums, counts)
    # A divisor of NaN would spoil the derivatives of the other means.
    return xp.where(counts > 0, sums.T / xp.where(counts > 0, counts, 1), np.nan).T


def raised(
    peaks: AnyArray, when: AnyArray, owner: AnyArray, values: AnyArray, hours: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """As `added`, for the highest of the `values` and the first of the `hours` that has it. JAX leaves those out."""
    if is_traced(peaks, owner, values):
        return jnp.asarray(peaks).at[owner].max(values), when
    for index, hour, value in zip(owner, hours, values, strict=True):
        higher = (value > peaks[index]) | ((value == peaks[index]) & (hour < when[index]))
        peaks[index, higher] = value[higher]
        when[index, higher] = hour
    return peaks, when


def highest(values: AnyArray, labels: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """Up to `count` of the highest `values` along the second axis, falling, and their `labels`.

    Of values that are equal but for rounding, the one with the lowest label wins.
    """
    xp = namespace(values, labels)
    count = min(count, values.shape[1])
    labels = xp.broadcast_to(labels, values.shape)
    if xp is jnp:
        top, places = jax.lax.top_k(values, count)
        return top, xp.take_along_axis(labels, places, 1)
    keys = values * (1 - _ROUNDING * labels)
    found = np.argpartition(keys, -count, axis=1)[:, -count:]
    found = np.take_along_axis(found, np.argsort(-np.take_along_axis(keys, found, 1), axis=1), 1)
    return np.take_along_axis(values, found, 1), np.take_along_axis(labels, found, 1)
