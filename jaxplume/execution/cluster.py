"""Work on Dask distributed. Workers compute and the client writes, so they need no folder in common."""

import ctypes
import os
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxplume._version import __version__
from jaxplume.execution.platforms import limit_devices, on_platform, within_memory
from jaxplume.execution.workload import BLOCK_SECONDS, ReceptorBlock, Workload
from jaxplume.io.errors import InputError, from_extra, quoted
from jaxplume.runtime.cache import enable_compilation_cache
from jaxplume.runtime.devices import CPU_SPACE, is_double, work_rate
from jaxplume.runtime.tracing import forget_devices

_TASKS_EACH = 6
"""Each worker should get this many tasks, to share the work out evenly. More would build more scenes twice."""

_VALUES_IN_TASK = 2**24
_PATIENCE = 30.0
"""For so long [s], all workers may be paused for lack of memory. A scheduler has half as long to answer."""

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_AGAIN = "Finished work is kept, and the same command or call resumes it."
_OWN_PLATFORMS = jax.config.values["jax_platforms"]
"""Those that the worker was started with, before any job chose the CPU."""

_building = threading.Lock()
_latest: dict[tuple[str, ReceptorBlock], tuple[Workload, Any]] = {}


class Cluster(NamedTuple):
    """A scheduler's `address`, and the platform that its workers are to use, or None for their default."""

    address: str
    platform: str | None = None


def on_cluster(
    cluster: Cluster,
    work: Workload,
    parts: Iterator[tuple[ReceptorBlock, np.ndarray]],
    say: Callable[[str], None],
) -> Generator[tuple[ReceptorBlock, np.ndarray, np.ndarray], None, None]:
    """The blocks of all `parts`, in order. The scheduler gives a lost worker's tasks to another."""
    distributed = from_extra("distributed", "cluster", "A scheduler")
    try:
        client = distributed.Client(cluster.address, timeout=_PATIENCE / 2, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No scheduler answers at {quoted(cluster.address)} ({error}). Start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from None
    name = uuid.uuid4().hex
    with client:
        try:
            yield from _results(client, cluster, work, parts, name, say)
        except InputError:
            raise
        except ImportError as error:
            raise InputError(f"A worker lacks a package ({error}). Install the same ones as here.") from None
        except distributed.KilledWorker:
            raise InputError(f"Several workers died on one block. Give each 4 GB of memory. {_AGAIN}") from None
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise InputError(
                f"The scheduler is gone from {quoted(cluster.address)}. Start it again. {_AGAIN}"
            ) from None
        finally:
            with suppress(Exception):
                if client.status == "running":
                    client.run(_forget, name, callback_timeout=_PATIENCE / 6)


def _awaited(client: Any, task: Any, say: Callable[[str], None]) -> Any:
    """The `task`, once it is done. Dask would wait for ever for workers that are paused."""
    since, alone, done = time.monotonic(), False, threading.Event()
    task.add_done_callback(lambda _: done.set())
    while not (done.wait(min(3.0, _PATIENCE)) or task.done()):
        if client.status != "running":
            raise ConnectionError
        about = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=_PATIENCE / 2)
        states = [worker["status"] for worker in about["workers"].values()]
        if not states and not alone:
            say("Waiting for a worker. Start one with `dask worker`.")
        if (alone := not states) or set(states) != {"paused"}:
            since = time.monotonic()
        elif time.monotonic() - since > _PATIENCE:
            raise InputError(f"All workers have paused for lack of memory. Give each a limit of 4 GB. {_AGAIN}")
    return task


def _forget(name: str) -> None:
    """Frees a worker's scene when its job has ended."""
    for key in [key for key in _latest if key[0] == name]:
        _latest.pop(key, None)


def _results(
    client: Any,
    cluster: Cluster,
    work: Workload,
    parts: Iterator[tuple[ReceptorBlock, np.ndarray]],
    name: str,
    say: Callable[[str], None],
) -> Iterator[tuple[ReceptorBlock, np.ndarray, np.ndarray]]:
    waiting = deque[tuple[ReceptorBlock, Any]]()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        packed = client.submit(bytes, pickle.dumps(work), key=f"inputs-{name}")  # Scattered data dies with its worker.
    _awaited(client, packed, say)
    settings, submitted = (name, __version__, is_double(), cluster.platform), 0

    def collected(most: int) -> Iterator[tuple[ReceptorBlock, np.ndarray, np.ndarray]]:
        while len(waiting) > most:
            part, task = waiting.popleft()
            yield from ((part, rows, values) for rows, values in _awaited(client, task, say).result())

    for part, rows in parts:
        workers, count = max(sum(client.nthreads().values()), 1), part.stop - part.start
        even = len(work.order) * len(work.job.receptors) // (count * _TASKS_EACH * workers)
        brief = int(work_rate(cluster.platform or "cpu") * BLOCK_SECONDS / max(work.row_work(count), 1e-9))
        size = max(min(even, brief, _VALUES_IN_TASK // (count * work.row_values)) // work.step, 1) * work.step
        for first in range(0, len(rows), size):
            submitted += 1
            arguments = (packed, part, rows[first : first + size], *settings)
            waiting.append(
                (part, client.submit(_task, *arguments, key=f"block-{name}-{submitted}", priority=-submitted))
            )
            yield from collected(2 * workers)
    yield from collected(0)


def _task(
    packed: bytes, part: Any, rows: np.ndarray, name: str, version: str, double: bool, platform: str | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    if version != __version__:
        raise InputError(f"A worker has jaxplume {__version__}, and the client {version}. Install the same on both.")
    with _building:
        enable_compilation_cache()
        _ready_devices(platform)
    _keep_freed_memory()
    with jax.enable_x64(double), on_platform(platform), within_memory():
        with _building:
            if (name, part := ReceptorBlock(*part)) not in _latest:
                _latest.clear()
                work = pickle.loads(packed)
                _latest[name, part] = work, work.prepared(part)
            work, prepared = _latest[name, part]
        return [(own, np.asarray(values)) for own, values in work.values(prepared, rows)]


def _ready_devices(platform: str | None) -> None:
    """Limits a worker's devices as the commands do. If a job for the CPU left out a GPU, a later job can start it."""
    limited_before = jax.config.values["jax_platforms"] != _OWN_PLATFORMS
    if platform != "cpu" and limited_before and jax.default_backend() == "cpu":
        jax.config.update("jax_platforms", _OWN_PLATFORMS)
        _latest.clear()
        forget_devices()
    limit_devices(platform)


def _keep_freed_memory() -> None:
    """Dask's nanny tells glibc to give freed memory back at once, so that every step would map its work space afresh.

    These are the highest thresholds to which glibc would have gone by itself.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and sys.platform == "linux":
        with suppress(OSError, AttributeError):
            for parameter, size in ((_TRIM_THRESHOLD, 2 * CPU_SPACE), (_MMAP_THRESHOLD, CPU_SPACE)):
                ctypes.CDLL(None).mallopt(parameter, size)
