"""Compiled steps that a later process can load without tracing them again.

JAX's own cache spares the compiler, but finds an entry only by tracing, which takes longer than a small job.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Protocol

import jax

from jaxplume.physics.pytree import is_traced


class Shelf(Protocol):
    """Keeps compiled code."""

    def compiled(self, function: Callable[..., Any], name: str, arguments: Any, donated: bool) -> Any:
        """`function` for flat arguments of these shapes, or None if it is not to be kept."""


shelf: Shelf | None = None
"""Set by `enable_compilation_cache`."""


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
        # Under `jit`, a new array is traced even if all inputs are known.
        return (staged if is_traced(arguments, jax.device_put(0.0)) else function)(*arguments)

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
        if shelf is None or is_staging() or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(*arguments)
        types, settings = tuple(map(jax.typeof, leaves)), (jax.enable_x64.value, jax.default_device.value)
        if (key := (shelf, tree, types, fixed, settings)) not in known:
            with compiling:
                if key not in known:
                    name = f"{function.__module__}.{function.__name__} {key[1:]}"
                    known[key] = shelf.compiled(
                        lambda *flat: function(*jax.tree.unflatten(tree, flat), *fixed), name, given, donated
                    )
        return jitted(*arguments) if known[key] is None else known[key](*leaves)

    return call
