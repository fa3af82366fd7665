"""All that relies on how JAX traces and compiles, beyond its stable interface.

`tests/runtime/test_tracing.py` tests each reliance alone, so a JAX that breaks one fails there first.
"""

import math
import pickle
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax._src import config
from jax.experimental import serialize_executable


def is_traced(*trees: Any) -> bool:
    """Whether any leaf stands for a value under `jit`, `vmap` or `grad`, and so cannot steer Python."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_under_jit() -> bool:
    """Whether new arrays are traced, which they are under `jit` even if all inputs are known."""
    return is_traced(jax.device_put(0.0))


def computing_now() -> AbstractContextManager[Any]:
    """Within this, known values give known results, even under `jit`."""
    return jax.core.eval_context()


@jax.custom_batching.custom_vmap
def in_any_member(needed: jax.Array) -> jax.Array:
    """One answer for all members of a `vmap`, which would otherwise compute both branches of a choice."""
    return needed


in_any_member.def_vmap(lambda _, __, needed: (in_any_member(needed.any(axis=0)), False))


def thread_settings() -> tuple[bool, Any]:
    """Whether this thread computes in float64, and its default device or platform, if it has one."""
    return jax.enable_x64.value, jax.default_device.value


def compiled_with_bytes(lowered: Any) -> tuple[Any, bytes]:
    """Compiled code, and the bytes from which `loaded` restores it.

    JAX's own cache gets no copy. The setting for that holds in this thread alone, since others may be compiling.
    """
    with config.persistent_cache_min_compile_time_secs(math.inf):
        compiled = lowered.compile()
    return compiled, pickle.dumps(serialize_executable.serialize(compiled))


def loaded(content: bytes, device: Any) -> Any:
    """The code that `compiled_with_bytes` saved for this `device`."""
    code, arguments, results = pickle.loads(content)
    return serialize_executable.deserialize_and_load(code, arguments, results, device.client, [device])


QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""Options for code that runs for less time than it compiles. XLA's older emitters take a third less."""
