"""Jobs that are killed midway, alone and on a real scheduler on the loopback interface."""

import errno
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import dask
import distributed
import numpy as np
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.execution import cluster, storage, workload
from jaxplume.job.job import checked_job
from jaxplume.reporting.report import Report
from jaxplume.runtime.devices import work_rate
from tests.support.decks import REFERENCE
from tests.support.scenes import random_weather
from tests.support.sites import INPUTS, write_site

# Small blocks and frequent checkpoints. After its third block, the job says so and waits for leave to go on.
PAUSING = """
import itertools, pathlib, sys, time
from jaxplume.cli import main
from jaxplume.execution import storage, workload
workload.HOURS_AT_ONCE, storage.FolderStorage._patience = 16, 0.0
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
ENSEMBLE = ["ensemble", "--vary", "a=0.4:0.7", "--members", "600"]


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


@pytest.mark.parametrize(
    "words",
    [
        ["ensemble", "--vary", "a=0.4:0.7", "--members", 2, "--percentiles", 90],
        ["sensitivity", "--parameters", "a,c", "--at", 0],
        ["invert", "--monitors", "m.csv", "--free", "a"],
    ],
    ids=lambda words: words[0],
)
def test_a_study_resumes_after_any_block_and_computes_none_twice(words, command, monkeypatch):
    """Members are cut into spans of hours, and the job is stopped after every block."""
    hourly = jp.run(*write_site(), model=jp.NearSurface(a=0.5), background=5).total
    hourly.to_dataframe("concentration").reset_index()[["time", "name", "concentration"]].to_csv("m.csv", index=False)
    words = [*words, *INPUTS, "--out"]
    monkeypatch.setattr(workload, "BLOCK_SECONDS", 1e-5 if words[0] == "ensemble" else 2.5e-5)
    monkeypatch.setattr(storage.FolderStorage, "_patience", 0.0)
    checkpoint, blocks = storage.FolderStorage.checkpoint, []
    monkeypatch.setattr(
        storage.FolderStorage, "checkpoint", lambda *given, **last: blocks.append(checkpoint(*given, **last))
    )
    command(*words, "whole.nc")

    def stopping(*given, **last):
        checkpoint(*given, **last)
        raise SystemExit(9)

    monkeypatch.setattr(storage.FolderStorage, "checkpoint", stopping)
    assert len(blocks) >= 6
    assert [command(*words, "c.nc").status for _ in range(len(blocks) + 1)] == [9] * len(blocks) + [0]
    assert_same("c.nc", "whole.nc")
    assert not [name for name in os.listdir() if name.startswith(".")]


def hourly_work(job, rate):
    work = workload.Workload(job, Report(job).of_all_groups("hour"))
    work.begin(None, rate)
    return work


def test_blocks_of_a_costly_run_are_short():
    roads = jp.Roads(np.arange(20_000.0), 0.0, np.arange(20_000.0), 50.0, 1.0, 2.0, 1e-3)
    job = checked_job(None, roads, jp.Receptors(np.arange(9.0), 99.0, 1.5), random_weather(0, 999), "exact")
    work = hourly_work(job, slow := 3e8)
    part = next(work.blocks(0, 9, slow))
    assert work.together * len(roads) * part.stop <= 2e6


def test_many_barriers_shorten_the_blocks_so_that_receptors_share_their_tables():
    homes = np.arange(2000.0)
    roads = jp.Roads(homes, 0.0, homes, 50.0, 1.0, 2.0, 1e-3, barrier_height=4.0, barrier_offset=9.0)
    job = checked_job(
        jp.Aermod(), roads, jp.Receptors(homes, 999.0, 1.5), jp.read_met(REFERENCE / "aermod-averages/met.sfc"), "fast"
    )
    work = hourly_work(job, work_rate())
    assert len(job.met) > 100
    part, cost = next(work.blocks(0, 2000, work_rate())), work.plan.cost
    assert cost.shared < 0.2 * cost.of_hours(1, part.stop)
    assert work.together <= 32


def test_a_cluster_survives_the_loss_of_a_worker_and_of_the_client(start, command):
    site = write_site(hours=240)
    program, local = ("-m", "dask"), ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    wait_for("at.json", start(*program, "scheduler", *local, "--port", 0, "--scheduler-file", "at.json"))
    time.sleep(0.2)
    address = json.loads(Path("at.json").read_text())["address"]

    def worker():
        return start(*program, "worker", address, *local, "--nthreads", 1, "--no-nanny", "--local-directory", "work")

    workers, remote = [worker(), worker()], [*INPUTS, "--scheduler", address, "--out"]
    command("run", *INPUTS, "--out", "local.nc")
    job = paused_job(start, "run", *remote, "run.zarr")
    workers[0].kill()
    Path("go").touch()
    assert job.wait() == 0
    assert_same("run.zarr", "local.nc")

    command(*ENSEMBLE, *INPUTS, "--out", "local.nc")
    job = paused_job(start, *(words := [*ENSEMBLE, *remote, "members.zarr"]))
    job.kill()
    job.wait()
    assert "other inputs or options made" in command(*words, "--constants", "refit").err
    for said in ("Resuming", "Resuming: 100 %"):
        assert said in command(*words).err
        assert_same("members.zarr", "local.nc")

    with distributed.Client(address, set_as_default=False) as client, distributed.get_task_stream(client) as tasks:
        xr.testing.assert_allclose(jp.run(*site, scheduler=client), jp.run(*site), rtol=1e-5)
        assert not any(client.run(lambda: len(cluster._latest)).values())
    assert any(task["key"].startswith("block-") for task in tasks.data)


@pytest.mark.parametrize("damage", ["emptied", "a chunk cut short", "a chunk of zeros"])
def test_what_a_checkpoint_cannot_vouch_for_is_computed_again(damage, command):
    write_site()
    words = ["run", *INPUTS, "--ranks", 1, "--out"]
    assert "Warning" not in command(*words, "c.zarr", "--out", "whole.nc").err
    chunk = Path("c.zarr/concentration/0.0.0")
    if damage == "emptied":
        for path in (path for path in Path("c.zarr").iterdir() if path.name != ".checkpoint.npz"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    elif damage == "a chunk cut short":
        chunk.write_bytes(b"")
    else:
        Path("c.zarr/.extremes").write_bytes(bytes(Path("c.zarr/.extremes").stat().st_size))
    assert "is computed again" in command(*words, "c.zarr").err
    assert_same("c.zarr", "whole.nc")
    assert "Resuming: 100 %" in command(*words, "c.zarr").err


@pytest.mark.parametrize("emptied", [False, True])
def test_an_output_that_is_in_use_loses_nothing(emptied, command, monkeypatch):
    write_site()
    words, replace = ["run", *INPUTS, "--out", "c.nc", "--out", "c.csv"], Path.replace

    def locked(path, target):
        if Path(target).name == "c.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", locked)
        said = command(*words).err
    (kept,) = Path().glob("c-*.csv")
    assert f"c.csv: cannot be replaced (Permission denied), so the new one is kept as {kept}" in said
    if emptied:
        Path(".c.nc.resume/concentration").write_bytes(b"")
    assert ("is computed again" if emptied else "Resuming: 100 %") in command(*words).err
    assert Path("c.csv").read_text() == kept.read_text()


def test_on_windows_a_second_job_is_refused(tmp_path, monkeypatch):
    held = set()

    def locking(handle, mode, size):
        if (file := os.fstat(handle).st_ino) in held:
            raise PermissionError
        held.add(file)

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(storage, "sys", SimpleNamespace(platform="win32"))
    with storage.stored_beside(tmp_path / "c.nc"), pytest.raises(jp.InputError, match="another job is writing"):
        storage.stored_beside(tmp_path / "c.nc").__enter__()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("fault", "said"), [("paused", "paused for lack of memory"), ("gone", "scheduler is gone")])
def test_a_cluster_that_cannot_go_on_ends_the_job(fault, said, command, monkeypatch):
    write_site()
    monkeypatch.setattr(cluster, "_PATIENCE", 3.0)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "processes": False, "dashboard_address": None}
    quick = dask.config.set({"distributed.comm.timeouts.connect": "2s"})
    with quick, distributed.LocalCluster(1, **local, memory_limit=0, local_directory="work") as own:
        own.sync(pause, own.workers[0])
        if fault == "gone":
            threading.Timer(2, own.sync, [own.scheduler.close]).start()
        done = command("run", *INPUTS, "--scheduler", own.scheduler_address, "--out", "c.nc")
    assert (done.status, said in done.err, "the same command" in done.err) == (1, True, True), done.err


async def pause(worker):
    worker.status = distributed.core.Status.paused


def test_jobs_that_are_too_large_are_refused_before_any_work(command, monkeypatch):
    write_site()
    monkeypatch.setattr(np.random, "default_rng", None)
    vary = ["--vary", "a=0.4:0.7", "--out", "s.nc", "--members"]
    assert "the limit is 10,000,000" in command("sensitivity", *INPUTS, *vary, 2**23).err
    grid = [*INPUTS[:2], *INPUTS[4:], "--grid", 1, "--receptor-height", 1.5]
    assert "The result needs" in command("ensemble", *grid, *vary, 9_000_000).err
    Path("homes.csv").write_text("x,y,z\n" + "no number\n" * 5_000_001)
    assert "5,000,001 rows, and the limit" in command("run", *INPUTS, "--out", "c.nc").err
