"""Several pollutants in one job, and scenarios with backgrounds of their own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from jaxplume.execution import driver
from jaxplume.integrate.geometry import Network
from jaxplume.integrate.scope import Scope, Variant, usable_weather
from jaxplume.integrate.table.draft import Draft
from jaxplume.members.members import Members
from tests.support.sites import weather_table, write_site


@pytest.fixture
def site(command):
    return write_site()


@pytest.fixture
def pollutants(site):
    """They differ in their groups, their variables, their labels and their usable hours."""
    dust = site[0].replace(emission=site[0].emission * [0.1, 0.4], group=("yard", "quarry"))
    air = weather_table(48)[["time"]].assign(concentration=np.linspace(5, 20, 48)).drop(30)
    return {
        "NOx": {"no2": jp.Arm2(), "background": 18, "percentiles": [90]},
        "PM10": {"sources": dust, "background": air, "percentiles": [50, 90], "day_limits": [12]},
        "PM2.5": {"background": 6, "local_background": [5, 6, 7], "percentiles": [50]},
    }


def assert_holds(together, name, alone):
    """A pollutant has its own values, and gaps wherever only others have any."""
    own = together.sel(pollutant=name, drop=True)
    for key, expected in alone.data_vars.items():
        found = own[key].sel({axis: alone[axis] for axis in expected.dims if axis in alone.coords})
        xr.testing.assert_allclose(*xr.broadcast(found.reset_coords(drop=True), expected.reset_coords(drop=True)))
    assert all(own[key].isnull().all() for key in own.data_vars if key not in alone)


@pytest.mark.parametrize(
    ("study", "options"),
    [
        (jp.run, {}),
        (jp.ensemble, {"samples": {"emission_factor": [1, 2]}, "quantiles": [0.5]}),
        (jp.sensitivity, {"parameters": ["emissions"]}),
    ],
    ids=["run", "ensemble", "sensitivity"],
)
def test_each_pollutant_equals_its_own_study(study, options, site, pollutants):
    pollutants = (
        pollutants
        if study is jp.run
        else {"NOx": {"background": 3}, "PM10": {"sources": pollutants["PM10"]["sources"]}}
    )
    together = study(*site, pollutant=pollutants, **options)
    assert together.concentration.dims[-1] == "pollutant"
    for name, own in pollutants.items():
        alone = study(**{"sources": site[0], "receptors": site[1], "met": site[2]} | own, **options)
        assert_holds(together, name, alone)


def test_what_a_pollutant_lacks_is_a_gap_and_a_lacking_group_adds_nothing(site, pollutants):
    found = jp.run(*site, average="period", pollutant=pollutants)
    assert (found.concentration.sel(pollutant="NOx", group="quarry") == 0).all()
    assert found.total_percentile.sel(pollutant="PM2.5", percentile=90).isnull().all()
    assert found.hours_used.data.tolist() == [[47, 46, 47]]
    assert (found.usable_hours_PM10, found.no2_method_NOx, found.calm_hours) == (46, "arm2", 1)
    one = jp.run(*site, pollutant={"NOx": pollutants["NOx"]})
    xr.testing.assert_identical(one, jp.run(*site, pollutant="NOx", **pollutants["NOx"]))


def test_faults_name_their_pollutant_before_any_work(site, monkeypatch):
    monkeypatch.setattr(driver, "Computation", None)
    for own, message in (({"background": -1}, "For 'B': Give a background"), ({"met": 1}, "same for all")):
        with pytest.raises(jp.InputError, match=message):
            jp.run(*site, pollutant={"A": {}, "B": own})
    with pytest.raises(jp.InputError, match="are the same"):
        jp.run(*site, pollutant={"PM2.5": {}, "pm2_5": {}})


def test_pollutants_that_differ_only_by_their_emissions_share_a_plan(site, monkeypatch):
    made, plan = [], Members.plan
    monkeypatch.setattr(
        Members, "plan", lambda self, job, summed: made.append(job.pollutant) or plan(self, job, summed)
    )
    factors = {"first": [1, 1], "like": [0.1, 0.15], "unlike": [1, 5]}
    each = {name: {"sources": site[0].replace(emission=site[0].emission * by)} for name, by in factors.items()}
    each["higher"] = {"sources": site[0].replace(height=3.0)}
    found = jp.run(*site, pollutant=each).concentration
    assert made == ["first", "higher"]
    np.testing.assert_allclose(found.sel(pollutant="like"), found.sel(pollutant="first") * [0.1, 0.15], rtol=1e-5)


def test_a_table_is_shared_unless_other_emissions_need_a_finer_one():
    """Meander's peak matters only if the far link, which points at the home, gives much of its value."""
    x1, y1, x2, y2 = np.transpose([[8000.0, 0, 8200, 0], [-1500, -100, -1500, 100]])
    roads = jp.Roads(x1, y1, x2, y2, 1.0, 2.0, 1.0)
    home, met = jp.Receptors(0.0, 0.0, 1.5), jp.Weather(np.full(8, 7.7), 0, 50, 0.8, 708, 1.5, 1700)
    scope = Scope([Variant(jp.NearSurface(), usable_weather(jp.NearSurface(), met), {})], 8)
    near, nearer, far = (Network(roads.replace(emission=np.array(q)), home) for q in ([0.02, 1], [0.01, 3], [1.0, 0]))
    design = Draft(near, scope, 1e10).design()
    assert design.for_emissions(nearer).sections is design.sections
    assert design.for_emissions(far) is None


@pytest.mark.parametrize("out", ["c.nc", "c.zarr"])
def test_an_interrupted_job_keeps_the_pollutants_that_are_done(out, site, pollutants, monkeypatch):
    expected, computation, computed = jp.run(*site, pollutant=pollutants), driver.Computation, []

    def counted(work, block):
        computed.append(work.job.pollutant)
        if computed == list(pollutants):
            raise KeyboardInterrupt
        return computation(work, block)

    monkeypatch.setattr(driver, "Computation", counted)
    with pytest.raises(KeyboardInterrupt):
        jp.run(*site, pollutant=pollutants, out=out)
    with pytest.raises(jp.InputError, match="other inputs"):
        jp.run(*site, pollutant=pollutants | {"PM10": {}}, out=out)
    with jp.run(*site, pollutant=pollutants, out=out) as found:
        xr.testing.assert_equal(found, expected)
    assert computed == ["NOx", "PM10", "PM2.5", "PM2.5"]


def test_a_folder_of_other_files_is_no_store(site, pollutants):
    Path("c.zarr").mkdir()
    Path("c.zarr/mine.txt").write_text("mine")
    with pytest.raises(jp.InputError, match="other inputs"):
        jp.run(*site, pollutant=pollutants, out="c.zarr")


def test_a_fit_of_several_pollutants_gives_each_its_own_factor(site):
    site = site[0].replace(group="all"), *site[1:]
    mean = jp.run(*site, average="period").concentration.data.ravel()
    each = {
        name: {"monitors": {"name": site[1].name, "concentration": 4 + factor * mean}}
        for name, factor in (("CO", 2), ("PM10", 0.5))
    }
    jp.invert(*site, background=4, pollutant=each, out=["fit.nc", "fit.csv"]).close()
    for fit in ("fit.nc", "fit.csv"):
        found = jp.run(*site, average="period", background=4, inversion=fit, pollutant={"PM10": {}, "CO": {}})
        np.testing.assert_allclose(found.total[0], 4 + np.outer(mean, [0.5, 2]), rtol=1e-3)
        with pytest.raises(jp.InputError, match="has fits for 'CO', 'PM10', and none for this job"):
            jp.run(*site, inversion=fit, pollutant="SO2")


def test_scenarios_have_their_own_backgrounds_and_the_same_hours(site):
    air = weather_table(48)[["time"]].assign(concentration=np.linspace(5, 20, 48))
    later = {"sources": site[0], "background": air.drop(30), "time_factors": np.full(48, 0.5)}
    found = jp.compare({"now": site[0], "later": later}, *site[1:], background=20)
    hours = pd.DataFrame(jp.run(*site).concentration.sum("group").data).drop([3, 30])
    expected = [hours.mean() + 20, hours.mean() / 2 + air.concentration.drop([3, 30]).mean()]
    np.testing.assert_allclose(found.total, expected, rtol=1e-4)
    assert found.usable_hours == 46
    with pytest.warns(jp.InputWarning, match="replaces each scenario's own"):
        jp.compare({"now": site[0], "later": later}, *site[1:], background=20, samples={"background": [1, 2]})
    with pytest.raises(jp.InputError, match="for all of them or for none"):
        jp.compare({"now": site[0], "later": later}, *site[1:])


def test_a_long_table_takes_means_by_day(site):
    found = jp.compare(
        {"a": site[0], "b": site[0]}, *site[1:], average="day", pollutant={"CO": {}, "SO2": {}}, out="c.csv"
    )
    table = pd.read_csv("c.csv").query("variable == 'concentration'")
    np.testing.assert_allclose(table.value, found.concentration.data.ravel(), rtol=1e-6)
    assert list(table.pollutant[:2]) == ["CO", "SO2"]
