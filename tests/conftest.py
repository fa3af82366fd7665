import ctypes
import gc
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxplume.cli import main
from jaxplume.integrate.scenes.plan import Plan
from jaxplume.runtime.cache import enable_compilation_cache
from tests.support.scenes import tables_of, tables_preferred

ROOT = Path(__file__).parent.parent

# The tests spend most of their time compiling. This and `pytest_runtest_setup` make that several times as quick.
# One test of `runtime/test_devices.py` compares the result with that of the compiler as users have it.
OLDER_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
QUICK_COMPILER = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILER + OLDER_EMITTERS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers fill the cores already.
gc.set_threshold(100_000)  # Tracing makes many objects and little garbage.

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Code is not optimised, here or in a process that the test starts, unless the test `computes` for long."""
    gc.freeze()  # Collections would walk through all that earlier tests have traced.
    quick = item.get_closest_marker("computes") is None
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(quick))


def pytest_runtest_teardown():
    """Each compiled program keeps memory, and dozens of the 65,530 mappings that Linux allows a process."""
    mappings = Path("/proc/self/maps")
    if not mappings.exists():
        return
    resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    if mappings.read_bytes().count(b"\n") > 45_000 or resident > 5e9:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # Only glibc has it, and needs it to give memory back.


@pytest.fixture(scope="session", autouse=True)
def _shared_cache(pytestconfig):
    """One cache of compiled code for all workers and their processes. It serves later runs until `--cache-clear`."""
    os.environ.setdefault("JAXPLUME_CACHE", str(pytestconfig.cache.mkdir("compiled")))
    enable_compilation_cache()


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def tables(monkeypatch):
    """Makes `fast` take the table as a large job would, and fails the test unless it built one."""
    built, build = [], Plan.scene

    def noted(*arguments):
        built.extend(tables_of(scene := build(*arguments)))
        return scene

    monkeypatch.setattr(Plan, "scene", noted)
    with tables_preferred():
        yield
    assert built


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("JAXPLUME_REAL_DATA"):
        pytest.skip("JAXPLUME_REAL_DATA is not set")
    return Path(os.environ["JAXPLUME_REAL_DATA"]).resolve()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `jaxplume` in the test's own folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Outcome(ended.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def deck(tmp_path):
    """Copies a reference deck into the test's folder, and gives its control file."""

    def copy(name, **lines):
        control = shutil.copytree(ROOT / "tests/reference/rline" / name, tmp_path / name) / "Line_Source_Inputs.txt"
        text = control.read_text().splitlines()
        for line, value in lines.items():
            text[int(line.removeprefix("line")) - 1] = value
        control.write_text("\n".join(text) + "\n")
        return control

    return copy
