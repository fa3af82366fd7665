"""Several devices, and a platform that is not here."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.integrate.evaluation import evaluate
from jaxplume.physics.catalogue import families
from tests.conftest import ROOT
from tests.scenes import matrix_plan
from tests.sites import INPUTS, ROADS, write_site

ON_FOUR = """
import sys, jax
from jaxplume.cli import main
from jaxplume.integrate import plan
assert jax.local_device_count() == 4
plan._LEVEL_PIECE_HOUR = 1e3
main(sys.argv[1:])
"""


@pytest.mark.parametrize("words", [["run"], ["ensemble", "--vary", "a=0.4:0.7", "--members", "6"]], ids=lambda w: w[0])
def test_four_devices_give_the_result_of_one(words, command, monkeypatch):
    write_site(ROADS)
    monkeypatch.setattr("jaxplume.integrate.plan._LEVEL_PIECE_HOUR", 1e3)
    assert command(*words, *INPUTS, "--out", "one.nc").status == 0
    four = [sys.executable, "-c", ON_FOUR, *words, *INPUTS, "--out", "four.nc"]
    subprocess.run(four, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True)
    xr.testing.assert_allclose(xr.load_dataset("four.nc"), xr.load_dataset("one.nc"), rtol=1e-4, atol=1e-4)


ROAD_MODELS = [name for name, family in families().items() if issubclass(family, jp.PlumeModel)]
CASES = [(name, "points") for name in families()]
CASES += [(name, way) for name in ROAD_MODELS for way in ("matrices", "exact", "briant", "horst-venkatram")]


@pytest.mark.parametrize(("name", "way"), CASES)
def test_values_and_gradients_lower_for_cuda(name, way, tmp_path):
    model, (sources, receptors, _) = jp.load_model(model=name), write_site(ROADS, folder=tmp_path)
    met = jp.read_met(ROOT / "tests/reference/aermod-stack/met.sfc").replace(shear=0.01, stamps=None)
    if way == "points":
        sources = jp.Points(0.0, 0.0, 20.0, 1.0, exit_temperature=400.0, exit_velocity=8.0, diameter=1.0)

    def total(model, met):
        if way == "matrices":
            return jnp.nansum(evaluate(matrix_plan(model, sources, receptors[:1]), model, met))
        return jnp.nansum(jp.concentration(model, sources, receptors, met, "fast" if way == "points" else way))

    module = jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=["cuda"])(model, met).mlir_module()
    assert not re.search(r"custom_call @\S*callback", module)
    assert not re.search(r"[<x]f64", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "dot_general " in line and "contracting" in line)
