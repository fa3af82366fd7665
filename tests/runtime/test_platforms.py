"""Which devices start, and which of them takes the small work. Stand-ins play the GPU."""

import os
import subprocess
import sys
from unittest import mock

import jax
import pytest

from jaxplume.runtime.devices import cpu_device
from tests.conftest import ROOT
from tests.support.sites import INPUTS, write_site

# JAX tries this backend whenever it would start a GPU. It then finds no card, and goes on with the CPU.
WITH_A_CARD = """
import os
from jax.extend.backend import register_backend_factory

def start_card():
    print("card:", os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE"), flush=True)
    raise RuntimeError("There is no card.")

register_backend_factory("card", start_card, priority=500)
"""

COMMAND = """
import sys
from jaxplume.cli import main, options

choose_platform = options.choose_platform

def choose_and_start(device):
    choose_platform(device)
    exec(sys.argv[1], {})
    sys.modules["jax"].devices()
    print("started")
    sys.exit()

options.choose_platform = sys.modules["jaxplume.cli.jobs"].choose_platform = choose_and_start
main(sys.argv[2:])
"""

WORKER = """
import sys, distributed, xarray as xr
from jaxplume.cli import main

local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "memory_limit": 0}
with distributed.LocalCluster(1, **local, local_directory="work", preload=["card.py"]) as cluster:
    for index, choice in enumerate([["--device", "cpu"], [], []]):
        print("job", flush=True)
        try:
            main([*sys.argv[1:], *choice, "--scheduler", cluster.scheduler_address, "--out", f"{index}.nc"])
        except SystemExit as ended:
            assert ended.code == 0
        xr.testing.assert_equal(xr.load_dataset(f"{index}.nc"), xr.load_dataset("0.nc"))
"""

# The first of two CPU devices plays a GPU, since JAX takes it by default.
SMALL_WORK = """
import jax, numpy as np
import calibrate, jaxplume as jp
from calibrate import calibration
from calibrate.fitting import scores
from jaxplume.execution.platforms import on_platform
from jaxplume.physics.fluxes import estimate
from jaxplume.physics.stamps import Clock
from jaxplume.study import readings
from tests.support.sites import write_site

card, cpu = jax.devices()
jax.local_devices = lambda backend=None: [cpu] if backend == "cpu" else [card]
used = set()

def watched(function):
    def call(*arguments):
        result = function(*arguments)
        for leaf in jax.tree.leaves(result):
            used.update(["traced"] if isinstance(leaf, jax.core.Tracer) else leaf.devices())
        return result
    return call

def devices_used():
    found = set(used)
    used.clear()
    return found

estimate._estimated = watched(estimate._estimated)
readings._with_slope = watched(readings._with_slope)
sources, receptors, met = write_site()
site = met.replace(temperature=290.0, cloud_cover=0.5, latitude=48.0, longitude=11.0, clock=Clock("UTC", 0.0))

def friction(roughness):
    return jp.estimate_fluxes(site.replace(roughness=roughness)).friction_velocity

found = friction(jax.device_put(0.1, card))
assert devices_used() == {cpu}
assert found.devices() == {card} and not found.committed
np.testing.assert_array_equal(jax.jit(lambda: friction(0.1))(), found)
assert devices_used() == {cpu}
jax.eval_shape(friction, 0.1)
assert devices_used() == {"traced"}

hourly = jp.run(sources, receptors, met, no2=jp.Arm2(), background=5).no2
monitors = hourly.to_dataframe("concentration").reset_index()[["time", "name", "concentration"]]
jp.invert(sources, receptors, met, monitors, no2=jp.Arm2())
assert devices_used() == {cpu}

def stop(*arguments):
    raise StopIteration(*jax.numpy.zeros(1).devices())

def devices_of_calibration():
    for call in (calibrate.fit, lambda: calibrate.predict(jp.NearSurface())):
        try:
            call()
        except StopIteration as stopped:
            yield stopped.value

calibration._calibrated = scores.with_jacobian = stop
assert list(devices_of_calibration()) == [cpu, cpu]
with on_platform("gpu"):
    assert list(devices_of_calibration()) == [card, card]
"""


@pytest.fixture
def python(tmp_path, monkeypatch):
    """Runs code in a new process that has no settings for devices, and gives the lines that it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)

    def call(code, *words, **environment):
        command = [sys.executable, "-c", code, *words]
        done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    return call


@pytest.mark.parametrize(
    ("words", "starts_card"),
    [
        (["run", *INPUTS, "--out", "c.nc"], True),
        (["run", *INPUTS, "--out", "c.nc", "--device", "cpu"], False),
        (["run", *INPUTS, "--out", "c.nc", "--scheduler", "unused"], False),
        (["calibrate"], False),
        (["evaluate", "--device", "gpu"], True),
    ],
)
def test_a_command_starts_a_card_only_to_use_it_and_reserves_no_memory(words, starts_card, python):
    write_site()
    expected = ["card: false", "started"] if starts_card else ["started"]
    assert python(COMMAND, WITH_A_CARD, *words) == expected


def test_a_worker_does_as_the_commands_do_and_can_start_its_card_for_a_later_job(python, tmp_path):
    write_site()
    (tmp_path / "card.py").write_text(WITH_A_CARD)
    assert python(WORKER, "run", *INPUTS) == ["job", "job", "card: false", "job"]


def test_small_work_goes_to_the_cpu_and_ties_no_result_to_it(python):
    assert python(SMALL_WORK + "print('checked')", JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2") == ["checked"]


def test_small_work_stays_where_it_is_if_jax_has_no_cpu(monkeypatch):
    device = jax.devices()[0]
    monkeypatch.setattr(jax, "local_devices", mock.Mock(side_effect=RuntimeError("Unknown backend cpu")))
    assert cpu_device() is None
    with jax.default_device(device):
        assert cpu_device() == device
