"""Each room imports only those above it in the picture of docs/architecture.md, and stays small."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

from tests.conftest import ROOT

ROOMS = [
    "jaxplume.runtime",
    *(f"jaxplume.physics{room}" for room in ("", ".spreads", ".fluxes", ".aermod")),
    *(f"jaxplume.integrate{room}" for room in ("", ".obstacles", ".areas", ".maps", ".table", ".scenes")),
    *(f"jaxplume.io{room}" for room in ("", ".text", ".site", ".series", ".models", ".results", ".rline", ".aermod")),
    *(f"jaxplume.{room}" for room in ("job", "reporting", "members", "execution", "plots", "study", "cli")),
    *(f"calibrate{room}" for room in (".campaigns", ".fitting", ".reports", "")),
]
SOURCES = sorted(path for package in ("jaxplume", "calibrate") for path in (ROOT / package).rglob("*.py"))
NUMERICAL = ROOMS[: ROOMS.index("jaxplume.io")]


def room_of(path):
    return ".".join(path.parent.relative_to(ROOT).parts)


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_is_a_room_of_the_manual_with_at_most_16_modules():
    assert {room_of(path) for path in SOURCES} == {"jaxplume", *ROOMS}
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    assert all(f"`{room.removeprefix('jaxplume.').replace('.', '/')}/`" in manual for room in ROOMS)
    for folder in {path.parent for path in (*SOURCES, *ROOT.glob("tests/**/*.py"), *ROOT.glob("benchmarks/*.py"))}:
        assert len(list(folder.glob("*.py"))) <= 16, folder


@pytest.mark.parametrize("room", ROOMS)
def test_a_room_imports_only_those_above_it(room):
    for path in (path for path in SOURCES if room_of(path) == room):
        for name in imports(path):
            package, homes = name.partition(".")[0], [each for each in ROOMS if f"{name}.".startswith(f"{each}.")]
            if homes:
                assert ROOMS.index(max(homes, key=len)) <= ROOMS.index(room), (path, name)
            elif package == "jaxplume":
                assert name.startswith("jaxplume._") or room == "jaxplume.cli", (path, name)
            elif room in NUMERICAL and package not in sys.stdlib_module_names:
                assert package in ("jax", "numpy") or (package, path.name) == ("platformdirs", "cache.py"), (path, name)


def test_no_modules_import_each_other_in_a_circle():
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    needs = {
        name: {part for each in imports(path) for part in (each, each.rpartition(".")[0]) if part in names}
        for name, path in names.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(names)


def test_one_module_alone_relies_on_jaxs_internals():
    internal = re.compile(r"jax\.(_src|core|extend|interpreters|custom_batching)\b|serialize_executable")
    assert [path.name for path in SOURCES if internal.search(path.read_text("utf-8"))] == ["tracing.py"]


def test_only_commands_name_a_flag_without_the_python_for_it():
    for path in (
        path for path in SOURCES if room_of(path) != "jaxplume.cli" and path.name not in ("commands.py", "errors.py")
    ):
        every = list(nodes(path))
        spelling = [node for node in every if isinstance(node, ast.Call) and "spelled" in ast.unparse(node.func)]
        spelling += [node for node in every if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)]
        allowed = {inner for node in spelling for inner in ast.walk(node)}
        texts = [node.value for node in every if isinstance(node, ast.Constant) and node not in allowed]
        assert not [text for text in texts if isinstance(text, str) and re.search(r"--[a-z]", text)], path


@pytest.mark.parametrize("arguments", [["--help"], ["calibrate", "--help"], ["run", "absent.txt"]])
def test_help_and_missing_files_need_no_jax(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxplume", *arguments], capture_output=True, text=True
    )
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"jax", "numpy", "pandas"}


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); from jaxplume import *; from calibrate import *;"
        "assert dict(jax.config.values) == before"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
