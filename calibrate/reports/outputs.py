"""Which files an `out` names."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from jaxplume.io.errors import PathLike

PICTURES = (".pdf", ".svg", ".png")

Out: TypeAlias = PathLike | Sequence[PathLike] | None


def output_paths(out: Out, in_folder: Sequence[str]) -> list[Path]:
    """A picture stands for itself. Any other path is a folder, and stands for the files that go `in_folder`."""
    given = [out] if isinstance(out, str | os.PathLike) else out or []
    paths = []
    for path in map(Path, given):
        paths += [path] if is_picture(path) else [path / name for name in in_folder]
    return paths


def is_picture(path: Path) -> bool:
    """Whether the `path` is for the sheet with all figures."""
    return path.suffix.lower() in PICTURES
