"""Blocks and padding, which bound the memory and the number of shapes that need compiling."""

from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.pytree import Numbers

Hours = TypeVar("Hours")

HOURS_AT_ONCE = 512
"""Enough to keep the matrix products efficient."""


def even_size(count: int, most: int) -> int:
    """The size of equal blocks of at most `most`, as few as hold `count`."""
    blocks = -(-count // most)
    return -(-count // blocks)


def hours_in_block(count: int) -> int:
    """`even_size` for hours, rounded up to fill a processor's vectors. That also leaves few sizes to compile."""
    size = even_size(count, HOURS_AT_ONCE)
    return size if size < 16 else -(-size // 16) * 16


def mixed(values: Numbers, mix: Array | None) -> Array:
    """`values`, whose last axis is the hours, or their weighted sums if there is a `mix`."""
    return values if mix is None else jnp.matmul(values, mix, precision="highest")


def map_hours(function: Callable[[Hours], Array], hours: Hours, known: bool) -> Array:
    """`function(hours)`, in equal blocks along the first axis of leaves and result.

    `known` says that nothing is traced. Otherwise a gradient computes each block again instead of storing it.
    """
    count = len(jax.tree.leaves(hours)[0])
    if count <= HOURS_AT_ONCE:
        return function(hours)
    blocks, size = -(-count // HOURS_AT_ONCE), hours_in_block(count)
    stacked = jax.tree.map(
        lambda leaf: jnp.pad(leaf, (0, blocks * size - count), mode="edge").reshape(blocks, size), hours
    )
    if known:
        stacked = jax.device_get(stacked)
        result = jnp.stack([function(jax.device_put(jax.tree.map(itemgetter(i), stacked))) for i in range(blocks)])
    else:
        result = jax.lax.map(jax.checkpoint(function), stacked)
    return result.reshape(blocks * size, *result.shape[2:])[:count]
