"""Each thing that `runtime/tracing.py` takes for granted about JAX. If one fails, mend it for the new JAX."""

import runpy
import subprocess
import sys
import tomllib
import warnings

import jax
import jax.numpy as jnp
import pytest
from packaging.requirements import Requirement

import jaxplume as jp
from jaxplume.runtime import tracing
from tests.conftest import ROOT


def test_values_under_jit_vmap_and_grad_are_seen_as_traced():
    seen = []

    def note(value):
        seen.append(tracing.is_traced({"leaf": value}))
        return value

    note(jnp.ones(())), jax.jit(note)(1.0), jax.vmap(note)(jnp.ones(2)), jax.grad(note)(1.0)
    assert seen == [False, True, True, True]


def test_known_values_give_known_results_under_jit():
    seen = []

    @jax.jit
    def function():
        seen.append(tracing.is_traced(jax.jit(jnp.sqrt)(4.0)))
        with tracing.computing_now():
            seen.append(float(jax.jit(jnp.sqrt)(4.0)))

    function()
    assert seen == [True, 2.0]


def test_this_threads_precision_and_device_are_known():
    with jax.enable_x64(), jax.default_device(device := jax.devices()[0]):
        assert tracing.thread_settings() == (True, device)
    assert tracing.thread_settings() == (False, None)


def test_the_compiler_takes_the_options_that_make_it_quick():
    assert jax.jit(lambda value: 3 * value, compiler_options=tracing.QUICK_TO_COMPILE)(2.0) == 6


def test_jit_never_takes_one_family_for_another_with_the_same_constants():
    assert jax.tree.structure(jp.BriggsRural()) != jax.tree.structure(jp.BriggsUrban())
    traced = []
    note = jax.jit(lambda model: traced.append(type(model)))
    families = [type("Mine", (jp.NearSurface,), {}) for _ in range(100)]
    for family in families:
        note(family())
    assert traced == families


@pytest.mark.parametrize(
    ("version", "wrong"), [("0.10.1", False), ("0.10.2", True), ("0.11.0", True), ("0.12.1", False)]
)
def test_a_wrong_compiler_is_not_installed_and_gets_a_warning(version, wrong, monkeypatch):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = map(Requirement, project["dependencies"] + extras["cuda"] + extras["cuda12"])
    allowed = [version in each.specifier for each in requirements if each.name in ("jax", "jaxlib")]
    assert allowed == [not wrong] * 4

    monkeypatch.setattr(jax.lib, "__version__", version)
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        runpy.run_path(tracing.__file__)
    assert sum(f"jaxlib {version} can compile wrong numbers" in str(each.message) for each in issued) == wrong


@pytest.mark.parametrize(
    "use", ["jaxplume.Weather; jaxplume.concentration", "jaxplume.cli.main(['evaluate', 'absent'])"]
)
def test_python_and_the_commands_warn_once_of_a_wrong_compiler(use, tmp_path):
    code = f"import jax, jaxplume.cli; jax.lib.__version__ = '0.10.2'; {use}"
    done = subprocess.run([sys.executable, "-W", "always", "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr.count("Warning: jaxlib 0.10.2 can compile wrong numbers") == 1, done.stderr
