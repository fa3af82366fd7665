"""The devices that work goes to, and JAX's settings in other threads."""

import math
import os
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxplume.runtime.tracing import thread_settings

CPU_SPACE = 2**25
"""On a CPU, work space beyond this [bytes] is mapped afresh in every call, which takes as long as the work."""

_CPU_RATE = 1e9
_ACCELERATOR_RATE = 5e10
"""Units of work in a second, on two CPU cores and at a low guess on a GPU. `integrate/part.py` defines the unit."""

_AXIS = "work"
_USUAL_MEMORY = 2**33


def local_devices() -> tuple[Any, ...]:
    """All of this machine's devices on the platform of JAX's default one."""
    default = thread_settings()[1]
    return tuple(jax.local_devices(backend=getattr(default, "platform", default)))


def default_device() -> Any:
    """Where JAX puts a new array."""
    chosen = thread_settings()[1]
    return chosen if hasattr(chosen, "platform") else local_devices()[0]


def cpu_device() -> Any:
    """The default device for small work in many steps. It stays as it is where `JAX_PLATFORMS` names no CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return thread_settings()[1]


def accelerator_space() -> int | None:
    """The bytes that one step may work in on each GPU or TPU, which are an eighth of its memory. None on a CPU."""
    devices = local_devices()
    if devices[0].platform == "cpu":
        return None
    return min((device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY) for device in devices) // 8


def device_memory() -> float:
    """Of one GPU or TPU, or else of this machine [bytes]. It is infinite where the system does not say."""
    if space := accelerator_space():
        return 8 * space
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf


def work_rate(platform: str | None = None) -> float:
    """The units of work that one device does in a second. By default it is a device of this machine."""
    return _CPU_RATE if (platform or local_devices()[0].platform) == "cpu" else _ACCELERATOR_RATE


def is_out_of_memory(error: BaseException) -> bool:
    """Whether this is how a device says so."""
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)


def on_all_devices(tree: Any) -> Any:
    """`tree` with a copy on each device, so that no later call has to move it."""
    devices = local_devices()
    return jax.device_put(tree, NamedSharding(_mesh(devices), PartitionSpec()) if len(devices) > 1 else None)


def sharded(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """`function(shared, split)`, compiled. The devices share out the first axis of `split` and of the result."""
    return _sharded(function, local_devices())


@cache
def _sharded(function: Callable[[Any, Any], Any], devices: tuple[Any, ...]) -> Callable[[Any, Any], Any]:
    if len(devices) > 1:
        whole = PartitionSpec()
        parts = PartitionSpec(_AXIS)
        function = jax.shard_map(
            function, mesh=_mesh(devices), in_specs=(whole, parts), out_specs=parts, check_vma=False
        )
    return jax.jit(function)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def is_double() -> bool:
    """Whether JAX computes in float64."""
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def with_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for another thread, which this thread's precision and default device would not reach."""
    double, device = thread_settings()

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(double), jax.default_device(device):
            return function(*arguments)

    return call


def on_each_device(function: Callable[[Any], Any], items: Collection[Any]) -> list[Any]:
    """`map(function, items)` side by side, with one item for each of the first devices."""

    def call(item: Any, device: Any) -> Any:
        with jax.default_device(device):
            return function(item)

    if len(items) == 1:
        return [function(*items)]
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(with_settings(call), items, local_devices()))


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], width: int) -> Iterator[Any]:
    """`map(function, items)`, with `width` at work while the caller takes a result."""
    function = with_settings(function)
    waiting = deque[Future[Any]]()
    pool = ThreadPoolExecutor(width)
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > width:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # An interrupt need not wait for a long block.
