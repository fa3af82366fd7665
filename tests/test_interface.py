"""What a release promises: its signatures and flags stay, and the files that it stored still open.

`stored/interface.txt` only grows. `python -m tests.test_interface` prints today's lines.
"""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import typer
import xarray as xr

import calibrate
import jaxplume as jp
from jaxplume.cli.app import build_app
from jaxplume.io.site.frames import Frame
from jaxplume.job.job import checked_job
from tests.conftest import ROOT
from tests.support.sites import INPUTS

STORED = ROOT / "tests/stored"
METHODS = {
    "Arm2": ["no2"],
    "Dutch": ["no2"],
    "Fit": ["save"],
    "Photostationary": ["no2"],
    "PlumeModel": ["vertical_spread", "lateral_spread"],
    "Problem": ["evaluate"],
    "Scene": ["concentration", "mean", "footprint", "matrix", "covers", "with_emissions"],
}


def parameters(name, function):
    yield name
    for index, each in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if each.kind == each.KEYWORD_ONLY else f"position {index}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        if name not in (
            "calibrate.Fit",
            "calibrate.Campaign",
            "calibrate.Predictor",
            "jaxplume.Deck",
            "jaxplume.Problem",
            "jaxplume.Scene",
        ):  # Users get these, and do not build them.
            yield f"{name}: {each.name}{default}, {place}"


def interface():
    for package in (jp, calibrate):
        for name in (name for name in package.__all__ if name != "__version__"):
            thing, full = getattr(package, name), f"{package.__name__}.{name}"
            yield from [full] if name.startswith("Input") else parameters(full, thing)
            for method in METHODS.get(name, []):
                yield from parameters(f"{full}.{method}", getattr(thing, method))
    for name, command in typer.main.get_command(build_app()).commands.items():
        for each in command.params:
            for flag in (*each.opts, *each.secondary_opts):
                yield f"jaxplume {name} {flag}" + ("" if each.default is None else f" = {each.default}")


def test_signatures_and_flags_are_those_released():
    assert sorted(interface()) == (STORED / "interface.txt").read_text().splitlines()


@pytest.fixture
def stored(command):
    """The inputs and outputs of format version 1, in the test's folder."""
    shutil.copytree(STORED / "1", ".", dirs_exist_ok=True)
    return jp.read_sources("sources.csv"), jp.read_receptors("homes.csv"), jp.read_met("met.csv")


def test_a_stored_fit_gives_its_constants_and_members(stored):
    assert jp.load_model("fit.json").a == pytest.approx(0.4942, abs=1e-3)
    assert jp.ensemble(*stored, samples="fit.json", members=3).sample.shape == (3, 6)


def test_stored_fits_give_options_and_prediction_intervals():
    second = jp.load_model(STORED / "2/fit.json")
    assert (second.least_sigma_v, second.meander_scale) == (0.2, pytest.approx(0.5, abs=0.5))
    with pytest.warns(jp.InputWarning, match="no site effects"):
        table = calibrate.predict(STORED / "1/fit.json", "idaho-falls")
    assert 0.85 < table.observed.between(table.lower, table.upper).mean() < 1


@pytest.mark.parametrize("name", ["inversion.nc", "inversion.csv"])
def test_a_stored_inversion_applies(name, stored):
    """It was fitted to readings that had factors of 2 and 0.5, and a background of 7."""
    expected = (jp.run(*stored).concentration * [2, 0.5]).sum("group", skipna=False) + 7
    np.testing.assert_allclose(jp.run(*stored, inversion=name).total, expected, rtol=1e-3)


def test_stored_results_have_todays_layout_and_values(stored, command):
    period = ["run", *INPUTS, "--average", "period", "--no2", "arm2", "--background", 18, "--ranks", 1]
    assert command(*period, *(f"--out=new.{ending}" for ending in ("nc", "csv", "gpkg", "tif"))).status == 0
    assert command("ensemble", *INPUTS, "--vary", "a=0.4:0.7", "--members", 3, "--out", "members.csv").status == 0
    old, new = xr.load_dataset("period.nc"), xr.load_dataset("new.nc")
    xr.testing.assert_allclose(new[list(old)], old, rtol=1e-3)
    assert (old.format_version, set(old.attrs) - set(new.attrs)) == (1, set())
    for before, after in (("period.csv", "new.csv"), ("ensemble.csv", "members.csv")):
        pd.testing.assert_frame_equal(pd.read_csv(after), pd.read_csv(before), rtol=1e-3)
    layers = [pyogrio.read_info(f"{name}.gpkg") for name in ("period", "new")]
    assert (list(layers[0]["fields"]), layers[0]["layer_metadata"]["format_version"]) == (
        list(layers[1]["fields"]),
        "1",
    )
    with rasterio.open("period.tif") as before, rasterio.open("new.tif") as after:
        assert (before.descriptions, before.tags()["format_version"]) == (after.descriptions, "1")
        np.testing.assert_allclose(after.read(), before.read(), rtol=1e-3)


@pytest.mark.parametrize("name", ["killed.nc", "killed.zarr"])
def test_a_stored_checkpoint_resumes(name, stored, command):
    said = command("run", *INPUTS, "--out", name).err
    assert "Resuming: 75 %" in said
    assert f"mixes the work of jaxplume 0.1.0 and {jp.__version__}" in said
    result = xr.load_dataset(Path(name), engine="zarr" if name.endswith("zarr") else None)
    xr.testing.assert_allclose(result, jp.run(*stored), rtol=1e-3, atol=1e-6)


LIMITS = "--no2 arm2 --background 18 --percentiles 50,98 --ranks 1,2 --hour-limits 20 --day-limits 19 --day-hours 5"
INTERRUPTED = {
    "years": ["run", *INPUTS[:5], "new-year.csv", *LIMITS.split(), "--average", "period"],
    "spans": ["ensemble", *INPUTS, *LIMITS.split(), "--vary", "a=0.4:0.7", "--members", 3],
    "shares": ["sensitivity", *INPUTS, "--parameters", "a,c", "--at", 0],
}


@pytest.mark.parametrize(
    ("release", "name", "share"),
    [("2", "years", 75), ("2", "spans", 33), ("2", "shares", 80), ("3", "years", 75), ("3", "spans", 41)],
)
def test_a_stored_checkpoint_of_half_done_sums_resumes(release, name, share, stored, command):
    """Release 2 wrote format 1, and its half-done member and shares are begun again."""
    shutil.copy(STORED / "2/new-year.csv", ".")
    shutil.copytree(STORED / release / f".{name}.nc.resume", ".c.nc.resume")
    assert f"Resuming: {share} %" in command(*INTERRUPTED[name], "--out", "c.nc").err
    assert command(*INTERRUPTED[name], "--out", "whole.nc").status == 0
    xr.testing.assert_allclose(xr.load_dataset("c.nc"), xr.load_dataset("whole.nc"), rtol=1e-3, atol=1e-5)


def test_fingerprints_are_those_of_release_1(stored, command):
    """It made the stored ones in the same way. Between them they hold every class that a fingerprint names."""
    options = "--time-zone UTC+1 --no2 arm2 --background 18 --ranks 1 --percentiles 98 --average day --out c.zarr"
    assert command("run", *INPUTS, *options.split()).status == 0
    site = (record.replace(frame=Frame("EPSG:25832", (11.0, 48.0))) for record in stored[:2])
    found = np.load("c.zarr/.checkpoint.npz")["inputs"], checked_job(None, *site, stored[2], "fast").fingerprint()
    assert list(found) == Path("fingerprints.txt").read_text().split()


if __name__ == "__main__":
    print(*sorted(interface()), sep="\n")
