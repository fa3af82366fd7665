"""Families of spreads, one to a file.

A file's `MODELS` gives the names by which users choose its families, and its `CONSTANTS`, if it has them,
the names of sets of constants.
"""

import importlib
import pkgutil
from typing import Any

from jaxplume.physics.model import PlumeModel

DEFAULT_FAMILY = "near-surface"


def families() -> dict[str, type[PlumeModel]]:
    """Every family in this folder, by name."""
    return _collected("MODELS")


def named_constants() -> dict[str, PlumeModel]:
    """Every set of constants in this folder, by name."""
    return _collected("CONSTANTS")


def family_name(model: PlumeModel) -> str:
    """The name of the model's family. A family of the user's own goes by its class."""
    names = {family: name for name, family in families().items()}
    return names.get(type(model), type(model).__name__)


def _collected(table: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for module in pkgutil.iter_modules(__path__):
        found |= getattr(importlib.import_module(f"{__name__}.{module.name}"), table, {})
    return found
