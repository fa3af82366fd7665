"""Libraries that come with an extra."""

import importlib
from typing import Any

from jaxplume.io.errors import InputError


def from_extra(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say which extra the `purpose` needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs the extra {extra}. Install it: pip install 'jaxplume[{extra}]'") from None
