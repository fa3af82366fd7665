"""Public names that load on first use."""

import ast
import importlib
import sys
from collections.abc import Callable
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`. A name comes from where its import under `TYPE_CHECKING` says."""
    own: Any = sys.modules[package]
    imports = (
        node for node in ast.walk(ast.parse(own.__loader__.get_source(package))) if isinstance(node, ast.ImportFrom)
    )
    homes = {alias.name: str(node.module) for node in imports for alias in node.names}

    def load(name: str) -> Any:
        if name not in own.__all__:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name]), name)

    return load, lambda: list(own.__all__)
