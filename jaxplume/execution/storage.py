"""Where a job keeps its results while it runs, and the checkpoint from which it resumes."""

import math
import os
import shutil
import sys
import time
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from jaxplume._version import __version__
from jaxplume.execution.fingerprints import Fingerprint
from jaxplume.execution.ledger import Checked
from jaxplume.io.atomic import writing
from jaxplume.io.errors import InputError, from_extra, place, spelled, warn
from jaxplume.io.limits import require_room
from jaxplume.io.results.disk_array import DiskArray, Writable
from jaxplume.io.results.layout import Layout
from jaxplume.io.results.zarr_store import ZarrStore
from jaxplume.runtime.devices import is_double

CHECKPOINT_VERSION = 2
_CHECKPOINT = ".checkpoint.npz"
_FIRST_RELEASE = "0.1.0"
"""Its checkpoints name no release, and have no checksums."""

_LEDGER = "ledger of "

_WORK_PER_SAVE = 20
"""The work between two checkpoints takes at least so many times as long as saving one."""

State: TypeAlias = dict[str, np.ndarray]


class DeadEndError(InputError):
    """A fault that the same inputs would meet again, so that their work is not worth keeping."""


class Storage:
    """Keeps results in memory, with no checkpoint."""

    def begin(self, fingerprint: Fingerprint) -> State | None:
        """What an earlier try of the same job saved, if anything. Call this first. Another job's work is refused."""
        return None

    def begin_stages(self, count: int | None) -> None:
        """Call this in place of `begin`, for work in stages. Their `count` is None if it is not known."""

    def array(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...]) -> Writable:
        """A place for floats, whose second axis is the receptor. A `name` with a leading dot is hidden."""
        require_room(math.prod(shape) * _dtype().itemsize, None)
        return np.empty(shape, _dtype())

    def checksums_match(self) -> bool:
        """Whether the arrays hold all that the checkpoint says. If not, all is dropped, so ask for them anew."""
        return True

    def checkpoint(self, state: State, last: bool = False) -> None:
        """Save `state`, if that is due."""

    def keep(self) -> None:
        """Save the last checkpoint of a finished job, whose outputs cannot be put in place."""

    def next_stage(self, closes_last: bool = True) -> "Storage":
        """A storage within this one, with a checkpoint of its own. It usually `closes_last` stage's arrays."""
        return self


class FolderStorage(Storage):
    """Keeps results in plain files, beside a checkpoint."""

    _patience = 5.0
    """The least time between checkpoints [s]."""

    def __init__(self, folder: Path, whole: Path | None = None) -> None:
        """The `folder` of a stage lies within that of the `whole` job."""
        self._whole = whole or folder
        self._is_ours = False
        self._folder = folder
        self._due = time.monotonic() + self._patience
        self._finished: State = {}
        self._stages: list[FolderStorage] = []
        self._forget_arrays()

    def _forget_arrays(self) -> None:
        self._files: list[DiskArray] = []
        self._checked: dict[str, Checked] = {}
        self._ledgers: State = {}
        self._releases = [__version__]
        self._has_all_arrays = True
        self._has_checksums = True

    @property
    def resumable(self) -> bool:
        """Whether there is a checkpoint."""
        return (self._folder / _CHECKPOINT).exists() or bool(self._saved_stages())

    def _saved_stages(self) -> set[str]:
        return {path.relative_to(self._folder).parts[0] for path in self._folder.glob(f"stage-*/**/{_CHECKPOINT}")}

    def begin_stages(self, count: int | None) -> None:
        surplus = count is not None and self._saved_stages() - {f"stage-{index}" for index in range(count)}
        if surplus or (self._folder / _CHECKPOINT).exists():
            raise self._of_another_job()

    def _of_another_job(self) -> InputError:
        return InputError(
            f"{place(self._whole)}: this holds unfinished work of other inputs, options or formulas. To resume that, "
            f"give them as they were. To start afresh, delete this folder, or give another name to {spelled('--out')}."
        )

    def discard(self) -> None:
        """Remove the checkpoints that this job has made or resumed."""
        for stage in self._stages:
            stage.discard()
        if self._is_ours:
            (self._folder / _CHECKPOINT).unlink(missing_ok=True)

    def next_stage(self, closes_last: bool = True) -> Storage:
        """The stage before it is saved as finished."""
        for stage in self._stages[-1:]:
            stage.keep()
            if closes_last:
                stage.close()
        folder = self._folder / f"stage-{len(self._stages)}"
        folder.mkdir(exist_ok=True)
        self._stages.append(FolderStorage(folder, self._whole))
        return self._stages[-1]

    def begin(self, fingerprint: Fingerprint) -> State | None:
        self._fingerprint = fingerprint
        if self._saved_stages():
            raise self._of_another_job()
        state = self._saved()
        if state is None and self.resumable:
            warn(f"{place(self._folder)}: its checkpoint is damaged, so the work is computed again.")
            (self._folder / _CHECKPOINT).unlink()
        self._is_ours = True
        return state

    def array(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...]) -> Writable:
        self._has_all_arrays &= (self._folder / name).exists()
        self._checked[name] = Checked(self._unchecked(name, axes, shape), self._ledgers.get(name))
        return self._checked[name]

    def checksums_match(self) -> bool:
        if self._has_all_arrays and all(array.is_whole() for array in self._checked.values()):
            return True
        warn(f"{place(self._folder)}: some of the saved work is lost or damaged, so it is computed again.")
        self._restart()
        return False

    def keep(self) -> None:
        for stage in self._stages[-1:]:
            stage.keep()
        if self._finished:
            self._save(self._finished)

    def _unchecked(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...]) -> Writable:
        if not (self._folder / name).exists():  # The output takes as much again.
            require_room(2 * math.prod(shape) * _dtype().itemsize, self._folder)
        self._files.append(DiskArray(self._folder / name, shape, _dtype()))
        return self._files[-1]

    def _restart(self) -> None:
        """An empty checkpoint comes first, since it proves whose folder this is."""
        self.close()
        self._forget_arrays()
        self._save({})
        for path in self._folder.iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            elif path.name != _CHECKPOINT:
                path.unlink()

    def checkpoint(self, state: State, last: bool = False) -> None:
        self._finished = state if last else {}
        started = time.monotonic()
        if started >= self._due:
            self._save(state)
            self._due = time.monotonic() + max(self._patience, _WORK_PER_SAVE * (time.monotonic() - started))

    def close(self) -> None:
        """Close the arrays' files."""
        for array in self._files:
            array.close()
        for stage in self._stages:
            stage.close()

    def _save(self, state: State) -> None:
        for array in self._files:
            array.flush()
        saved = state | {"releases": np.array(self._releases), "inputs": np.array(self._fingerprint.text)}
        if self._has_checksums:
            saved |= {_LEDGER + name: array.ledger for name, array in self._checked.items()}
        draft = self._folder / f"{_CHECKPOINT}.part"
        with draft.open("wb") as file:
            np.savez(file, format_version=CHECKPOINT_VERSION, **saved)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._folder / _CHECKPOINT)

    def _saved(self) -> State | None:
        """The checkpoint's state, or None if there is none or it is damaged."""
        try:
            with (self._folder / _CHECKPOINT).open("rb") as file:
                state = dict(np.load(file))
            version = state.pop("format_version")
            inputs = state.pop("inputs")
        except (FileNotFoundError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        if version > CHECKPOINT_VERSION:
            raise InputError(f"{place(self._folder)}: a newer jaxplume made this. Install that, or delete the folder.")
        if not self._fingerprint.matches(str(inputs)):
            raise self._of_another_job()
        self._ledgers = {key.removeprefix(_LEDGER): state.pop(key) for key in list(state) if key.startswith(_LEDGER)}
        self._has_checksums = bool(self._ledgers) or "position" not in state
        self._releases = list(dict.fromkeys([*map(str, state.pop("releases", [_FIRST_RELEASE])), __version__]))
        if len(self._releases) > 1:
            warn(
                f"{place(self._folder)}: this result mixes the work of jaxplume {' and '.join(self._releases)}, whose "
                "numbers may differ a little. Delete the folder to compute all of it afresh."
            )
        return _upgraded(state) if version == 1 else state


def _upgraded(state: State) -> State:
    """A state from releases 1 and 2. The member or the shares that they had half done are begun again."""
    if "sums" in state:
        return {}
    for key in [key for key in state if key.startswith("span ")]:
        del state[key]
        state["position"][-1] -= 1
    return {".years" if key == "year_sums" else key: values for key, values in state.items()}


class ZarrStorage(FolderStorage):
    """Keeps results in the Zarr store that is the output. The checkpoint stays in it, as the proof of its inputs."""

    _patience = 0.0

    def _of_another_job(self) -> InputError:
        return InputError(
            f"{place(self._folder)}: other inputs or options made what is in this folder, or another formula did. "
            f"To start afresh, delete the folder, or give another name to {spelled('--out')}."
        )

    def begin(self, fingerprint: Fingerprint) -> State | None:
        self._fingerprint = fingerprint
        state = self._saved()
        if state is None and any(path.name != f"{_CHECKPOINT}.part" for path in self._folder.iterdir()):
            raise self._of_another_job()
        if state is None:
            self._save({})
        self._unwritten = set(state or ())  # Sums that are still in the checkpoint have no chunk yet.
        return state

    def begin_stages(self, count: int | None) -> None:
        """The stages stay in the store as the proof of its inputs, and their results are copied at the end."""
        if not self.resumable and any(not path.name.startswith("stage-") for path in self._folder.iterdir()):
            raise self._of_another_job()
        super().begin_stages(count)

    def _unchecked(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...]) -> Writable:
        if name.startswith("."):
            return super()._unchecked(name, axes, shape)
        try:
            found = ZarrStore(self._folder).array(name, axes, shape, _dtype())
        except (ValueError, TypeError, KeyError):  # Its description is damaged.
            self._has_all_arrays = False
            return np.empty((shape[0], 0))
        if not self._has_checksums and name not in self._unwritten:
            self._has_all_arrays &= any(not path.name.startswith(".") for path in (self._folder / name).iterdir())
        return found

    def checkpoint(self, state: State, last: bool = False) -> None:
        if last:
            self._due = 0.0
        super().checkpoint(state)

    def finish(self, layout: Layout) -> None:
        """Label the store, and mark it as finished."""
        self.keep()
        ZarrStore(self._folder).finish(layout)


@contextmanager
def stored_beside(out: Path) -> Iterator[Storage]:
    """A hidden folder beside `out`. It stays if work that is worth resuming is interrupted."""
    folder = out.with_name(f".{out.name[:80]}.resume")
    keep = False
    with _locked(folder, out):
        storage = FolderStorage(folder)
        try:
            yield storage
        except BaseException as error:
            if isinstance(error, DeadEndError):
                storage.discard()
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
    marker = folder.with_name(f".{folder.name.lstrip('.')}.lock") if sys.platform == "win32" else None
    handle = os.open(marker, os.O_RDWR | os.O_CREAT) if marker else os.open(folder, os.O_RDONLY)
    try:
        try:
            _lock(handle)
        except (BlockingIOError, PermissionError):
            marker = None
            raise InputError(
                f"{place(out)}: another job is writing this. Wait for it, or choose another name."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.
        yield
    finally:
        os.close(handle)
        if marker:
            with suppress(OSError):  # Windows keeps a file that another job has open.
                marker.unlink()


def _lock(handle: int) -> None:
    """Windows locks bytes of a file, and other systems the folder itself."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _dtype() -> np.dtype:
    return np.dtype("<f8" if is_double() else "<f4")
