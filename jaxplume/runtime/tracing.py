"""All that relies on how JAX traces and compiles, beyond its stable interface.

`tests/runtime/test_tracing.py` tests each reliance alone, so a JAX that breaks one fails there first.
"""

from contextlib import AbstractContextManager
from typing import Any

import jax


def is_traced(*trees: Any) -> bool:
    """Whether any leaf stands for a value under `jit`, `vmap` or `grad`, and so cannot steer Python."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def computing_now() -> AbstractContextManager[Any]:
    """Within this, known values give known results, even under `jit`."""
    return jax.core.eval_context()


def thread_settings() -> tuple[bool, Any]:
    """Whether this thread computes in float64, and its default device or platform, if it has one."""
    return jax.enable_x64.value, jax.default_device.value


QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""Options for code that runs for less time than it compiles. XLA's older emitters take a third less."""
