"""Compiled code, kept on disk between commands. It never holds a result."""

import hashlib
import os
import pickle
import platform
import re
import secrets
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxplume.integrate import steps

_PACKAGE = Path(steps.__file__).parent.parent
_IDLE = re.compile("cache|_log_|logging")
"""Settings that change no compiled code."""

_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"


def enable_compilation_cache() -> None:
    """Use the folder `JAXPLUME_CACHE`, or else the user's cache folder. An empty value turns the cache off.

    An entry that cannot be read or written is compiled again, without a word.
    """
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
    jax.config.update(_LEAST_TIME, 0.0)
    steps.shelf = FolderShelf(folder)


class FolderShelf:
    """Steps for a single CPU, each in a file that starts with the SHA-256 of its name and its content."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._source = folder, hashlib.sha256(np.__version__.encode())
        for path in sorted(
            path for part in ("physics", "integrate", "study") for path in (_PACKAGE / part).rglob("*.py")
        ):
            self._source.update(path.read_bytes())

    def compiled(self, function: Callable[..., Any], name: str, arguments: Any, donated: bool) -> Any:
        """None for a model of the user's own, whose code may change while its name stays."""
        ours = all(module.startswith(("jaxplume.", "builtins")) for module in _modules(jax.tree.structure(arguments)))
        if not ours or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return None
        settings = {option: value for option, value in jax.config.values.items() if not _IDLE.search(option)}
        key = self._source.copy()
        key.update(f"{name} {sorted(settings.items())} {os.environ.get('XLA_FLAGS')}".encode())
        path = self._folder / f"step-{key.hexdigest()[:40]}"
        with suppress(Exception):  # Whatever is wrong with the file, compiling again cures it.
            content = path.read_bytes()
            if content[:32] == hashlib.sha256(key.digest() + content[32:]).digest():
                return serialize_executable.deserialize_and_load(*pickle.loads(content[32:]))
        if not os.access(self._folder, os.W_OK):
            return None
        found = _compile_afresh(function, name.split()[0].rpartition(".")[2], jax.tree.leaves(arguments), donated)
        draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}.part")
        with suppress(Exception):
            content = pickle.dumps(serialize_executable.serialize(found))
            try:
                draft.write_bytes(hashlib.sha256(key.digest() + content).digest() + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
        return found


def _compile_afresh(function: Callable[..., Any], label: str, leaves: list[Any], donated: bool) -> Any:
    """Code that came from JAX's cache cannot be saved again, so a name that is new keeps it out of that."""
    function.__name__ = f"{label}_{secrets.token_hex(8)}"
    lowered = jax.jit(function, donate_argnums=0 if donated else None).lower(*leaves)
    jax.config.update(_LEAST_TIME, float("inf"))
    try:
        return lowered.compile()
    finally:
        jax.config.update(_LEAST_TIME, 0.0)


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
