"""Each study on a GPU against the CPU. They are skipped without a card; `pytest -m gpu` runs them alone."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from tests.support.scenes import random_weather, tables_preferred
from tests.support.sites import WIDE_ROADS, write_site

pytestmark = [pytest.mark.gpu, pytest.mark.computes]

NO2 = {"no2": jp.Arm2(), "background": 14, "percentiles": [99.8]}


def inverted(roads, homes, met):
    with jax.default_device(jax.devices("cpu")[0]):
        hours = jp.run(roads, homes, met, method="exact").concentration
    readings = ((hours * [2, 0.5]).sum("group", skipna=False) + 7).to_pandas().set_axis(homes.name, axis=1)
    table = pd.melt(readings.dropna().reset_index(), "time", var_name="name", value_name="concentration")
    return jp.invert(roads, homes, met, table)[["factor", "background"]]


def mapped(roads, _, __):
    places = np.random.default_rng(0).uniform(-1000, 1000, (2, 20_000))
    found = jp.run(roads, jp.Receptors(*places, 1.5), random_weather(0, 8760), average="period")
    assert "convolution" in found.plan
    return found


STUDIES = {
    "run": lambda *site: jp.run(*site, **NO2),
    "exact": lambda *site: jp.run(*site, method="exact"),
    "map": mapped,
    "ensemble": lambda *site: jp.ensemble(*site, vary={"a": "0.4:0.8", "c": "1:2"}, members=100, **NO2),
    "sensitivity": lambda *site: jp.sensitivity(*site, parameters=["all"], at=0),
    "compare": lambda roads, *others: jp.compare({"old": roads, "new": roads[:2]}, *others),
    "invert": inverted,
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_on_a_gpu_equals_that_on_the_cpu(name, tmp_path):
    if jax.default_backend() != "gpu":
        pytest.skip("JAX finds no GPU")
    site = write_site(WIDE_ROADS, hours=480, folder=tmp_path)
    with tables_preferred():
        found = STUDIES[name](*site)
        with jax.default_device(jax.devices("cpu")[0]):
            expected = STUDIES[name](*site)
    xr.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
