"""Imports point only upwards in the table of docs/architecture.md."""

import ast
import subprocess
import sys

import pytest

from tests.conftest import ROOT

ORDER = ["physics", "integrate", "io", "study", "plots", "cli"]
LIBRARIES = {"physics": {"jax", "jaxtyping", "numpy"}, "integrate": {"jax", "jaxtyping", "numpy"}}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", ORDER)
def test_a_layer_imports_only_those_above_it(layer):
    files = list((ROOT / "jaxplume" / layer).rglob("*.py"))
    assert files
    for path in files:
        for name in imports(path):
            package, _, rest = name.partition(".")
            assert package != "calibrate", path
            if package == "jaxplume":
                assert rest.split(".")[0] in [*ORDER[: ORDER.index(layer) + 1], "_version"], (path, name)
            elif layer in LIBRARIES and package not in sys.stdlib_module_names:
                assert package in LIBRARIES[layer], (path, name)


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
