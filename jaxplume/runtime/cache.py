"""Compiled code, kept on disk between processes. It never holds a result."""

import hashlib
import os
import platform
import re
import secrets
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxplume.runtime.devices import default_device
from jaxplume.runtime.tracing import compiled_with_bytes, loaded

_PACKAGE = Path(__file__).parent.parent
_IDLE = re.compile("cache|_log_|logging")
"""Settings that change no compiled code."""

MOST_BYTES = 10**9
_ENTRY = re.compile(r"step-.*|.*-(cache|atime)")

_enabling = threading.Lock()
active: "CompiledCache | None" = None


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled code on disk, as the commands do, so that a later process starts sooner.

    Call it before other threads use JAX. It also turns on JAX's own cache there, unless you have given that a folder.
    An entry that cannot be read or written is compiled again. Those used least lately go when the folder passes 1 GB.

    Args:
        folder: Where to keep the code. By default it is the folder `JAXPLUME_CACHE`, or else your cache folder.
            An empty name keeps nothing.
    """
    global active
    root = os.environ.get("JAXPLUME_CACHE", platformdirs.user_cache_dir("jaxplume")) if folder is None else folder
    own = Path(root, f"jax-{jax.__version__}-{jax.lib.__version__}-{_processor()}").absolute()
    with _enabling, suppress(OSError):
        if root and (active is None or active.folder != own):
            own.mkdir(mode=0o700, parents=True, exist_ok=True)
            if jax.config.values["jax_compilation_cache_dir"] in (None, "", active and str(active.folder)):
                warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
                jax.config.update("jax_compilation_cache_dir", str(own))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
                reset_cache()
            active = CompiledCache(own)
            _prune(own.parent)


def _prune(root: Path) -> None:
    """Once an hour, drop the entries that were used least lately, until the rest fit in `MOST_BYTES`."""
    marker = root / "jax-pruned"
    if marker.exists() and time.time() - marker.stat().st_mtime < 3600:
        return
    marker.touch()
    entries = [(path.stat(), path) for path in root.glob("jax-*/*") if _ENTRY.fullmatch(path.name)]
    size = 0
    for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
        if (size := size + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


class CompiledCache:
    """Steps for one device, each in a file that starts with the SHA-256 of its name and its content.

    A name holds a hash of the whole package's source, so no change of code can meet a stale step.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._source = folder, hashlib.sha256(np.__version__.encode())
        for path in sorted(_PACKAGE.rglob("*.py")):
            self._source.update(path.read_bytes())

    def compiled(self, function: Callable[..., Any], name: str, arguments: Any, donated: bool) -> Any:
        """`function` for flat `arguments`, or None for a user's own model, whose code may change under its name."""
        ours = all(module.startswith(("jaxplume.", "builtins")) for module in _modules(jax.tree.structure(arguments)))
        if not ours:
            return None
        device = default_device()
        settings = {option: value for option, value in jax.config.values.items() if not _IDLE.search(option)}
        key = self._source.copy()
        key.update(f"{name} {sorted(settings.items())} {os.environ.get('XLA_FLAGS')}".encode())
        key.update(f"{device.platform} {device.id} {device.device_kind} {device.client.platform_version}".encode())
        path = self.folder / f"step-{key.hexdigest()[:40]}"
        with suppress(Exception):  # Whatever is wrong with the file, compiling again cures it.
            content = path.read_bytes()
            if content[:32] == hashlib.sha256(key.digest() + content[32:]).digest():
                return loaded(content[32:], device)
        if not os.access(self.folder, os.W_OK):
            return None
        # Code that came from JAX's cache cannot be saved again, so a new name keeps it from coming from there.
        function.__name__ = f"{name.split()[0].rpartition('.')[2]}_{secrets.token_hex(8)}"
        lowered = jax.jit(function, donate_argnums=0 if donated else None).lower(*jax.tree.leaves(arguments))
        found, content = compiled_with_bytes(lowered)
        draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}.part")
        with suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(key.digest() + content).digest() + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
        return found


def _modules(tree: Any) -> Iterator[str]:
    """Those that define the classes in a pytree."""
    if node := tree.node_data():
        yield node[0].__module__
    for child in tree.children():
        yield from _modules(child)


def _processor() -> str:
    """Code is compiled for one instruction set, and the machines of a cluster may share a home folder."""
    try:
        with open("/proc/cpuinfo") as file:
            features = next((line for line in file if line.startswith(("flags", "Features"))), "")
    except OSError:
        features = platform.processor()
    return hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:8]
