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
from jaxplume.io.models.catalogue import families
from tests.conftest import ROOT
from tests.support.scenes import matrix_scene
from tests.support.sites import INPUTS, WIDE_ROADS, write_site

ON_FOUR = """
import sys, jax
from jaxplume.cli import main
from jaxplume.integrate.scenes import zoning
assert jax.local_device_count() == 4
zoning._LEVEL_PIECE_HOUR = 1e3
main(sys.argv[1:])
"""


@pytest.mark.parametrize("words", [["run"], ["ensemble", "--vary", "a=0.4:0.7", "--members", "6"]], ids=lambda w: w[0])
def test_four_devices_give_the_result_of_one(words, command, matrices):
    write_site(WIDE_ROADS)
    assert command(*words, *INPUTS, "--out", "one.nc").status == 0
    four = [sys.executable, "-c", ON_FOUR, *words, *INPUTS, "--out", "four.nc"]
    usual_compiler = {"XLA_FLAGS": "", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"} if words == ["run"] else {}
    subprocess.run(four, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"} | usual_compiler, check=True)
    xr.testing.assert_allclose(xr.load_dataset("four.nc"), xr.load_dataset("one.nc"), rtol=1e-4, atol=1e-4)


# Every model, and every method with both a coupled family and one whose wind is given.
CASES = [(name, "points") for name in families()]
CASES += [
    (name, way)
    for name in ("near-surface", "briggs-rural")
    for way in ("matrices", "exact", "briant", "horst-venkatram")
]


@pytest.mark.parametrize(("name", "way"), CASES)
def test_values_and_gradients_lower_for_cuda(name, way, tmp_path):
    model, (sources, receptors, _) = jp.load_model(model=name), write_site(WIDE_ROADS, folder=tmp_path)
    met = jp.read_met(ROOT / "tests/reference/aermod-stack/met.sfc").replace(shear=0.01, stamps=None)
    if way == "points":
        sources = jp.Points(0.0, 0.0, 20.0, 1.0, exit_temperature=400.0, exit_velocity=8.0, diameter=1.0)

    if way == "matrices":
        scene = matrix_scene(sources, receptors[:1])
    else:
        scene = jp.prepare(sources, receptors, method="fast" if way == "points" else way)

    def total(model, scene, met):
        more = (
            scene.footprint(model, met, 1.0).sum() if name == "near-surface" and way in ("points", "matrices") else 0.0
        )
        return jnp.nansum(scene.concentration(model, met)) + more

    module = jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=["cuda"])(model, scene, met).mlir_module()
    assert not re.search(r"custom_call @\S*callback", module)
    assert not re.search(r"[<x]f64", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "dot_general " in line and "contracting" in line)
