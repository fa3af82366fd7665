"""What a command's result holds so that it can be made again: the job, and the hashes of its inputs.

Importing this module imports no numerical library.
"""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from html.parser import HTMLParser
from pathlib import Path
from typing import Any

from jaxplume.io.errors import InputError, from_extra, place

_ATTRIBUTES = ("job", "job_command", "job_folder", "job_inputs")
_KINDS = (".nc", ".zarr", ".parquet", ".gpkg", ".tif", ".tiff", ".png", ".html")


@dataclass
class Provenance:
    """How a result was made.

    Attributes:
        job: The text of its job file.
        folder: The paths of the job and of the `hashes` count from here.
        ways_back: That folder, as each output's own folder sees it. A project can so be moved as a whole.
        hashes: The SHA-256 of each input.
        named: The inputs that the job names. They are hashed only once their readers have taken them.
    """

    command: str
    job: str
    folder: Path
    ways_back: list[str]
    hashes: dict[str, str] = field(default_factory=dict)
    named: Sequence[Path] = ()

    def take_hashes(self, others: Iterable[Path] = ()) -> None:
        """Take those of the `named` inputs and the `others`, and of the files in any folder. A pipe has none."""
        for path in (*self.named, *others):
            with suppress(OSError):  # Its reader says what is wrong.
                for file in sorted(path.iterdir()) if path.is_dir() else [path]:
                    name = seen_from(self.folder, file).as_posix()
                    if name not in self.hashes and file.is_file():
                        self.hashes[name] = hash_of(file)

    def changes(self) -> dict[str, str]:
        """The inputs that are no longer as they were, each with what has become of it."""
        found = {}
        for name, before in self.hashes.items():
            path = self.folder / name
            if not os.path.isfile(path):
                found[name] = "is missing"
            elif not os.access(path, os.R_OK):
                found[name] = "cannot be read"
            elif hash_of(path) != before:
                found[name] = "has changed"
        return found


current_provenance: ContextVar[Provenance | None] = ContextVar("current_provenance", default=None)
"""That of the command that is running. A call from Python has none, since it is given records and not files."""


def job_attributes() -> dict[str, str]:
    """The `current_provenance` as the attributes of a result. The hashes are in the form that `sha256sum` writes."""
    made = current_provenance.get()
    if made is None:
        return {}
    made.take_hashes()
    inputs = "\n".join(f"{digest}  {name}" for name, digest in made.hashes.items())
    texts = made.job, made.command, "\n".join(made.ways_back), inputs
    return {
        name: text.encode(errors="backslashreplace").decode() for name, text in zip(_ATTRIBUTES, texts, strict=True)
    }


def hash_of(path: Path) -> str:
    """The file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def way_between(folder: Path, other: Path) -> Path:
    """The relative path from one `folder` to an `other`. Between two drives there is only the absolute one."""
    try:
        return Path(os.path.relpath(os.path.realpath(other), os.path.realpath(folder)))
    except ValueError:
        return other.absolute()


def seen_from(folder: Path, path: Path) -> Path:
    """The `path` as a job file in this `folder` gives it. An absolute one that lies elsewhere stays as it is."""
    if path.absolute().is_relative_to(folder.absolute()):
        return path.absolute().relative_to(folder.absolute())
    return path if path.is_absolute() else way_between(folder, path.parent) / path.name


def read_provenance(path: Path) -> Provenance:
    """That of a result. If the result was moved away from its inputs, they are looked for from the current folder."""
    if path.suffix.lower() not in _KINDS:
        raise InputError(f"{place(path)}: this kind of file has no room for a job. Give one of: {' '.join(_KINDS)}")
    if not path.exists():
        raise InputError(f"{place(path)} does not exist. Give the path of a result.")
    try:
        attributes = _attributes_of(path)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError):
        raise InputError(f"{place(path)}: this is damaged, or is not what its extension says.") from None
    if "job" not in attributes:
        raise InputError(f"{place(path)}: this holds no job. Only the commands store one, from version 0.3.0 on.")
    job, command, ways_back, inputs = (str(attributes.get(name, "")) for name in _ATTRIBUTES)
    hashes = {name: digest for digest, _, name in (line.partition("  ") for line in inputs.splitlines())}
    folders = [*(path.parent / way for way in ways_back.splitlines()), Path()]
    folder = max(folders, key=lambda folder: sum(os.path.isfile(folder / name) for name in hashes))
    return Provenance(command, job, way_between(Path(), folder), ways_back.splitlines(), hashes)


def _attributes_of(path: Path) -> Mapping[str, Any]:
    purpose = f"Reading {place(path)}"
    match path.suffix.lower():
        case ".nc":
            import h5netcdf

            with h5netcdf.File(path) as file:
                return dict(file.attrs)
        case ".zarr":
            return dict(from_extra("zarr", "cluster", purpose).open_group(str(path), mode="r").attrs)
        case ".parquet":
            metadata = from_extra("pyarrow.parquet", "tables", purpose).read_schema(path).metadata or {}
            return {name.decode(): value.decode() for name, value in metadata.items()}
        case ".gpkg":
            with path.open("rb") as stream:
                if stream.read(6) != b"SQLite":  # GDAL would take any format, and some name other files.
                    raise ValueError
            return from_extra("pyogrio", "gis", purpose).read_info(path)["layer_metadata"] or {}
        case ".png":
            from PIL import Image

            with Image.open(path) as picture:
                return {str(name): value for name, value in picture.info.items()}
        case ".html":
            page = _MetaTags()
            page.feed(path.read_text("utf-8"))
            return page.contents
    with from_extra("rasterio", "gis", purpose).open(path, driver="GTiff") as image:
        return dict(image.tags())


class _MetaTags(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.contents: dict[str, str] = {}

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = dict(attrs)
        if tag == "meta":
            self.contents[given.get("name") or ""] = given.get("content") or ""
