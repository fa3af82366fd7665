"""Work on Dask distributed. Workers compute and the client writes, so they need no folder in common."""

import ctypes
import itertools
import os
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxplume._version import __version__
from jaxplume.execution.computation import Computation, Piece
from jaxplume.execution.platforms import limit_devices, on_platform, within_memory
from jaxplume.execution.workload import BLOCK_SECONDS, Block, Workload
from jaxplume.io.errors import InputError, from_extra, quoted
from jaxplume.runtime.cache import enable_compilation_cache
from jaxplume.runtime.devices import CPU_SPACE, is_double, work_rate
from jaxplume.runtime.tracing import forget_devices

if TYPE_CHECKING:
    from distributed import Client, Future

Remaining: TypeAlias = list[tuple[Block, np.ndarray]]
"""The blocks that a storage still lacks, each with the steps that it lacks."""

Pieces: TypeAlias = Generator[tuple[Block, np.ndarray, np.ndarray], None, None]

_TASKS_EACH = 6
"""Each worker should get this many tasks, to share the work out evenly. More would build more scenes twice."""

_VALUES_IN_TASK = 2**24
"""A task gives at most so many numbers, which bounds the memory of the client."""

_PATIENCE = 30.0
"""For so long [s], all workers may be paused for lack of memory. A scheduler has half as long to answer."""

_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
"""The numbers of these two parameters in glibc's `mallopt`."""

_AGAIN = "Finished work is kept, and the same command or call resumes it."
_OWN_PLATFORMS = jax.config.values["jax_platforms"]
"""Those that the worker was started with, before any job chose the CPU."""

_building = threading.Lock()
_latest: dict[tuple[str, Block], Computation] = {}


class Cluster(NamedTuple):
    """A scheduler's `address`, and the platform that its workers are to use, or None for their default."""

    address: str
    platform: str | None = None


def on_cluster(cluster: Cluster, work: Workload, remaining: Remaining, say: Callable[[str], None]) -> Pieces:
    """The pieces of all `remaining` work, in order. The scheduler gives a lost worker's tasks to another."""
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
            yield from _results(client, cluster, work, remaining, name, say)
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


def _awaited(client: "Client", task: "Future", say: Callable[[str], None]) -> "Future":
    """The `task`, once it is done. Dask would wait for ever for workers that are paused."""
    since = time.monotonic()
    alone = False
    done = threading.Event()
    task.add_done_callback(lambda _: done.set())
    while not (done.wait(min(3.0, _PATIENCE)) or task.done()):
        if client.status != "running":
            raise ConnectionError
        about = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=_PATIENCE / 2)
        states = [worker["status"] for worker in about["workers"].values()]
        if not states and not alone:
            say("Waiting for a worker. Start one with `dask worker`.")
        alone = not states
        if set(states) != {"paused"}:
            since = time.monotonic()
        elif time.monotonic() - since > _PATIENCE:
            raise InputError(f"All workers have paused for lack of memory. Give each a limit of 4 GB. {_AGAIN}")
    return task


def _forget(name: str) -> None:
    """Frees a worker's scene when its job has ended."""
    for key in [key for key in _latest if key[0] == name]:
        _latest.pop(key, None)


def _results(
    client: "Client", cluster: Cluster, work: Workload, remaining: Remaining, name: str, say: Callable[[str], None]
) -> Pieces:
    """Each worker has two tasks waiting, so that it need not wait for the client."""
    waiting: deque[tuple[Block, Future]] = deque()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        packed = client.submit(bytes, pickle.dumps(work), key=f"inputs-{name}")  # Scattered data dies with its worker.
    _awaited(client, packed, say)
    settings = name, __version__, is_double(), cluster.platform
    numbers = itertools.count(1)

    def collected(most: int) -> Pieces:
        while len(waiting) > most:
            block, task = waiting.popleft()
            for steps, values in _awaited(client, task, say).result():
                yield block, steps, values

    for block, steps in remaining:
        workers = max(sum(client.nthreads().values()), 1)
        size = _task_size(work, block, workers, work_rate(cluster.platform or "cpu"))
        for some in np.split(steps, range(size, len(steps), size)):
            number = next(numbers)
            task = client.submit(_task, packed, block, some, *settings, key=f"block-{name}-{number}", priority=-number)
            waiting.append((block, task))
            yield from collected(2 * workers)
    yield from collected(0)


def _task_size(work: Workload, block: Block, workers: int, rate: float) -> int:
    """So many steps are shared evenly among the `workers`, end in good time, and give few enough values."""
    even = len(work.order) * len(work.job.receptors) // (block.size * _TASKS_EACH * workers)
    spans = rate * BLOCK_SECONDS / max(work.span_work(block.size), 1e-9)
    brief = int(spans * work.together if work.is_run else spans)
    small = _VALUES_IN_TASK // (block.size * work.step_values)
    return max(min(even, brief, small) // work.together, 1) * work.together


def _task(
    packed: bytes, block: Block, steps: np.ndarray, name: str, version: str, double: bool, platform: str | None
) -> list[Piece]:
    if version != __version__:
        raise InputError(f"A worker has jaxplume {__version__}, and the client {version}. Install the same on both.")
    with _building:
        enable_compilation_cache()
        _ready_devices(platform)
    _keep_freed_memory()
    block = Block(*block)
    with jax.enable_x64(double), on_platform(platform), within_memory():
        with _building:
            if (name, block) not in _latest:
                _latest.clear()
                _latest[name, block] = Computation(pickle.loads(packed), block)
            computation = _latest[name, block]
        return list(computation.values(steps))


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
