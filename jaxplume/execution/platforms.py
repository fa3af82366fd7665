"""The choice between CPU and GPU, and what to say when a device fails."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax

from jaxplume.io.errors import InputError, spelled
from jaxplume.runtime.devices import is_out_of_memory
from jaxplume.runtime.extras import how_to_install


def limit_devices(platform: str | None) -> None:
    """JAX would start every GPU, and take three quarters of each one's memory.

    After this, it takes memory as it needs it, and starts no GPU for the `platform` "cpu". JAX starts its devices when
    it first computes, so this may follow its import. It does not change devices that have started.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")


def on_platform(platform: str | None) -> AbstractContextManager[object]:
    """Within this, work goes to all devices of the `platform`. None leaves the choice to JAX, which prefers a GPU."""
    try:
        jax.local_devices()
    except RuntimeError as error:
        cure = "Another program may have filled the card. End that, or choose the device cpu."
        raise InputError(f"JAX cannot start its devices ({error}). {cure}") from None
    if platform is None:
        return nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend=platform)[0])
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {platform.upper()} that it can use ({error}). An NVIDIA GPU needs Linux, its driver "
            f"and the extra cuda. Without those, choose the device cpu. {how_to_install('cuda')}"
        ) from None


@contextmanager
def within_memory() -> Iterator[None]:
    """Turns a device that is full into a message."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            f"The device has run out of memory ({str(error).splitlines()[0][:200]}). End other programs that use it, "
            f"give fewer receptors, or compute with {spelled('--device cpu', 'JAX_PLATFORMS=cpu')}."
        ) from None
