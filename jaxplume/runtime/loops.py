"""Loops whose gradient computes each turn again instead of storing it, and the blocks that they run over."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.runtime.pytree import AnyArray

Carry = TypeVar("Carry")

_AxisIndex: TypeAlias = int | slice | AnyArray | None
Index: TypeAlias = _AxisIndex | tuple[_AxisIndex, ...]
"""What may stand in an array's square brackets."""

_FEW_TERMS = 16


def even_size(count: int, most: int) -> int:
    """The size of equal blocks of at most `most`, as few as hold `count`."""
    blocks = -(-count // most)
    return -(-count // blocks)


def usual_size(count: int) -> int:
    """`count`, rounded up by at most an eighth. Arrays that are padded to this share their compiled programs."""
    unit = 2 ** max(int(count).bit_length() - 4, 0)
    return -(-count // unit) * unit


def ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of so many entries: the run to which each belongs, and its place within it."""
    owner = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return owner, np.arange(len(owner), dtype=np.int32) - (np.cumsum(counts) - counts).astype(np.int32)[owner]


def divided(start: np.ndarray, span: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Intervals in so many equal parts: the interval, start and span of each part."""
    owner, place = ranges(counts.astype(np.int32))
    span = span[owner] / counts[owner]
    return owner, start[owner] + place.astype(span.dtype) * span, span


def row_of(items: Any, index: Index) -> Any:
    """One entry along the first axis of every leaf."""
    return jax.tree.map(itemgetter(index), items)


def in_blocks(items: Any, size: int, mode: str = "edge") -> Any:
    """The first axis of every leaf becomes (block, place). The last block is padded in this `mode` of `jnp.pad`."""

    def cut(leaf: Array) -> Array:
        padding = [(0, -len(leaf) % size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode).reshape(-1, size, *leaf.shape[1:])

    return jax.tree.map(cut, items)


def fold(body: Callable[[Carry, Any], Carry], carry: Carry, items: Any) -> Carry:
    """`carry = body(carry, item)` for each of the `items`, which lie along the first axis of every leaf."""
    return jax.lax.scan(jax.checkpoint(lambda carry, item: (body(carry, item), None)), carry, items)[0]


def summed(terms: Array) -> Array:
    """The sum of costly `terms` along their first axis. XLA would fuse a few into a plain sum, unvectorised."""
    return terms.sum(axis=0) if len(terms) > _FEW_TERMS else fold(jnp.add, jnp.zeros_like(terms[0]), terms)


def joined(function: Callable[[Any], Any], items: Any) -> Any:
    """The results of `function` for all `items`, one after another along their first axis."""
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), jax.lax.map(jax.checkpoint(function), items))


def when(needed: Array, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`body(carry)` if it is `needed`, and else the `carry`."""
    return jax.lax.cond(needed, body, lambda same: same, carry)
