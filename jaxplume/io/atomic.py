"""Outputs that appear whole or not at all."""

import glob
import os
import secrets
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from jaxplume.io.errors import InputError, PathLike, place


@contextmanager
def staged(targets: Sequence[PathLike], inputs: Iterable[PathLike] = ()) -> Iterator[list[Path]]:
    """Temporary files beside the `targets`, which take their names if the block ends well.

    They are created on entry, so a path that cannot be written, or that is one of the `inputs`, is refused
    before any work is done. Those that a killed job left are removed at the end.
    """
    inputs = [path for path in inputs if os.path.exists(path)]
    finals = [_checked(target, inputs) for target in targets]
    if len(set(finals)) < len(finals):
        raise InputError(f"{place(max(finals, key=finals.count))}: two outputs have this name. Give each its own.")
    drafts: list[Path] = []
    new_folders: list[Path] = []
    try:
        with writing(targets[0]) if targets else nullcontext():
            for final in finals:
                for folder in reversed(final.parents):
                    if not folder.exists():
                        folder.mkdir()
                        new_folders.append(folder)
                draft = final.with_name(f".{final.name[:80]}.{secrets.token_hex(4)}.part")
                draft.touch(exist_ok=False)
                drafts.append(draft)
            yield drafts
        remove_older_drafts(drafts)
        publish(drafts, targets)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
        for folder in reversed(new_folders):
            with suppress(OSError):  # It stays if it holds a result.
                folder.rmdir()


def publish(drafts: list[Path], targets: Sequence[PathLike]) -> None:
    """Give each draft its name, and empty the list. One whose target is in use is kept under another name."""
    faults = []
    for draft, target in zip(list(drafts), targets, strict=False):
        final = Path(os.path.realpath(target))
        with writing(target), draft.open("r+b") as file:
            os.fsync(file.fileno())
        try:
            draft.replace(final)
        except OSError as error:
            kept = draft
            with suppress(OSError):
                kept = draft.rename(final.with_stem(f"{final.stem[:80]}-{secrets.token_hex(3)}"))
            faults.append(
                f"{place(target)}: cannot be replaced ({error.strerror or error}), so the new one is kept as "
                f"{kept.name}. Close any program that has it open, and give the command again."
            )
        drafts.remove(draft)
    if faults:
        raise InputError("\n".join(faults))


@contextmanager
def writing(target: PathLike) -> Iterator[None]:
    """Turns the system's refusal, or a full disk, into a message."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"{place(target)}: cannot be written ({reason}). Check the folder's permissions and free "
            "space, or choose another path."
        ) from None


def require_extensions(paths: Sequence[Path], kinds: Collection[str]) -> None:
    """Refuse a path whose extension is not among the `kinds`."""
    for path in paths:
        if path.suffix.lower() not in kinds:
            raise InputError(f"{place(path)}: the extension says what to write. Use one of: {' '.join(kinds)}")


def remove_older_drafts(drafts: Sequence[Path]) -> None:
    """Remove the drafts that a killed job left for the same targets. A running job makes its own anew."""
    for draft in drafts:
        for other in draft.parent.glob(f"{glob.escape(draft.name[:-13])}{'[0-9a-f]' * 8}.part"):
            if other not in drafts:
                other.unlink(missing_ok=True)


def _checked(target: PathLike, inputs: Sequence[PathLike]) -> Path:
    if os.path.exists(target):
        if not os.path.isfile(target):
            raise InputError(f"{place(target)}: this is a folder or a device. Give the name of a file to write.")
        if any(os.path.samefile(target, path) for path in inputs):
            raise InputError(f"{place(target)}: this output is also an input. Give the output another name.")
    return Path(os.path.realpath(target))
