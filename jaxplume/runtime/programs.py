"""Programs that a later process need not trace again.

JAX's cache spares the compiler, but finds an entry only by tracing and lowering, which take seconds for a table. So the
lowered program is kept too, through `jax.export`. A user's own class may change under its name, so its programs are
not kept, and `own_formula` tells its versions apart.
"""

import hashlib
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax

from jaxplume.runtime.cache import cache_folder
from jaxplume.runtime.devices import is_double, local_devices
from jaxplume.runtime.pytree import as_floats
from jaxplume.runtime.tracing import is_traced

_latest_formulas: dict[Any, str] = {}


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)`. It reads only its positional arguments, and gives arrays in Python's containers."""
    jitted = jax.jit(function)
    loaded = dict[Any, Callable[..., Any]]()
    compiling = threading.Lock()

    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        folder = cache_folder()
        if folder is None or is_traced(leaves) or not _is_ours(tree) or jax.config.values["jax_disable_jit"]:
            return jitted(*arguments)
        platform = local_devices()[0].platform
        key = folder, tree, *map(jax.typeof, leaves), is_double(), platform
        with compiling:  # Another thread would compile the same program again.
            if key not in loaded:
                name = hashlib.sha256(f"{_source_hash()} {function.__qualname__} {key[1:]}".encode()).hexdigest()
                flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)))
                loaded[key] = jax.jit(_exported(flat, leaves, folder / f"jit_export-{name}-cache", platform).call)
                return loaded[key](*leaves)
        return loaded[key](*leaves)

    return call


def own_formula(function: Callable[..., Any], owner: Any, *arguments: Any) -> list[str]:
    """A hash of what `function(owner, *arguments)` computes, or nothing if the pytree `owner` is of our own classes.

    The hash is of the lowered program. So it covers the helpers, globals and arrays that the code uses, and neither
    its comments nor its names. If it has changed within this process, the code that JAX has compiled is dropped.
    """
    tree = jax.tree.structure(owner)
    if _is_ours(tree):
        return []
    # JAX would give the old trace of a function that it has seen.
    traced = jax.jit(lambda given: function(*given)).trace(as_floats((owner, *arguments)))
    formula = hashlib.sha256(traced.lower(lowering_platforms=("cpu",)).as_text().encode()).hexdigest()
    if _latest_formulas.get((tree, is_double()), formula) != formula:
        jax.clear_caches()
    _latest_formulas[tree, is_double()] = formula
    return [formula]


def _exported(flat: Any, leaves: list[Any], path: Path, platform: str) -> Any:
    """A file starts with the SHA-256 of its content, so a damaged one is made again."""
    with suppress(OSError):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(content[32:]).digest():
            return jax.export.deserialize(bytearray(content[32:]))
    exported = jax.export.export(flat, platforms=["cuda" if platform == "gpu" else platform])(*leaves)
    content = bytes(exported.serialize())
    with suppress(OSError):
        draft = path.with_name(f"jit_{secrets.token_hex(8)}-cache")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return exported


def _is_ours(tree: Any) -> bool:
    """Whether no class in a pytree is a user's own, whose code may change under its name."""
    node = tree.node_data()
    return not node or (
        node[0].__module__.startswith(("jaxplume.", "builtins")) and all(map(_is_ours, tree.children()))
    )


@cache
def _source_hash() -> str:
    """Of the whole package and of JAX's version, so that no change of code can meet a stale program."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.parent.rglob("*.py")))
    return hashlib.sha256(sources + jax.__version__.encode()).hexdigest()
