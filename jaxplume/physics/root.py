"""The root of a rising function, elementwise, with a proof that it was found."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MOST_STEPS = 100
"""A search that has not ended after so many steps gives NaN."""

_ROUNDING = 100
"""Where the residual is very steep, rounding may leave it so many times the tolerance, however narrow the bracket."""


class _Search(NamedTuple):
    """`stride` is the length of the last step, and is 0 where the search has ended."""

    x: Array
    low: Array
    high: Array
    stride: Array


def rising_root(residual: Callable[[Array], Array], guess: Array) -> Array:
    """The x at which a `residual` with a slope of 1 or more is zero, differentiated by the implicit function theorem.

    With such a slope the root lies between x and x - residual(x), so a small residual proves that x is near it: within
    5e-5 in float32 and 1e-10 in float64. So does a narrow bracket, unless the residual jumps there. One more Newton
    step follows. Where no such x is found, the result is NaN.
    """
    return jax.lax.custom_root(residual, guess, _search, lambda linear, change: change / linear(jnp.ones_like(change)))


def bisected(is_short: Callable[[Array], Array], end: float, halvings: int, like: Array) -> Array:
    """About the last place from 0 to the `end` at which something `is_short`, for each element of an array `like` this.

    It is below the true place by at most `end` over 2 to the power of the `halvings`.
    """

    def halve(step: Array, low: Array) -> Array:
        middle = low + jnp.ldexp(jnp.asarray(end / 2, low.dtype), -step)
        return jnp.where(is_short(middle), middle, low)

    return jax.lax.fori_loop(0, halvings, halve, jnp.zeros_like(like))


def _search(residual: Callable[[Array], Array], guess: Array) -> Array:
    """Newton steps. One that leaves the bracket, or is more than half as long as the last, gives way to a bisection."""
    tolerance = 1e-10 if guess.dtype == jnp.float64 else 5e-5

    def step(carry: tuple[int, _Search]) -> tuple[int, _Search]:
        count, (x, low, high, stride) = carry
        value, slope = jax.jvp(residual, (x,), (jnp.ones_like(x),))
        low = jnp.maximum(low, jnp.minimum(x, x - value))
        high = jnp.minimum(high, jnp.maximum(x, x - value))
        newton = x - value / jnp.fmax(slope, 1.0)
        allowed = jnp.where(jnp.abs(high - low) < tolerance / 10, _ROUNDING * tolerance, tolerance)
        ending = ~(jnp.abs(value) > allowed)
        trusted = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) <= stride / 2)
        # An ended search stands still, so that no value depends on its neighbours.
        moved = jnp.where(stride == 0, x, jnp.where(trusted | ending, newton, (low + high) / 2))
        stride = jnp.where((stride == 0) | ending, 0.0, jnp.maximum(jnp.abs(moved - x), tolerance))
        return count + 1, _Search(moved, low, high, stride)

    def goes_on(carry: tuple[int, _Search]) -> Array:
        return (carry[0] < _MOST_STEPS) & jnp.any(carry[1].stride != 0)

    endless = jnp.full_like(guess, jnp.inf)
    found = jax.lax.while_loop(goes_on, step, (0, _Search(guess, -endless, endless, endless)))[1]
    return jnp.where(found.stride == 0, found.x, jnp.nan)
