"""A GPU's sizes on CPU devices, and counts of what an ensemble asks of them."""

import time
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np

from jaxplume.execution.computation import Computation
from jaxplume.integrate import batches
from jaxplume.integrate.table import table
from jaxplume.members.batches import some_fields
from jaxplume.runtime import devices

CARD = 18 * 10**9
"""What JAX may take of 24 GB."""


@contextmanager
def as_on_gpus(count=None):
    """Work is cut as for the first `count` devices, if they were cards."""
    chosen = devices.local_devices()[:count]
    with (
        mock.patch.multiple(devices, accelerator_space=lambda: CARD // 8, local_devices=lambda: chosen),
        mock.patch.object(batches, "accelerator_space", return_value=CARD // 8),
        mock.patch.object(table, "accelerator_space", return_value=CARD // 8),
    ):
        yield


@contextmanager
def counting():
    """Of the members' batches: `launches`, the members `computed`, `copies` to the host and their `bytes`.

    `busy` has the start and end of each launch. A copy that is not asked for by name is an error on an accelerator.
    """
    counts = SimpleNamespace(launches=0, batches=0, computed=0, copies=0, bytes=0, busy=[])
    sharded, get, values = devices.sharded, jax.device_get, Computation.values

    def counted(function):
        def launch(shared, split):
            result = sharded(function)(shared, split)
            started = time.perf_counter()
            jax.block_until_ready(result)
            counts.busy.append((started, time.perf_counter()))
            counts.launches += 1
            counts.batches += function is not some_fields
            counts.computed += len(result[0]) * (function is some_fields)
            return result

        return launch

    def fetched(tree):
        counts.copies += 1
        counts.bytes += sum(np.size(leaf) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
        return get(tree)

    def guarded(*arguments):
        with mock.patch.object(jax, "device_get", fetched), jax.transfer_guard_device_to_host("disallow"):
            yield from values(*arguments)

    with mock.patch.object(devices, "sharded", counted), mock.patch.object(Computation, "values", guarded):
        yield counts


def plumes_from(fields):
    """In a run, `fields(job, hours)` stands in for the plumes, so nothing is compiled."""

    def begin(self, work, block):
        self.job = work.job

    def values(self, hours):
        yield hours, fields(self.job, hours)[None]

    return mock.patch.multiple(Computation, __init__=begin, values=values)
