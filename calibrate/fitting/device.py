"""Where, and how finely, a calibration computes."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxplume.runtime.devices import cpu_device
from jaxplume.runtime.tracing import thread_settings


@contextmanager
def calibrating() -> Iterator[None]:
    """Within this, JAX computes in float64, and on the CPU unless the caller has set a default device.

    The arrays are small and Python waits for each step, so a GPU would gain nothing.
    """
    _, chosen = thread_settings()
    with jax.enable_x64(), jax.default_device(chosen or cpu_device()):
        yield
