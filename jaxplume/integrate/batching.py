"""Blocks and padding, which bound the memory and the number of shapes that need compiling."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Hours = TypeVar("Hours")


def padded_size(count: int) -> int:
    """The next size that has at most four significant binary digits, so at most an eighth more."""
    step = 1 << max(count.bit_length() - 4, 0)
    return -(-count // step) * step


def map_hours(function: Callable[[Hours], Array], hours: Hours, at_once: int) -> Array:
    """`function(hours)`, in equal blocks of at most `at_once` along the first axis of leaves and result.

    A gradient computes each block again instead of storing it.
    """
    count = len(jax.tree.leaves(hours)[0])
    if count <= at_once:
        return function(hours)
    blocks = -(-count // at_once)
    size = -(-count // blocks)
    stacked = jax.tree.map(
        lambda leaf: jnp.pad(leaf, (0, blocks * size - count), mode="edge").reshape(blocks, size), hours
    )
    result = jax.lax.map(jax.checkpoint(function), stacked)
    return result.reshape(blocks * size, *result.shape[2:])[:count]
