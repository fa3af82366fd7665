"""The command that installs an extra. No index has the project, so it names the place that this copy came from."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

_ROOT = Path(__file__).parent.parent.parent


def how_to_install(extra: str) -> str:
    """A sentence that ends with the command, for the Python that is running."""
    if (_ROOT / "pyproject.toml").is_file():
        return f"Install it: {_pip_install('-e', f'{_ROOT}[{extra}]')}"
    if (source := _installed_from()) is not None:
        return f"Install it: {_pip_install(f'{source}[{extra}]')}"
    return f"Install it, in a clone of the project: {_pip_install(f'.[{extra}]')}"


def _installed_from() -> Path | None:
    """The folder or the wheel that pip has recorded, if it is still there."""
    from urllib.request import url2pathname  # It is slow to import.

    for record in _ROOT.glob("jaxplume-*.dist-info/direct_url.json"):
        address = json.loads(record.read_text("utf-8"))["url"]
        path = Path(url2pathname(address.removeprefix("file://")))
        if address.startswith("file://") and path.exists():
            return path
    return None


def _pip_install(*words: str) -> str:
    command = [sys.executable, "-m", "pip", "install", *words]
    return subprocess.list2cmdline(command) if os.name == "nt" else shlex.join(command)
