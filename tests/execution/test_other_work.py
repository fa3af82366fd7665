"""Saved work serves only the job that made it, and no other job deletes it."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.execution.fingerprints import Fingerprint
from jaxplume.execution.storage import FolderStorage
from jaxplume.job.job import checked_job
from jaxplume.study import regression
from tests.support.decks import REFERENCE
from tests.support.sites import INPUTS, POINTS, write_site

MODEL = """
import jax, jax.numpy as jnp, numpy as np, jaxplume as jp
SCALE = 1.0
TABLE = np.linspace(1, 2, 5000)

@jax.jit
def helper(distance):
    return jnp.interp(distance, np.arange(5000.0), TABLE)

class Own(jp.PlumeModel):
    vertical: float = 0.06

    def vertical_spread(self, distance, wind, air):
        return self.vertical * distance

    def lateral_spread(self, distance, wind, growth, air):
        return SCALE * 0.15 * distance * helper(distance)
"""
RUN = ["run", *INPUTS, "--out", "c.nc"]
COMPARE = ["compare", *INPUTS[2:], "--out", "c.nc", "--scenario=a=sources.csv", "--scenario=b=twice.csv"]
THIRD = "--scenario=c=sources.csv"


@pytest.fixture
def site(command):
    return write_site()


@pytest.fixture
def interrupted(command, monkeypatch):
    """Runs a command until it has saved so many blocks."""

    def call(blocks, *words):
        checkpoint, saved = FolderStorage.checkpoint, []

        def stopping(*given, **last):
            saved.append(checkpoint(*given, **last))
            if len(saved) == blocks:
                raise SystemExit(9)

        with monkeypatch.context() as patch:
            patch.setattr(FolderStorage, "_patience", 0.0)
            patch.setattr(FolderStorage, "checkpoint", stopping)
            assert command(*words).status == 9

    Path("twice.csv").write_text(POINTS + POINTS.partition("\n")[2])
    return call


def defined(text):
    names = {"__name__": __name__}
    exec(text, names)
    return names


def saved_files():
    return {path: path.read_bytes() for path in Path(".c.nc.resume").rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("self.vertical * distance", "self.vertical * distance**0.99", False),
        ("SCALE = 1.0", "SCALE = 1.000001", False),
        ("5000)\n", "5000)\nTABLE[3210] += 0.01\n", False),
        ("0.06\n", "0.06\n    weighs_by_radius = True\n", False),
        ("return SCALE", "# A comment.\n        return SCALE", True),
    ],
    ids=["method", "global", "array of a helper", "attribute", "comment"],
)
def test_a_fingerprint_covers_a_users_formula(old, new, is_same, site):
    job = checked_job(None, *site, "fast")
    first, second = (replace(job, model=defined(text)["Own"]()) for text in (MODEL, MODEL.replace(old, new)))
    assert Fingerprint(second, []).matches(Fingerprint(first, []).text) == is_same


def test_a_store_of_another_formula_is_refused_and_its_cure_gives_the_new_result(site):
    first = jp.run(*site, model=defined(MODEL)["Own"](), out="a.zarr").load()
    xr.testing.assert_identical(jp.run(*site, model=defined(MODEL)["Own"](), out="a.zarr").load(), first)
    wider = defined(MODEL.replace("SCALE = 1.0", "SCALE = 3.0"))["Own"]()
    with pytest.raises(jp.InputError, match="To start afresh, delete the folder"):
        jp.run(*site, model=wider, out="a.zarr")
    shutil.rmtree("a.zarr")
    assert jp.run(*site, model=wider, out="a.zarr").concentration.max() < 0.7 * first.concentration.max()


def test_compiled_code_is_dropped_if_a_class_stays_and_its_formula_changes(site, monkeypatch):
    """So it does in a notebook, when the cell of a helper is run again."""
    cleared = []
    monkeypatch.setattr("jax.clear_caches", lambda: cleared.append(True))  # The other tests need what is compiled.
    names = defined(MODEL)
    job = replace(checked_job(None, *site, "fast"), model=names["Own"]())
    first = Fingerprint(job, []).text
    assert Fingerprint(job, []).matches(first)
    assert not cleared
    names["SCALE"] = 2.0
    assert not Fingerprint(job, []).matches(first)
    assert cleared


@pytest.mark.parametrize("family", [jp.Aermod, jp.Shear, jp.VanUlden], ids=lambda own: own.__name__)
def test_a_point_model_can_be_the_base_of_a_users(family, site):
    met = jp.read_met(REFERENCE / "aermod-stack/met.sfc").replace(shear=0.01, stamps=None)
    job = replace(checked_job(None, *site, "fast"), met=met)

    def fingerprint(share):
        class Own(family):
            def unit_concentration(self, air, spot):
                return share * super().unit_concentration(air, spot)

        return Fingerprint(replace(job, model=Own()), []).text

    assert fingerprint(0.5) != fingerprint(0.6)


def test_a_store_of_another_chemistry_is_refused(site):
    def chemistry(share):
        class Own(jp.Arm2):
            def no2(self, nox):
                return share * nox

        return Own()

    jp.run(*site, no2=chemistry(0.3), background=0, out="a.zarr")
    with pytest.raises(jp.InputError, match="another formula"):
        jp.run(*site, no2=chemistry(0.4), background=0, out="a.zarr")


@pytest.mark.parametrize(
    ("blocks", "first", "second"),
    [
        (1, RUN, [*RUN, "--constants", "refit"]),
        (1, RUN, COMPARE),
        (1, COMPARE, RUN),
        (2, COMPARE, [*COMPARE[:-1], "--scenario=b=sources.csv"]),
        (3, [*COMPARE, THIRD], COMPARE),
    ],
    ids=["constants", "run then compare", "compare then run", "a later scenario", "fewer scenarios"],
)
def test_a_slip_costs_no_work(blocks, first, second, site, command, interrupted):
    interrupted(blocks, *first)
    before = saved_files()
    refused = command(*second)
    assert refused.status == 1
    assert ".c.nc.resume: this holds unfinished work" in refused.err
    assert "To start afresh, delete this folder" in refused.err
    assert saved_files() == before
    assert "Resuming" in command(*first).err
    interrupted(blocks, *first)
    shutil.rmtree(".c.nc.resume")
    assert command(*second).status == 0


def test_a_damaged_checkpoint_is_computed_again(site, command, interrupted):
    interrupted(1, *RUN)
    Path(".c.nc.resume/.checkpoint.npz").write_bytes(b"PK")
    done = command(*RUN)
    assert (done.status, "its checkpoint is damaged" in done.err) == (0, True)


def test_a_checkpoint_that_kept_aermets_code_for_a_gap_still_matches(site):
    def fingerprint(gap):
        met = site[2].replace(obukhov_length=np.r_[gap, site[2].obukhov_length[1:]])
        return Fingerprint(checked_job(None, *site[:2], met, "fast"), ["run"])

    assert fingerprint(np.nan).matches(fingerprint(-99999.0).text)
    assert not fingerprint(np.nan).matches(fingerprint(-50.0).text)


@pytest.mark.parametrize(("blocks", "share"), [(1, 25), (2, 75), (3, 100)])
def test_a_comparison_gives_the_share_of_all_its_scenarios(blocks, share, site, command, interrupted):
    """They have 2, 4 and 2 sources."""
    interrupted(blocks, *COMPARE, THIRD)
    lines = command(*COMPARE, THIRD).err.splitlines()
    assert [line for line in lines if "Resuming" in line] == [f"Resuming: {share} % of the work is done already."]


def test_a_fit_counts_its_steps_and_one_that_cannot_settle_blocks_no_other(site, command, interrupted, monkeypatch):
    hourly = jp.run(*site, model=jp.NearSurface(a=0.4), background=5).total
    hourly.to_dataframe("concentration").reset_index()[["time", "name", "concentration"]].to_csv("m.csv", index=False)
    words = ["invert", *INPUTS, "--monitors", "m.csv", "--out", "c.nc"]
    interrupted(2, *words, "--free", "a")
    with monkeypatch.context() as patch:
        patch.setattr(regression, "MOST_STEPS", 4)
        said = command(*words, "--free", "a").err
    assert "Resuming: 2 steps and 0 % of the next are done" in said
    assert "100 %" not in said
    assert "Free fewer constants" in said
    assert command(*words).status == 0


def test_drafts_that_a_killed_command_left_are_removed_by_the_next(site, command):
    for name in (".layout.png.0123abcd.part", ".other.png.0123abcd.part"):
        Path(name).touch()
    assert command("check", *INPUTS, "--out", "layout.png").status == 0
    assert [name for name in os.listdir() if name.startswith(".")] == [".other.png.0123abcd.part"]


FILLING_DISK = """
import gc, pathlib, resource, numpy as np
from jaxplume.io.results.layout import Layout, described, names
from jaxplume.io.results.netcdf import write_netcdf

for count, room in ((10, 0), (10, 3000), (150_000, 5_000_000)):
    values = described(("receptor",), np.ones(count), "value")
    layout = Layout({}, {"value": values, "name": names("receptor", list(map(str, range(count))), "name")})
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        write_netcdf(pathlib.Path("c.nc"), layout)
    except OSError:
        print("refused")
    gc.collect()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="A limit on the size of files stands for the full disk")
def test_python_lives_on_if_the_disk_fills_under_a_netcdf_file(tmp_path):
    done = subprocess.run([sys.executable, "-B", "-c", FILLING_DISK], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["refused"] * 3), done.stderr
