"""Jobs that are killed midway, alone and on a real scheduler on the loopback interface."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import distributed
import pytest
import xarray as xr

import jaxplume as jp
from tests.support.sites import INPUTS, write_site

# Small blocks and frequent checkpoints. After its third block, the job says so and waits for leave to go on.
PAUSING = """
import itertools, pathlib, sys, time
from jaxplume.cli import main
from jaxplume.runtime import loops
from jaxplume.execution import storage
loops.HOURS_AT_ONCE, storage.FolderStorage._patience = 16, 0.0
count = itertools.count(1)

def checkpoint(self, state, last=False):
    self._save(state)
    if next(count) == 3:
        pathlib.Path("paused").touch()
        while not pathlib.Path("go").exists():
            time.sleep(0.05)

storage.FolderStorage.checkpoint = checkpoint
main(sys.argv[1:])
"""
JOBS = {"run": ["run"], "ensemble": ["ensemble", "--vary", "a=0.4:0.7", "--members", "600"]}


def wait_for(path, process):
    while not Path(path).exists():
        assert process.poll() is None
        time.sleep(0.05)


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts Python processes, and ends them after the test."""
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:

        def call(*arguments):
            process = stack.enter_context(subprocess.Popen([sys.executable, *map(str, arguments)]))
            stack.callback(process.kill)
            return process

        yield call


def paused_job(start, *words):
    for name in ("paused", "go"):
        Path(name).unlink(missing_ok=True)
    wait_for("paused", job := start("-c", PAUSING, *words))
    return job


def assert_same(path, local):
    with xr.open_dataset(path, engine="zarr" if path.endswith("zarr") else None) as found:
        xr.testing.assert_allclose(found.load(), xr.load_dataset(local), rtol=1e-5)


def test_a_killed_run_resumes_and_keeps_the_older_result_meanwhile(start, command):
    write_site(hours=240)
    Path("c.nc").write_text("older")
    job = paused_job(start, "run", *INPUTS, "--out", "c.nc")
    assert "another job is writing this" in command("run", *INPUTS, "--out", "c.nc").err
    job.kill()
    job.wait()
    assert Path("c.nc").read_text() == "older"
    assert "Resuming: 20 % of the work" in command("run", *INPUTS, "--out", "c.nc").err
    command("run", *INPUTS, "--out", "whole.nc")
    assert_same("c.nc", "whole.nc")
    assert not [name for name in os.listdir() if name.startswith(".")]


def test_a_cluster_survives_the_loss_of_a_worker_and_of_the_client(start, command):
    site = write_site(hours=240)
    dask, local = ("-m", "dask"), ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    wait_for("at.json", start(*dask, "scheduler", *local, "--port", 0, "--scheduler-file", "at.json"))
    time.sleep(0.2)
    address = json.loads(Path("at.json").read_text())["address"]

    def worker():
        return start(*dask, "worker", address, *local, "--nthreads", 1, "--no-nanny", "--local-directory", "work")

    workers = [worker(), worker()]
    for name, words in JOBS.items():
        command(*words, *INPUTS, "--out", "local.nc")
        words = [*words, *INPUTS, "--scheduler", address, "--out"]

        job = paused_job(start, *words, f"{name}-worker.zarr")
        workers.pop(0).kill()
        Path("go").touch()
        assert job.wait() == 0
        assert_same(f"{name}-worker.zarr", "local.nc")

        workers.append(worker())
        job = paused_job(start, *words, store := f"{name}-client.zarr")
        job.kill()
        job.wait()
        assert "other inputs or options made" in command(*words, store, "--constants", "refit").err
        assert "Resuming" in command(*words, store).err
        assert_same(store, "local.nc")
        assert "Resuming: 100 %" in command(*words, store).err
        assert_same(store, "local.nc")

    with distributed.Client(address, set_as_default=False) as client, distributed.get_task_stream(client) as tasks:
        xr.testing.assert_allclose(jp.run(*site, scheduler=client), jp.run(*site), rtol=1e-5)
    assert any(task["key"].startswith("block-") for task in tasks.data)
