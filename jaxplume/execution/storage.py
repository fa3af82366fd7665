"""Where a job keeps its results while it runs, and the checkpoint from which it resumes."""

import math
import os
import shutil
import sys
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxplume._version import __version__
from jaxplume.io.atomic import writing
from jaxplume.io.errors import InputError, from_extra, place, spelled, warn
from jaxplume.io.limits import require_room
from jaxplume.io.results.disk_array import DiskArray
from jaxplume.io.results.layout import Layout
from jaxplume.io.results.zarr_store import ZarrStore
from jaxplume.runtime.devices import is_double

CHECKPOINT_VERSION = 1
_CHECKPOINT = ".checkpoint.npz"
_FIRST_RELEASE = "0.1.0"
"""Its checkpoints name no release."""

State = dict[str, np.ndarray]


class Storage:
    """Keeps results in memory, with no checkpoint.

    Attributes:
        in_order: Whether rows had better come in their own order.
    """

    in_order = False

    def begin(self, fingerprint: Callable[[], str]) -> State | None:
        """What an earlier try of the same job saved, if anything. Call this first."""
        return None

    def array(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...]) -> Any:
        """A place for floats, which takes `array[rows, receptors] = values`. A `name` with a leading dot is hidden."""
        require_room(math.prod(shape) * _dtype().itemsize, None)
        return np.empty(shape, _dtype())

    def checkpoint(self, state: State, last: bool = False) -> None:
        """Save `state`, if that is due."""


class FolderStorage(Storage):
    """Keeps results in plain files, beside a checkpoint."""

    _patience = 10.0
    """The least time between checkpoints [s]."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._arrays, self._releases = folder, list[DiskArray](), [__version__]
        self._due = time.monotonic() + self._patience

    @property
    def resumable(self) -> bool:
        """Whether there is a checkpoint."""
        return (self._folder / _CHECKPOINT).exists()

    def begin(self, fingerprint: Callable[[], str]) -> State | None:
        self._fingerprint = fingerprint
        state = self._saved()
        if state is None and self.resumable:
            warn(f"{place(self._folder)}: this unfinished work had other inputs, or is damaged. Starting afresh.")
            (self._folder / _CHECKPOINT).unlink()
        return state

    def array(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...]) -> Any:
        if not (self._folder / name).exists():  # The output takes as much again.
            require_room(2 * math.prod(shape) * _dtype().itemsize, self._folder)
        self._arrays.append(DiskArray(self._folder / name, shape, _dtype()))
        return self._arrays[-1]

    def checkpoint(self, state: State, last: bool = False) -> None:
        started = time.monotonic()
        if started >= self._due:
            self._save(state)
            self._due = time.monotonic() + max(self._patience, 20 * (time.monotonic() - started))

    def close(self) -> None:
        """Close the arrays' files."""
        for array in self._arrays:
            array.close()

    def _save(self, state: State) -> None:
        for array in self._arrays:
            array.flush()
        draft = self._folder / f"{_CHECKPOINT}.part"
        with draft.open("wb") as file:
            state = {**state, "releases": np.array(self._releases), "inputs": np.array(self._fingerprint())}
            np.savez(file, allow_pickle=False, format_version=CHECKPOINT_VERSION, **state)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._folder / _CHECKPOINT)

    def _saved(self) -> State | None:
        try:
            with (self._folder / _CHECKPOINT).open("rb") as file:
                state = dict(np.load(file))
            version, inputs = state.pop("format_version"), state.pop("inputs")
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        if version > CHECKPOINT_VERSION:
            raise InputError(f"{place(self._folder)}: a newer jaxplume made this. Install that, or delete the folder.")
        if inputs != self._fingerprint():
            return None
        self._releases = list(dict.fromkeys([*map(str, state.pop("releases", [_FIRST_RELEASE])), __version__]))
        if len(self._releases) > 1:
            warn(
                f"{place(self._folder)}: this result mixes the work of jaxplume {' and '.join(self._releases)}, whose "
                "numbers may differ a little. Delete the folder to compute all of it afresh."
            )
        return state


class ZarrStorage(FolderStorage):
    """Keeps results in the Zarr store that is the output. The checkpoint stays in it, as the proof of its inputs."""

    in_order = True
    _patience = 0.0

    def begin(self, fingerprint: Callable[[], str]) -> State | None:
        self._fingerprint = fingerprint
        state = self._saved()
        if state is None and any(path.name != f"{_CHECKPOINT}.part" for path in self._folder.iterdir()):
            raise InputError(
                f"{place(self._folder)}: other inputs or options made what is in this folder. "
                f"Give another name to {spelled('--out')}, or delete the folder."
            )
        if state is None:
            self._save({})
        self._store = ZarrStore(self._folder)
        return state

    def array(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...]) -> Any:
        if name.startswith("."):
            return super().array(name, axes, shape)
        return self._store.array(name, axes, shape, _dtype())

    def checkpoint(self, state: State, last: bool = False) -> None:
        if last:
            self._due = 0.0
        super().checkpoint(state)

    def finish(self, layout: Layout) -> None:
        """Label the store, and mark it as finished."""
        self._store.finish(layout)


@contextmanager
def stored_beside(out: Path) -> Iterator[Storage]:
    """A hidden folder beside `out`. It stays if work that is worth resuming is interrupted."""
    folder, keep = out.with_name(f".{out.name[:80]}.resume"), False
    with _locked(folder, out):
        storage = FolderStorage(folder)
        try:
            yield storage
        except BaseException:
            keep = storage.resumable
            raise
        finally:
            storage.close()
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def stored_in_zarr(out: Path) -> Iterator[ZarrStorage]:
    """The store `out`. If it is new and no work begins, nothing is left."""
    from_extra("zarr", "cluster", "A Zarr store")
    with writing(out):
        try:
            with _locked(out, out), closing(ZarrStorage(out)) as storage:
                yield storage
        finally:
            if out.is_dir() and not any(out.iterdir()):
                out.rmdir()


@contextmanager
def _locked(folder: Path, out: Path) -> Iterator[None]:
    """The system frees the lock when its process ends, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{place(out)}: another job is writing this. Wait for it, or choose another name."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.
        yield
    finally:
        os.close(handle)


def _dtype() -> np.dtype:
    return np.dtype("<f8" if is_double() else "<f4")
