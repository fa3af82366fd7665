"""Timing whole processes, and running R-LINE on a sample."""

import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    """Of a whole process."""

    seconds: float
    gigabytes: float


def peak_gigabytes(usage: resource.struct_rusage) -> float:
    """macOS counts in bytes, and Linux in KiB."""
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def timed(command: list[object], folder: Path | None = None, fails: bool = False, **environment: object) -> Cost:
    """Wall time and peak memory. Unless it is meant to, a command that `fails` ends the benchmark."""
    with tempfile.TemporaryFile() as log:
        started = time.perf_counter()
        variables = (
            os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | {name: str(value) for name, value in environment.items()}
        )
        process = subprocess.Popen(list(map(str, command)), cwd=folder, env=variables, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if bool(status) != fails:
            log.seek(0)
            sys.exit(f"{command} failed:\n{log.read().decode()}")
    return Cost(seconds, peak_gigabytes(usage))


def jaxplume(*arguments: object, cache: Path | str) -> Cost:
    """The command, with its compiled code kept in `cache`. An empty one means that none is kept."""
    return timed([sys.executable, "-m", "jaxplume", *arguments], JAXPLUME_CACHE=cache)


@contextmanager
def changes_of(path: Path) -> Iterator[list[float]]:
    """The times at which this begins, at which the file is written, and at which this ends."""
    times, ended = [time.time()], threading.Event()

    def watch() -> None:
        while not ended.wait(0.5):
            with suppress(OSError):
                times.append(path.stat().st_mtime)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield times
    finally:
        ended.set()
        watcher.join()
        times.append(time.time())


def real_data() -> Path:
    """The folder that holds `cases` and `tracer`."""
    if "JAXPLUME_REAL_DATA" not in os.environ:
        sys.exit("Set JAXPLUME_REAL_DATA to the folder of real cases. See docs/speed.md.")
    return Path(os.environ["JAXPLUME_REAL_DATA"]).resolve()


def rline(executable: Path, folder: Path, template: Path, files: list[list[str]], error_limit: float) -> Cost:
    """Run on the lines of sources, receptors and weather in `files`. The result is `output.csv` in `folder`."""
    write_deck(folder, template, files, error_limit)
    return timed([executable.resolve()], folder)


def write_deck(folder: Path, template: Path, files: list[list[str]], error_limit: float) -> Path:
    """The control file, with the other options of the `template`."""
    control = template.read_text().splitlines()
    for line, name, text in zip((3, 7, 10), ("sources.txt", "receptors.txt", "met.sfc"), files, strict=True):
        control[line - 1] = f"'{name}'"
        (folder / name).write_text("\n".join(text) + "\n")
    for line, value in ((13, "'output.csv'"), (16, f"{error_limit:.1e}"), (27, "'N'"), (30, "'A'"), (38, "'N'")):
        control[line - 1] = value
    (folder / "Line_Source_Inputs.txt").write_text("\n".join(control) + "\n")
    return folder / "Line_Source_Inputs.txt"
