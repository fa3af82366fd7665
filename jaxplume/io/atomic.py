"""Outputs that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxplume.io.errors import InputError, PathLike, place


@contextmanager
def staged(targets: Sequence[PathLike], inputs: Iterable[PathLike] = ()) -> Iterator[list[Path]]:
    """Temporary files beside the `targets`, which take their names if the block ends well.

    They are created on entry, so a path that cannot be written, or that is one of the `inputs`, is refused
    before any work is done.
    """
    inputs = [path for path in inputs if os.path.exists(path)]
    finals = [_checked(target, inputs) for target in targets]
    drafts: list[Path] = []
    new_folders: list[Path] = []
    try:
        for final in finals:
            for folder in reversed(final.parents):
                if not folder.exists():
                    folder.mkdir()
                    new_folders.append(folder)
            draft = final.with_name(f".{final.name[:80]}.{secrets.token_hex(4)}.part")
            draft.touch(exist_ok=False)
            drafts.append(draft)
        yield drafts
        for draft, final in zip(drafts, finals, strict=True):
            draft.replace(final)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"{place(targets[0])}: cannot be written ({reason}). Check the folder's permissions and free "
            "space, or choose another path."
        ) from None
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
        for folder in reversed(new_folders):
            with suppress(OSError):  # It stays if it holds a result.
                folder.rmdir()


def _checked(target: PathLike, inputs: Sequence[PathLike]) -> Path:
    if os.path.exists(target):
        if not os.path.isfile(target):
            raise InputError(f"{place(target)}: this is a folder or a device. Give the name of a file to write.")
        if any(os.path.samefile(target, path) for path in inputs):
            raise InputError(f"{place(target)}: this output is also an input. Give the output another name.")
    return Path(os.path.realpath(target))
