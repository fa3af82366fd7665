"""The `jaxplume` command: its subcommands, and how faults reach the user."""

import contextvars
import functools
import gc
import io
import os
import signal
import sys
import warnings
from importlib.metadata import entry_points

import typer

from jaxplume._version import __version__
from jaxplume.cli.again import job
from jaxplume.cli.command import JobCommand
from jaxplume.cli.demo import demo
from jaxplume.cli.options import option
from jaxplume.cli.run import check, run
from jaxplume.cli.studies import compare, ensemble, invert, sensitivity
from jaxplume.cli.terminal import say
from jaxplume.io.errors import InputError, InputWarning, listing_warnings, on_command_line, setting


def build_app() -> typer.Typer:
    """Our commands, and those that packages add through the entry point `jaxplume.commands`."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_top)
    for command in (run, check, compare, ensemble, sensitivity, invert):
        app.command(cls=JobCommand)(command)
    for entry in entry_points(group="jaxplume.commands"):
        app.command(entry.name, cls=JobCommand)(entry.load())
    app.command()(job)
    app.command(cls=JobCommand)(demo)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Bad input ends with a message and the status 1."""
    # Leave by an exception, so that drafts of outputs are removed.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console's code page may lack a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    say_once = functools.cache(say)
    gc.set_threshold(50_000)  # Importing and tracing make many objects and little garbage.
    try:
        with warnings.catch_warnings(), setting(on_command_line, True), listing_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = lambda message, *_: say_once(f"Warning: {message}")
            contextvars.copy_context().run(build_app(), arguments, prog_name="jaxplume")
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)


def script() -> None:
    """`main` as a process. It ends without taking JAX's objects apart, which would take a third of a second."""
    try:
        main()
    except SystemExit as ended:
        if not isinstance(ended.code, int) or sys.gettrace() or sys.getprofile() or "distributed" in sys.modules:
            raise
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(ended.code)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxplume {__version__}")
        raise typer.Exit


def _top(
    version: bool = option(None, "Show the version.", None, False, names=["--version"], callback=_print_version),
) -> None:
    """Gaussian plume dispersion near the ground. Start with: jaxplume demo"""
