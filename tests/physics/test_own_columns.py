"""A family that reads the user's own hourly columns."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxplume as jp
from jaxplume.execution.fingerprints import Fingerprint
from jaxplume.integrate.scope import Scope, Variant, usable_weather
from jaxplume.job.job import checked_job
from tests.conftest import ROOT
from tests.support.scenes import hand_made_scene
from tests.support.sites import INPUTS, weather_table

pytestmark = pytest.mark.xdist_group("columns")

ROAD = jp.Roads(0.0, -150.0, 0.0, 150.0, 1.0, 2.0, 1e-3)
HOMES = jp.Receptors(np.array([8.0, 90.0]), 0.0, 1.5)
FLOW = np.array([0, 500, np.nan, 4000, 1500, 800, 2500, 100.0])


class Stirred(jp.PlumeModel):
    """The wind is 3 m/s at all heights, so a long road across it has a closed form."""

    vertical: float = 0.05
    columns = ("flow",)

    def vertical_spread(self, distance, wind, air):
        return self.vertical * (1 + air.columns["flow"] / 1000) * distance

    def lateral_spread(self, distance, wind, growth, air):
        return 0.15 * distance

    def effective_wind(self, air, height, centre, floor):
        return 3 + jnp.zeros_like(centre)


MODEL = Stirred(meander=False)


def closed_form(flow, vertical=0.05, sigma_z0=2.0):
    """With the axes (hour, receptor)."""
    sigma_z = np.hypot(vertical * (1 + flow[:, None] / 1000) * HOMES.x, sigma_z0)
    return 1e3 * (stats.norm.pdf(0.5, 0, sigma_z) + stats.norm.pdf(2.5, 0, sigma_z)) / 3


def table(flow=FLOW):
    return weather_table(8)[["time", "wind_speed", "wind_height", "friction_velocity", "obukhov_length"]].assign(
        roughness=0.1, wind_direction=270.0, flow=flow
    )


@pytest.fixture(scope="module")
def met():
    return jp.read_met(table(), keep=Stirred.columns)


def test_a_run_its_members_and_a_gradient_have_the_closed_form(met):
    result = jp.run(ROAD, HOMES, met, model=MODEL)
    np.testing.assert_allclose(result.concentration[..., 0], closed_form(FLOW), rtol=1e-3)
    members = jp.ensemble(ROAD, HOMES, met, model=MODEL, samples={"flow_factor": [1, 3]}).concentration
    np.testing.assert_allclose(members, [np.nanmean(closed_form(FLOW * k), axis=0) for k in (1, 3)], rtol=1e-3)

    def total(flow):
        return jnp.nansum(jp.concentration(MODEL, ROAD, HOMES, met.replace(flow=flow), "exact"))

    by_difference = np.nan_to_num(closed_form(FLOW + 1) - closed_form(FLOW - 1)).sum(axis=1) / 2
    np.testing.assert_allclose(jax.jit(jax.grad(total))(FLOW), by_difference, rtol=5e-3)


def test_a_table_has_the_closed_form_and_gives_away_flows_that_it_does_not_hold(met):
    scene = hand_made_scene(MODEL, ROAD, HOMES, met)
    assert scene.covers(MODEL, met).all()
    np.testing.assert_allclose(scene.concentration(MODEL, met)[..., 0], closed_form(FLOW), rtol=0.01)
    other = met.replace(flow=np.r_[-950, FLOW[1:] * 40])
    assert not scene.covers(MODEL, other).all()
    np.testing.assert_allclose(scene.concentration(MODEL, other)[..., 0], closed_form(other.columns["flow"]), rtol=0.01)


def test_the_command_reads_the_columns_of_a_named_class(command):
    table().rename(columns={"flow": "Kfz"}).to_csv("met.csv", index=False)
    Path("sources.csv").write_text("x1,y1,x2,y2,height,sigma_z0,emission\n0,-150,0,150,1,2,0.001\n")
    Path("homes.csv").write_text("x,y,z\n8,0,1.5\n90,0,1.5\n")
    words = ["run", *INPUTS, "--no-meander", "--out", "c.nc", "--model"]
    assert "the header lacks flow" in command(*words, f"{__name__}:Stirred").err
    assert command(*words, f"{__name__}:Stirred", "--met-column", "flow=Kfz").status == 0
    np.testing.assert_allclose(xr.load_dataset("c.nc").concentration[..., 0], closed_form(FLOW), rtol=1e-3)
    for name, message in (("own.py:A", "write own:Mine"), ("absent:A", "current folder"), ("math:pi", "no such model")):
        assert message in command(*words, name).err


def test_columns_follow_their_rows_and_reach_trials_and_fingerprints(met):
    joined = jp.read_met([table()[:3], table()[3:]], keep="flow")
    np.testing.assert_array_equal(joined[[6, 1]].columns["flow"], [2500, 500])
    busy = np.where(np.arange(5000) == 3210, 9000.0, 100.0)
    alike = jp.Weather(np.linspace(2, 3, 5000), 0, 10, 0.3, 50, 0.1, columns={"flow": busy})
    assert 3210 in Scope([Variant(MODEL, usable_weather(MODEL, alike), {})], 5000).unlike_hours[:4]
    jobs = [checked_job(MODEL, ROAD, HOMES, each, "fast") for each in (met, joined, met.replace(flow=FLOW + 1))]
    first, same, other = (Fingerprint(job, []).text for job in jobs)
    assert first == same != other


def test_a_column_that_could_mislead_is_named(met):
    with pytest.warns(jp.InputWarning, match="row 1, column flow: '-999' looks like a code"):
        assert np.isnan(jp.read_met(table([0, -999, *[1] * 6]), keep="flow").columns["flow"][1])
    with pytest.warns(jp.InputWarning, match="the unit 'km/h' is not applied"):
        jp.read_met(table().rename(columns={"flow": "flow (km/h)"}), keep="flow")
    with pytest.raises(jp.InputError, match="repeats the time"):
        jp.read_met(pd.concat([table(), table(FLOW + 1)]), keep="flow")
    with pytest.raises(jp.InputError, match="AERMET file has no column flow"):
        jp.read_met(ROOT / "tests/reference/aermod-stack/met.sfc", keep="flow")
    with pytest.raises(jp.InputError, match="needs the columns flow"):
        jp.run(ROAD, HOMES, met.replace(columns=None), model=MODEL)
    with pytest.raises(ValueError, match="needs the weather's column flow"):
        jp.concentration(MODEL, ROAD, HOMES, met.replace(columns=None))
    with pytest.raises(jp.InputError, match="'height' has the name of another quantity"):
        jp.problem(ROAD, HOMES, met.replace(columns={"flow": FLOW, "height": 1.0}), model=MODEL)


def test_the_constant_sigma_z0_replaces_that_of_sources_which_have_one(met):
    with pytest.warns(jp.InputWarning, match="sigma_z0 of 0.7 m replaces"):
        result = jp.run(ROAD, HOMES, met, model=MODEL.replace(sigma_z0=0.7))
    np.testing.assert_allclose(result.concentration[..., 0], closed_form(FLOW, sigma_z0=0.7), rtol=1e-3)
    bare = jp.run(ROAD.replace(sigma_z0=0.0), HOMES, met, model=MODEL.replace(sigma_z0=0.7))
    np.testing.assert_allclose(bare.concentration[..., 0], closed_form(FLOW, sigma_z0=0.0), rtol=1e-3)
