"""The choice between CPU and GPU."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from jaxplume.io.errors import InputError


def on_platform(platform: str | None) -> AbstractContextManager[Any]:
    """Within this, work goes to all devices of the `platform`. None leaves the choice to JAX, which prefers a GPU."""
    if platform is None:
        return nullcontext()
    try:
        first = jax.local_devices(backend=platform)[0]
    except RuntimeError:
        raise InputError(
            f"JAX finds no {platform.upper()} on this machine. For an NVIDIA GPU, install its driver and the extra "
            "cuda: pip install 'jaxplume[cuda]'. Or choose the device cpu."
        ) from None
    return nullcontext() if first == jax.local_devices()[0] else jax.default_device(first)
