"""Compiled steps that a later process can load without tracing them again.

JAX's own cache spares the compiler, but finds an entry only by tracing, which takes longer than a small job.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax

from jaxplume.runtime import cache
from jaxplume.runtime.devices import default_device
from jaxplume.runtime.tracing import is_traced, is_under_jit, thread_settings

_staging = ContextVar("staging", default=False)


def is_staging() -> bool:
    """Whether a `driven` function is being traced."""
    return _staging.get()


def driven(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that holds loops. It runs as it is on known values, and under `jit` if anything is traced."""

    @jax.jit
    @functools.wraps(function)
    def staged(*arguments: Any) -> Any:
        before = _staging.set(True)
        try:
            return function(*arguments)
        finally:
            _staging.reset(before)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (staged if is_traced(arguments) or is_under_jit() else function)(*arguments)

    return call


def step(function: Callable[..., Any], static: str | None = None, donated: bool = False) -> Callable[..., Any]:
    """`jax.jit(function)`, whose last parameters may be `static` and whose first array may be `donated`.

    All arguments are positional. The function may depend on nothing but them and this package's source.
    """
    jitted = jax.jit(function, static_argnames=static and static.split(), donate_argnums=0 if donated else None)
    count = len(inspect.signature(function).parameters) - len((static or "").split())
    known, compiling = dict[Any, Any](), threading.RLock()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        given, fixed = arguments[:count], arguments[count:]
        leaves, tree = jax.tree.flatten(given)
        if (kept := cache.active) is None or is_staging() or is_traced(leaves) or _elsewhere(leaves):
            return jitted(*arguments)
        if (key := (kept, tree, tuple(map(jax.typeof, leaves)), fixed, thread_settings())) not in known:
            with compiling:
                if key not in known:
                    name = f"{function.__module__}.{function.__name__} {key[1:]}"
                    known[key] = kept.compiled(
                        lambda *flat: function(*jax.tree.unflatten(tree, flat), *fixed), name, given, donated
                    )
        return jitted(*arguments) if known[key] is None else known[key](*leaves)

    return call


def _elsewhere(leaves: list[Any]) -> bool:
    """Whether any array is bound to other devices than the default one, for which the stored code is."""
    bound = [leaf for leaf in leaves if getattr(leaf, "committed", False)]
    return any(leaf.devices() != {default_device()} for leaf in bound)
