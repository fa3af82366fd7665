"""Writes `commands.md` and `python.md` from the commands' help and the docstrings, so that a checkout can read them."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import calibrate
import jaxplume
from jaxplume.cli.app import build_app

COMMANDS = """# The commands

`jaxplume COMMAND --help` prints the options below. Paths count from the current folder. Progress, warnings and errors
go to standard error. The exit status is 1 for bad input, 2 for a mistyped option, and 3 for a fit that did not
converge.
"""

PYTHON = """# The Python interface

These names are public, and keep working in later releases. Submodules are private.
[Whole jobs in Python](in-python.md) and [scenes](scenes.md) show them at work. A record's `frame`, and the weather's
`clock` and `stamps`, come from the readers. Pass them on, and do not build them yourself.
"""

SECTIONS = {
    "Reading": "read_sources read_receptors read_met read_deck Deck TableFile receptor_grid load_model InputError "
    "InputWarning",
    "Records": "Roads Points Areas Receptors Weather on_one_plane estimate_fluxes",
    "Whole jobs": "run compare ensemble sensitivity invert enable_compilation_cache",
    "Figures": "plot_map plot_members plot_elasticities plot_sobol plot_readings",
    "Pure functions": "problem Problem prepare Scene concentration plume_state plume_details sheared_plume "
    "power_law_plume",
    "Models": "NearSurface BriggsRural BriggsUrban Aermod Shear VanUlden PlumeModel Arm2 Photostationary Dutch",
    "Calibration": "fit evaluate predict predictor read_campaign Fit Predictor Campaign plot_scatter plot_quantiles "
    "plot_residuals plot_intervals plot_correlations",
}
MEMBERS = {
    "Problem": "evaluate",
    "Scene": "concentration mean footprint with_emissions",
    "PlumeModel": "vertical_spread lateral_spread",
    "Arm2": "no2",
    "Photostationary": "no2",
    "Dutch": "no2",
    "Fit": "save constants intervals draws undetermined statistics warnings",
}
NOT_BUILT = ("Problem", "Scene", "Deck", "Fit", "Predictor", "Campaign", "InputError", "InputWarning")
"""Users get these classes, and do not call them."""


def commands() -> Iterator[str]:
    """An option that several commands share stands under the first."""
    group: Any = typer.main.get_command(build_app())
    seen: dict[tuple[str, str], str] = {}
    yield COMMANDS
    for name, command in group.commands.items():
        yield f"## `jaxplume {name}`\n\n{_with_flags(command.help)}\n"
        if shared := sorted(f"`{each.opts[0]}`" for each in command.params if (each.name, each.help) in seen):
            yield textwrap.fill(f"These options are as above: {', '.join(shared)}.", 120, break_on_hyphens=False) + "\n"
        yield "| Option | What it does | Default |\n|---|---|---|"
        for each in (each for each in command.params if seen.setdefault((each.name, each.help), name) == name):
            default = each.show_default if isinstance(each.show_default, str) else each.default
            flags = " ".join([*each.opts, *each.secondary_opts, *([each.metavar] if each.metavar else [])])
            shown = "" if default is None or default is False else "on" if default is True else default
            yield f"| `{flags}` | {_with_flags(each.help)} | {shown} |"
        yield ""


def _with_flags(text: str) -> str:
    return re.sub("--[a-z][a-z0-9-]*", r"`\g<0>`", text)


def python() -> Iterator[str]:
    assert {*" ".join(SECTIONS.values()).split(), "__version__"} == {*jaxplume.__all__, *calibrate.__all__}
    yield PYTHON
    for heading, names in SECTIONS.items():
        yield f"## {heading}\n"
        for name in names.split():
            package = calibrate if name in calibrate.__all__ else jaxplume
            yield f"### `{package.__name__}.{name}`\n"
            yield from _described(name, thing := getattr(package, name))
            for member in MEMBERS.get(name, "").split():
                yield f"#### `{name}.{member}`\n"
                yield from _described(member, getattr(thing, member))


def _described(name: str, thing: Any) -> Iterator[str]:
    if callable(thing) and name not in NOT_BUILT:
        given = [each.replace(annotation=each.empty) for each in inspect.signature(thing).parameters.values()]
        call = f"{name}{inspect.Signature([each for each in given if each.name != 'self'])}"
        yield textwrap.fill(call, 84, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False) + "\n"
    for block in (inspect.getdoc(thing) or "").split("\n\n"):
        heading, _, rest = block.partition("\n")
        if heading in ("Args:", "Attributes:", "Raises:"):
            items = re.sub(r"^(\S[^:]*): ", r"- `\1`: ", textwrap.dedent(rest), flags=re.MULTILINE)
            block = f"**{heading.replace('Args', 'Arguments')}**\n\n{items}"
        elif heading == "Returns:":
            block = f"**Returns:** {textwrap.dedent(rest)}"
        yield re.sub(r"(?<=\b[uwU])\*|(?<=_U)\*", r"\\*", block) + "\n"


def pages() -> dict[Path, str]:
    return {Path(__file__).with_name(f"{page.__name__}.md"): "\n".join(page()) for page in (commands, python)}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
