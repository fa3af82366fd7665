"""Members side by side on all devices."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxplume.runtime import devices
from jaxplume.runtime.loops import even_size


def in_batches(compute: Callable[[np.ndarray], Any], rows: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, Any]]:
    """Batches of one size, with as little padding as can be. They are halved for as long as a device has no room."""
    count = len(devices.local_devices())
    # One batch's steps are too small to keep a CPU's cores busy. A GPU gets the next while the host stores one.
    threads = min(_cores(), 16) if count == 1 and devices.accelerator_space() is None else 1
    while len(rows):
        side = even_size(-(-len(rows) // count), most)
        batches = np.split(rows, range(count * side, len(rows), count * side))
        padded = (np.pad(batch, (0, count * side - len(batch)), mode="edge") for batch in batches)
        try:
            for batch, values in zip(batches, devices.in_threads(compute, padded, threads), strict=True):
                rows = rows[len(batch) :]
                yield batch, values[: len(batch)]
        except jax.errors.JaxRuntimeError as error:
            if side == 1 or not devices.is_out_of_memory(error):
                raise
            most = side // 2


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
