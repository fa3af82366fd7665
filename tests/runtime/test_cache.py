"""Compiled code on disk never fails a run or changes its result."""

import os
import stat
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import jaxplume as jp
from jaxplume.runtime import cache
from tests.support.sites import INPUTS, POINTS, ROADS, write_site


@pytest.fixture
def no_cache_yet(tmp_path, monkeypatch):
    """JAX has no cache, as in a new process, and the test works in its own folder."""
    monkeypatch.chdir(tmp_path)
    before = folder_in_use()
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


def folder_in_use():
    return jax.config.values["jax_compilation_cache_dir"]


def own_folder(root):
    return Path(root, f"jaxplume-{cache._processor()}").absolute()


def make_folder(path, mode):
    Path(path).mkdir()
    Path(path).chmod(mode)


def test_a_cache_that_is_new_used_damaged_or_unwritable(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_site()

    def start(folder, out="c.nc"):
        command = [sys.executable, "-m", "jaxplume", "run", *INPUTS, "--out", out]
        return subprocess.Popen(command, env=os.environ | {"JAXPLUME_CACHE": folder}, stderr=subprocess.PIPE, text=True)

    def result(process):
        _, said = process.communicate()
        assert process.returncode == 0, said
        assert "Warning" not in said
        return xr.load_dataset(process.args[-1])

    def entries():
        return {path: path.stat().st_mtime_ns for path in Path("cache").glob("*/*-cache")}

    writing_at_once = [start("cache", "first.nc"), start("cache", "second.nc")]
    first = result(writing_at_once[0])
    xr.testing.assert_identical(result(writing_at_once[1]), first)
    written = entries()
    assert written
    xr.testing.assert_identical(result(start("cache")), first)
    assert entries() == written

    for path in written:
        content = path.read_bytes()
        path.write_bytes(content[: len(content) // 2])
    xr.testing.assert_identical(result(start("cache")), first)
    xr.testing.assert_identical(result(start("homes.csv/cache")), first)


@pytest.mark.parametrize("damage", ["none", "emptied", "cut short", "overwritten"])
def test_an_entry_is_loaded_only_if_it_is_whole(damage, no_cache_yet, caplog):
    if damage == "overwritten" and (find_spec("zstandard") or sys.version_info >= (3, 14)):
        pytest.skip("JAX stores no checksum with Zstandard")

    def compiled_afresh():
        return jax.jit(lambda value: 3 * value + 0.25)(2.0)

    jp.enable_compilation_cache("c")
    compiled_afresh()
    (entry,) = Path("c").glob("*/jit_*-cache")
    content = entry.read_bytes()
    middle = len(content) // 2
    overwritten = content[:middle] + b"damage" + content[middle + 6 :]
    entry.write_bytes(
        {"none": content, "emptied": b"", "cut short": content[:middle], "overwritten": overwritten}[damage]
    )
    with jax.log_compiles():
        assert compiled_afresh() == 6.25
    assert ("cache hit" in caplog.text) == (damage == "none")


@pytest.mark.parametrize("sources", [POINTS, ROADS], ids=["points", "roads"])
def test_jit_can_be_turned_off_with_the_cache_on(sources, tmp_path):
    assert folder_in_use()
    sources, receptors, met = write_site(sources, folder=tmp_path)
    job = (jp.NearSurface(), sources, receptors, met[:1])
    expected = jp.concentration(*job)
    assert expected.max() > 0
    with jax.disable_jit():
        np.testing.assert_allclose(jp.concentration(*job), expected, rtol=1e-4)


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


def test_old_entries_make_room_and_no_other_file_is_touched(no_cache_yet, monkeypatch):
    own = own_folder("c")
    entries = [own / f"jit_{name}-cache" for name in ("new", "older", "oldest")]
    others = [
        own / "notes.txt",
        Path("c/jax-runs/step-1000.npz"),
        Path("c/jax-runs/jit_f-cache"),
        Path("c/jit_f-cache"),
    ]
    make_folder("c", 0o700)
    make_folder(own, 0o700)
    make_folder("c/jax-runs", 0o700)
    for age, path in enumerate(entries + others):
        path.write_bytes(bytes(400))
        os.utime(path, (1e9 - age, 1e9 - age))
    monkeypatch.setattr(cache, "MOST_BYTES", 1000)
    jp.enable_compilation_cache("c")
    assert [path for path in entries + others if not path.exists()] == [entries[-1]]


def test_an_empty_name_keeps_nothing_and_a_folder_given_to_jax_stays(no_cache_yet):
    jp.enable_compilation_cache("")
    assert folder_in_use() is None
    for root in ("first", "second"):
        jp.enable_compilation_cache(root)
        assert folder_in_use() == str(own_folder(root))
    jax.config.update("jax_compilation_cache_dir", "mine")
    jp.enable_compilation_cache("third")
    assert folder_in_use() == "mine"
    assert sorted(os.listdir()) == ["first", "second"]


def is_accepted(root):
    """Whether the cache is turned on there. If it is not, a warning must say why."""
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        jp.enable_compilation_cache(root)
    accepted = folder_in_use() is not None
    assert sum("Others can write to" in str(each.message) for each in issued) == (not accepted)
    return accepted


@pytest.mark.parametrize("root", ["above", "above/new/cache", "link"])
@pytest.mark.parametrize(
    ("mode", "group", "safe"),
    [
        (0o755, "staff", True),
        (0o777, "ada", False),
        (0o1777, "staff", True),
        (0o775, "ada", True),
        (0o775, "staff", False),
    ],
    ids=["private", "open", "sticky", "the owner's group", "a shared group"],
)
def test_every_folder_above_the_code_must_be_safe(root, mode, group, safe, no_cache_yet, monkeypatch):
    make_folder("above", mode)
    make_folder("above/private", 0o700)
    Path("link").symlink_to("above/private")
    monkeypatch.setattr(Path, "owner", lambda _: "ada")
    monkeypatch.setattr(Path, "group", lambda path: group if path.name == "above" else "ada")
    assert is_accepted(root) == safe
    assert bool(list(Path("above").rglob("jaxplume-*"))) == safe


@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o770])
def test_the_folder_of_the_code_is_for_its_owner_alone(mode, no_cache_yet):
    make_folder(own_folder("."), mode)
    assert not is_accepted(".")


def test_a_folder_of_another_user_is_not_used(no_cache_yet, monkeypatch):
    make_folder(own_folder("."), 0o755)
    lstat = Path.lstat

    def with_another_owner(path):
        fields = list(lstat(path))
        if path == own_folder("."):
            fields[stat.ST_UID] = os.getuid() + 1
        return os.stat_result(fields)

    monkeypatch.setattr(Path, "lstat", with_another_owner)
    assert not is_accepted(".")


def test_new_folders_are_private_under_any_umask(no_cache_yet):
    before = os.umask(0)
    try:
        assert is_accepted("new/cache")
    finally:
        os.umask(before)
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path().glob("new/**")} == {0o700}


def test_loading_code_prints_nothing(tmp_path):
    code = "import jax, jaxplume; jaxplume.enable_compilation_cache(); jax.numpy.sin(jax.numpy.ones(99))"
    environment = {**os.environ, "JAXPLUME_CACHE": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    environment.pop("TF_CPP_MIN_LOG_LEVEL")
    for _ in range(2):
        assert not subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True).stderr
