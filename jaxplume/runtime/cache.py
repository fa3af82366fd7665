"""JAX's own cache of compiled code, in a folder that is safe to load code from. It never holds a result.

A damaged entry is compiled again in every run, until the folder is deleted. With the package `zstandard`, or from
Python 3.14, JAX stores no checksum. It then notices an entry that was cut short, but may miss changed bytes.
"""

import hashlib
import os
import platform
import stat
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
    if folder is None:
        folder = os.environ.get("JAXPLUME_CACHE", platformdirs.user_cache_dir("jaxplume"))
    name = f"jaxplume-{_processor()}"
    current = Path(jax.config.values["jax_compilation_cache_dir"] or name)
    if not folder or current.name != name:
        return
    with suppress(OSError, KeyError):  # A folder's owner or group may have no name.
        wanted = Path(os.path.realpath(folder), name)
        if wanted == current:
            return
        for each in (*reversed(wanted.parents), wanted):
            each.mkdir(mode=0o700, exist_ok=True)
            if not _is_safe(each, holds_code=each == wanted):
                cure = "Set JAXPLUME_CACHE to a folder that is yours alone."
                warnings.warn(f"Others can write to {each}, so no compiled code is kept there. {cure}", stacklevel=2)
                return
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", str(wanted))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        # XLA's further files for a GPU are outside JAX's handling of errors, and outside the limit of size.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
        reset_cache()
        _quiet_loader()
        _prune(wanted)


def cache_folder() -> Path | None:
    """The one that `enable_compilation_cache` chose, if any."""
    folder = Path(jax.config.values["jax_compilation_cache_dir"] or "")
    return folder if folder.name.startswith("jaxplume-") else None


def _quiet_loader() -> None:
    """XLA logs two false errors for each program that it loads, in which it takes its own tuning for a CPU's features.

    Real errors are raised as exceptions. A user who has chosen a level of logging keeps it.
    """
    level = jax.config.values["jax_logging_level"]
    if level in (None, "NOTSET") and os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "1":
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", level)  # This restores Python's loggers, and leaves XLA's.


def _is_safe(folder: Path, holds_code: bool) -> bool:
    """Whether only this user and the administrator can change the code, by way of its folder or of one above it."""
    if os.name == "nt":  # Windows keeps such rights elsewhere.
        return True
    status = folder.lstat()
    if status.st_uid not in (0, os.getuid()):
        return False
    if not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return True
    if holds_code:
        return False
    if status.st_mode & stat.S_ISVTX:  # In a sticky folder such as /tmp, nobody can replace what another owns.
        return True
    # Many systems give each user a group of the same name, and let that group write to every new folder.
    return not status.st_mode & stat.S_IWOTH and folder.group() == folder.owner()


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
