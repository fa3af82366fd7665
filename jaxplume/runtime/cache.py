"""JAX's own cache of compiled code, in a folder that is safe to load code from. It never holds a result."""

import hashlib
import os
import platform
import time
import warnings
from contextlib import suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

MOST_BYTES = 10**9

_PRUNING_INTERVAL = 3600
"""Seconds."""


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled code on disk, as the commands do, so that a later process starts sooner.

    This turns on JAX's own cache, unless you have given that a folder. Call it before other threads use JAX.
    An entry that cannot be read or written is compiled again. Those used least lately go when the cache passes 1 GB.

    Args:
        folder: Where to keep the code. By default it is the folder `JAXPLUME_CACHE`, or else your cache folder.
            An empty name keeps nothing. Nor does a folder that other users can write to, since JAX runs what it finds.
    """
    root = os.environ.get("JAXPLUME_CACHE", platformdirs.user_cache_dir("jaxplume")) if folder is None else folder
    own = Path(root, f"jaxplume-{_processor()}").absolute()
    current = Path(jax.config.values["jax_compilation_cache_dir"] or own.name)
    if not root or current == own or current.name != own.name:
        return
    with suppress(OSError):
        for each in (own.parent, own):
            each.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(each):
                warnings.warn(f"Others can write to {each}, so no compiled code is kept there.", stacklevel=2)
                return
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", str(own))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        reset_cache()
        _prune(own)


def _is_private(folder: Path) -> bool:
    """Whether only this user and the administrator can change it. Windows keeps such rights elsewhere."""
    status = folder.stat()
    return os.name == "nt" or (status.st_uid in (0, os.getuid()) and not status.st_mode & 0o022)


def _prune(folder: Path) -> None:
    """Now and then, drop the entries that were used least lately, until the rest fit in `MOST_BYTES`."""
    marker = folder / "pruned"
    if marker.exists() and time.time() - marker.stat().st_mtime < _PRUNING_INTERVAL:
        return
    marker.touch()
    size = 0
    for path in sorted(folder.glob("jit_*-cache"), key=os.path.getatime, reverse=True):
        size += path.stat().st_size
        if size > MOST_BYTES:
            path.unlink(missing_ok=True)


def _processor() -> str:
    """Code is compiled for one instruction set, and the machines of a cluster may share a home folder."""
    try:
        with open("/proc/cpuinfo") as file:
            features = next((line for line in file if line.startswith(("flags", "Features"))), "")
    except OSError:
        features = platform.processor()
    return hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:8]
