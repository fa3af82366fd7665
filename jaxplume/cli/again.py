"""`jaxplume job`, which writes out the job that a result holds."""

import shlex
import tomllib
from pathlib import Path
from typing import Any

import tomli_w
import typer

from jaxplume.cli.job_keys import keys_of
from jaxplume.cli.options import option
from jaxplume.cli.settings import as_stored, as_written
from jaxplume.cli.terminal import printable, say
from jaxplume.io.atomic import require_extensions, staged
from jaxplume.io.errors import InputError, counted, place
from jaxplume.io.results.provenance import Provenance, read_provenance, seen_from


def job(
    context: typer.Context,
    result: Path = typer.Argument(help="A result of any command, in any format but CSV. For a fit, give its report."),
    out: Path | None = option("FILE.toml", "Write the job file here.", show_default="the result's name with -again"),
) -> None:
    """Write out the job file that made a result, and say which of its inputs have changed since."""
    made = read_provenance(result)
    out = out or Path(f"{result.stem}-again.toml")
    require_extensions([out], (".toml",))
    text = _job_text(made, result, out.parent, context)
    with staged([out]) as (draft,):
        draft.write_text(text, "utf-8")
        if out.exists() and out.read_bytes() != draft.read_bytes():
            raise InputError(f"{place(out)}: this holds another job. Delete it, or give another name to --out.")
    changes = made.changes()
    for name, change in changes.items():
        print(printable(f"{place(made.folder / name)} {change}."))
    if not changes:
        print(f"No input has changed. The job has {counted(len(made.hashes), 'file')}.")
    say(f"Wrote {out}. Run it with: jaxplume {made.command} {shlex.quote(str(out))}")


def _job_text(made: Provenance, result: Path, folder: Path, context: Any) -> str:
    """The job for a file in this `folder`. Its output has a new name, so that the `result` stays."""
    try:
        keys = keys_of(context.find_root().command.commands[made.command])
        settings = as_stored(tomllib.loads(made.job))
        written = as_written(settings, keys, lambda path: seen_from(folder, made.folder / path), made.folder)
        is_folder = keys["out"].form == "DIR"
    except (AttributeError, KeyError, ValueError):
        raise InputError(f"{place(result)}: its job is damaged, or a newer jaxplume made it. Install that.") from None
    out = f"{result.resolve().parent.name}-again" if is_folder else f"{result.stem}-again{result.suffix}"
    return tomli_w.dumps(written | {"out": out})
