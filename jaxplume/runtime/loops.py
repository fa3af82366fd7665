"""Loops with one body and two drivers, and the blocks that they run over.

With known values Python drives a body, whose compiled steps then serve any scene. With traced values `scan` drives the
same body, and a gradient computes each turn again instead of storing it.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.runtime.devices import in_threads
from jaxplume.runtime.pytree import Numbers
from jaxplume.runtime.steps import is_staging, step
from jaxplume.runtime.tracing import in_any_member, is_traced

Carry = TypeVar("Carry")

HOURS_AT_ONCE = 512
"""Enough to keep the matrix products efficient."""

_FEW = 64


def even_size(count: int, most: int) -> int:
    """The size of equal blocks of at most `most`, as few as hold `count`."""
    blocks = -(-count // most)
    return -(-count // blocks)


def hours_in_block(count: int) -> int:
    """`even_size` for hours, rounded up to fill a processor's vectors. That also leaves few sizes to compile."""
    size = even_size(count, HOURS_AT_ONCE)
    return size if size < 16 else -(-size // 16) * 16


def row_of(items: Any, index: Numbers) -> Any:
    """One entry along the first axis of every leaf."""
    return jax.tree.map(itemgetter(index), items)


def at_hand(items: Any) -> Any:
    """`items` where the driver can index them at no cost: on the host, if Python drives."""
    return jax.tree.map(jnp.asarray, items) if is_staging() else jax.device_get(items)


def fold(body: Callable[[Carry, Any], Carry], carry: Carry, items: Any) -> Carry:
    """`carry = body(carry, item)` for each of the `items`, which lie along the first axis of every leaf."""
    if is_staging() and _count(items) > 1:
        return jax.lax.scan(jax.checkpoint(lambda carry, item: (body(carry, item), None)), carry, items)[0]
    items = at_hand(items)
    for index in range(_count(items)):
        carry = body(carry, row_of(items, index))
        if index % _FEW == _FEW - 1:
            jax.block_until_ready(carry)  # Keeps the queue of work, and its memory, short.
    return carry


def joined(function: Callable[[Any], Array], items: Any, axis: int) -> Array:
    """The results of `function` for all `items`, one after another along an `axis`."""
    if (count := _count(items)) == 1:
        return function(row_of(at_hand(items), 0))
    if is_staging():
        parts = jnp.moveaxis(jax.lax.map(jax.checkpoint(function), items), 0, axis)
        return parts.reshape(*parts.shape[:axis], -1, *parts.shape[axis + 2 :])
    # One item's small steps leave cores idle.
    for index, part in enumerate(in_threads(function, map(partial(row_of, at_hand(items)), range(count)), 2)):
        if index == 0:
            whole = zeros((*part.shape[:axis], count * part.shape[axis], *part.shape[axis + 1 :]))
        whole = _with_part(whole, part, index * part.shape[axis], axis)
    return whole


def when(needed: Numbers, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`body(carry)` if it is `needed`, and else the `carry`. Where it is not needed, `body` must change nothing."""
    return pick((in_any_member(needed) if is_traced(needed) else needed) * 1, [lambda carry: carry, body], carry)


def pick(index: Numbers, bodies: Sequence[Callable[..., Carry]], *arguments: Any) -> Carry:
    """The result of one of the `bodies`."""
    return jax.lax.switch(index, bodies, *arguments) if is_traced(index) else bodies[int(index)](*arguments)


def remembered(function: Callable[[Any], Any], items: Any) -> Callable[[Numbers], Any]:
    """From an index to `function(item)`. Each is computed once, unless they are too many to keep."""
    if is_staging() and 1 < _count(items) <= _FEW:
        return partial(row_of, jax.lax.map(function, items))
    items = at_hand(items)
    if not is_staging():
        return lru_cache(_FEW)(lambda index: function(row_of(items, index)))
    if _count(items) == 1:
        only = function(row_of(items, 0))
        return lambda _: only
    return lambda index: function(row_of(items, index))


@partial(step, static="shape")
def zeros(shape: tuple[int, ...]) -> Array:
    """`jnp.zeros`, as a step that the cache keeps."""
    return jnp.zeros(shape)


@partial(step, static="axis", donated=True)
def _with_part(whole: Array, part: Array, first: int, axis: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(whole, part, first, axis)


def _count(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])
