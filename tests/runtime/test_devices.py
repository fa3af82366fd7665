"""Several devices, and a platform that is not here."""

import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.execution.workload import Workload
from jaxplume.integrate import batches
from jaxplume.integrate.obstacles import part as obstacles
from jaxplume.io.models.catalogue import families
from jaxplume.job.job import checked_job
from jaxplume.members.batches import some_fields, some_rows
from jaxplume.members.members import Members
from jaxplume.members.variation import quantities
from jaxplume.physics.stamps import Clock
from jaxplume.reporting.catalogue import ExtremeOptions
from jaxplume.reporting.report import Report
from jaxplume.runtime import devices
from tests.conftest import ROOT
from tests.support.devices import as_on_gpus
from tests.support.scenes import own_constants_only, table_scene, tables_preferred
from tests.support.sites import INPUTS, POINTS, ROADS, WIDE_ROADS, write_site

SEVERAL = """
import sys, jax, xarray as xr, jaxplume as jp
from jaxplume.cli import main
from tests.support.devices import as_on_gpus, counting
from tests.support.scenes import tables_preferred
from tests.support.sites import write_site
"""
RUN = """
with tables_preferred():
    main(sys.argv[1:])
"""
ENSEMBLE = """
jp.enable_compilation_cache("cache")
site, options = write_site(), {"vary": {"a": "0.4:0.7", "emission_factor": "1:2"}, "members": 300, "percentiles": [90]}
for count in (1, 4, 8):
    with as_on_gpus(count), counting() as counts:
        xr.testing.assert_allclose(jp.ensemble(*site, **options), xr.load_dataset("one.nc"), rtol=1e-4)
    assert 0.9 * counts.computed <= 300 <= counts.computed, counts
    assert counts.copies == counts.batches == -(-300 // (64 * count)), counts
    assert counts.bytes == 4 * counts.computed * 3 * 2, counts
from jaxplume.execution import workload
workload.BLOCK_SECONDS = 1e-5  # Members in spans of hours share out their receptors.
expected = xr.load_dataset("one.nc").isel(member=slice(2))
found = jp.ensemble(*site, samples=expected["sample"].to_pandas(), percentiles=[90])
xr.testing.assert_allclose(found, expected, rtol=1e-4)
for device in jax.devices()[:2] * 2:  # Cached code serves each device.
    with jax.default_device(device):
        jax.clear_caches()
        assert jp.concentration(jp.NearSurface(), *site).devices() == {device}
"""


def on_devices(count, code, *words, **environment):
    environment |= {"JAX_NUM_CPU_DEVICES": str(count), "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", SEVERAL + code, *words], env=os.environ | environment, check=True)


def test_four_devices_give_the_result_of_one(command, tables):
    write_site(WIDE_ROADS, whole_degrees=False)
    assert command("run", *INPUTS, "--out", "one.nc").status == 0
    on_devices(4, RUN, "run", *INPUTS, "--out", "four.nc", XLA_FLAGS="", JAX_DISABLE_MOST_OPTIMIZATIONS="0")
    xr.testing.assert_allclose(xr.load_dataset("four.nc"), xr.load_dataset("one.nc"), rtol=1e-4, atol=1e-4)


def test_batches_for_gpus_hold_real_members_and_are_copied_once(command):
    write_site()
    vary = ["--vary", "a=0.4:0.7", "--vary", "emission_factor=1:2", "--members", 300]
    assert command("ensemble", *INPUTS, *vary, "--percentiles", 90, "--out", "one.nc").status == 0
    on_devices(8, ENSEMBLE)
    assert list(Path("cache").glob("*/jit_*"))


def test_a_full_device_halves_the_batch_and_then_says_so(command, monkeypatch):
    write_site()
    words, sharded, room = ["ensemble", *INPUTS, "--vary", "a=0.4:0.7", "--members", 6, "--out"], devices.sharded, 1

    def limited(function):
        def launch(shared, split):
            if len(jax.tree.leaves(split)[0]) > room:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 GB.")
            return sharded(function)(shared, split)

        return launch

    command(*words, "usual.nc")
    monkeypatch.setattr(devices, "sharded", limited)
    with as_on_gpus():
        assert command(*words, "halved.nc").status == 0
        room = 0
        assert "The device has run out of memory" in command(*words, "none.nc").err
    xr.testing.assert_allclose(xr.load_dataset("halved.nc"), xr.load_dataset("usual.nc"))


def test_quadrature_takes_larger_chunks_on_a_gpu(tmp_path, monkeypatch):
    roads, receptors, met = write_site(ROADS, folder=tmp_path)
    receptors, sizes = jp.Receptors(np.arange(1.0, 1367), 0.0, 1.5), []  # No other test has these shapes.
    monkeypatch.setattr(
        batches, "_unit_concentration", lambda _, air, own, *__: sizes.append(own.z.size) or 0 * own.z[:, None]
    )
    jp.concentration(jp.NearSurface(), roads, receptors, met, "exact")
    usual = max(sizes)
    with as_on_gpus():
        jp.concentration(jp.NearSurface(), roads, receptors, met, "exact")
    assert max(sizes) >= 4 * usual


def test_a_platform_that_fails_gives_its_cause(command, monkeypatch):
    write_site()
    monkeypatch.setattr(jax, "local_devices", mock.Mock(side_effect=RuntimeError("CUDA_ERROR_OUT_OF_MEMORY")))
    assert "cannot start its devices (CUDA_ERROR_OUT_OF_MEMORY)" in command("run", *INPUTS, "--out", "c.nc").err


def assert_lowers(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\S*callback", module)
    assert not re.search(r"[<x]f64", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "dot_general " in line and "contracting" in line)


@pytest.mark.parametrize("study", ["ensemble", "sensitivity", "invert"])
def test_the_studies_lower_for_cuda(study, tmp_path):
    """Members side by side, with their derivatives."""
    sources, receptors, met = write_site(ROADS if study == "ensemble" else POINTS, folder=tmp_path)
    site = {"temperature": 290.0, "cloud_cover": 0.5, "latitude": 48.0, "longitude": 11.0, "clock": Clock("UTC", 0.0)}
    met = jp.estimate_fluxes(met.replace(**site)) if study == "sensitivity" else met
    job, members = (
        checked_job(None, sources, receptors[2:], met, "fast"),
        {"a": np.ones(2), "roughness_factor": np.ones(2)},
    )
    chemistry = {"nox": 30, "no2": 20, "ozone": 60}, jp.Photostationary(0.1), ExtremeOptions([90], [1], [40], [25], 1)
    report = Report(job, *chemistry) if study == "sensitivity" else Report(job, None, None)
    reduction = report.reduction((), False) if study == "invert" else report.of_all_groups("period")
    with tables_preferred(), as_on_gpus():
        work = Workload(report.job, reduction, Members(quantities(report), members, members))
        problem = work.prepared(job.receptors)

    def both(problem, tables):
        return some_rows(problem, (some_fields(problem, tables), tables))

    assert_lowers(both, jax.device_put(problem), work.members.tables[: 1 + (study != "ensemble")])


# Every model, and every method with both a coupled family and one whose wind is given.
CASES = [(name, "points") for name in families()]
CASES += [
    (name, way) for name in ("near-surface", "briggs-rural") for way in ("table", "exact", "briant", "horst-venkatram")
]
CASES += [("aermod", way) for way in ("table", "obstacles")]


@pytest.mark.parametrize(("name", "way"), CASES)
def test_values_and_gradients_lower_for_cuda(name, way, tmp_path):
    model, (sources, receptors, _) = jp.load_model(model=name), write_site(WIDE_ROADS, folder=tmp_path)
    met = jp.read_met(ROOT / "tests/reference/aermod-stack/met.sfc").replace(shear=0.01, stamps=None)
    if way == "points":
        sources = jp.Points(0.0, 0.0, 20.0, 1.0, exit_temperature=400.0, exit_velocity=8.0, diameter=1.0)

    if way == "obstacles":
        own = {"barrier_height": np.array([4.0, 0, 0]), "barrier_offset": 9.0, "elevation": np.array([0, 5.0, 0])}
        with mock.patch.object(obstacles, "_BRIEF", 0.0):
            scene = jp.prepare(sources.replace(**own), receptors.replace(elevation=0.0), model=model)
    elif way == "table":
        with own_constants_only():
            scene = table_scene(sources, receptors[:1], model=model, met=met[:8])
    else:
        scene = jp.prepare(sources, receptors, method="fast" if way == "points" else way)

    def total(model, scene, met):
        more = scene.footprint(model, met, 1.0).sum() if name == "near-surface" and way in ("points", "table") else 0.0
        return jnp.nansum(scene.concentration(model, met)) + more

    assert_lowers(jax.value_and_grad(total), model, scene, met)
