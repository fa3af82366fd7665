"""Compiled code on disk never fails a run or changes its result."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import xarray as xr

import jaxplume as jp
from jaxplume.runtime import cache
from tests.support.sites import INPUTS, write_site


def test_a_cache_that_is_new_used_damaged_or_unwritable(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_site()

    def run(folder):
        command = [sys.executable, "-m", "jaxplume", "run", *INPUTS, "--out", "c.nc"]
        done = subprocess.run(command, env=os.environ | {"JAXPLUME_CACHE": folder}, capture_output=True, text=True)
        assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
        return xr.load_dataset("c.nc")

    first = run("cache")
    entries = {path: path.stat().st_mtime_ns for path in Path("cache").glob("*/*")}
    xr.testing.assert_identical(run("cache"), first)
    assert len(entries) > 5
    assert entries == {path: path.stat().st_mtime_ns for path in Path("cache").glob("*/*")}
    for index, path in enumerate(sorted(entries)):
        content = path.read_bytes()
        middle = len(content) // 2
        path.write_bytes([b"", content[:middle], content[:middle] + b"damage" + content[middle + 6 :]][index % 3])
    xr.testing.assert_identical(run("cache"), first)
    xr.testing.assert_identical(run("homes.csv/cache"), first)


def test_a_users_model_is_not_known_by_its_name(tmp_path):
    def family(factor):
        class Mine(jp.NearSurface):
            def lateral_spread(self, *arguments):
                return factor * super().lateral_spread(*arguments)

        return Mine()

    scene = write_site(folder=tmp_path)
    for factor in (1, 2):
        expected = jp.run(*scene, model=jp.NearSurface(c=1.6 * factor)).concentration
        np.testing.assert_allclose(jp.run(*scene, model=family(factor)).concentration, expected, rtol=1e-4)


def test_a_change_in_any_room_changes_the_names_of_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "package")
    (tmp_path / "package/new/room").mkdir(parents=True)
    for factor in (2, 3):
        (tmp_path / "package/new/room/step.py").write_text(f"FACTOR = {factor}")
        step = cache.CompiledCache(tmp_path).compiled(lambda x, by=factor: by * x, "room.step", [1.0], False)
        assert step(1.0) == factor


def test_each_jaxlib_has_its_own_folder_and_old_entries_make_room(tmp_path, monkeypatch):
    (old := tmp_path / "jax-0.1-x").mkdir()
    for age, name in enumerate(["step-new", "jit_f-cache", "step-old", "notes.txt"]):
        (old / name).write_bytes(bytes(400))
        os.utime(old / name, (1e9 - age,) * 2)
    monkeypatch.setattr(cache, "MOST_BYTES", 1000)
    monkeypatch.setattr(jax.lib, "__version__", "9.9.9")
    try:
        cache.enable_compilation_cache(tmp_path)
        assert "-9.9.9-" in cache.active.folder.name
    finally:
        monkeypatch.undo()
        cache.enable_compilation_cache()
    assert {path.name for path in old.iterdir()} == {"step-new", "jit_f-cache", "notes.txt"}
