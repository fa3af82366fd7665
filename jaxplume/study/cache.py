"""Compiled code, kept on disk between commands. It never holds a result."""

import hashlib
import os
import platform
import warnings
from pathlib import Path


def enable_compilation_cache() -> None:
    """Use the folder `JAXPLUME_CACHE`, or else the user's cache folder. An empty value turns the cache off.

    An entry that cannot be read or written is compiled again, without a word.
    """
    import jax
    import platformdirs

    root = os.environ.get("JAXPLUME_CACHE", platformdirs.user_cache_dir("jaxplume"))
    if not root or jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = Path(root, f"jax-{jax.__version__}-{_processor()}")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _processor() -> str:
    """Code is compiled for one instruction set, and the machines of a cluster may share a home folder."""
    try:
        with open("/proc/cpuinfo") as file:
            features = next((line for line in file if line.startswith(("flags", "Features"))), "")
    except OSError:
        features = platform.processor()
    return hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:8]
