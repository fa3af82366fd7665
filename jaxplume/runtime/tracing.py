"""All that relies on how JAX traces and compiles, beyond its stable interface.

`tests/runtime/test_tracing.py` tests each reliance alone, so a JAX that breaks one fails there first.
"""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any

import jax

# Whatever computes imports this module, so it warns once in each process.
if jax.lib.__version__ in ("0.10.2", "0.11.0"):
    warnings.warn(
        f"jaxlib {jax.lib.__version__} can compile wrong numbers, above all under vmap and jacrev. Install another: "
        "pip install 'jax!=0.10.2,!=0.11.0' 'jaxlib!=0.10.2,!=0.11.0'",
        stacklevel=1,
    )


def is_traced(*trees: Any) -> bool:
    """Whether any leaf stands for a value under `jit`, `vmap` or `grad`, and so cannot steer Python."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def computing_now() -> AbstractContextManager[Any]:
    """Within this, known values give known results, even under `jit`."""
    return jax.core.eval_context()


def thread_settings() -> tuple[bool, Any]:
    """Whether this thread computes in float64, and its default device or platform, if it has one."""
    return jax.enable_x64.value, jax.default_device.value


def forget_devices() -> None:
    """JAX starts its devices afresh when it next computes."""
    from jax.extend.backend import clear_backends  # It is slow to import, and seldom needed.

    clear_backends()


QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""Options for code that runs for less time than it compiles. XLA's older emitters take a third less."""


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` with `QUICK_TO_COMPILE`. Only a whole program may have such options, so a traced call goes without."""
    whole = jax.jit(function, compiler_options=QUICK_TO_COMPILE, **options)
    inner = jax.jit(function, **options)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return (inner if is_traced(arguments) else whole)(*arguments)

    return call
