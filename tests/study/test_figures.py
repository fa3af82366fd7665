"""The public figures show the numbers of their results, and every picture can be a PDF or an SVG."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxplume as jp
from tests.conftest import ROOT
from tests.support.sites import INPUTS, write_site

VARY = {"emission_works_factor": "0:2", "emission_yard_factor": "0:2"}


@pytest.fixture
def site(command):
    return write_site()


def new_axes():
    return Figure().add_subplot()


def dots_of(axes):
    return axes.collections[0].get_array()


def test_a_map_shows_the_value_that_is_named(site):
    result = jp.run(*site, background=5, percentiles=[50, 90], pollutant="PM10")
    expected = {
        None: result.total.mean("time"),
        "concentration": result.concentration.mean("time").sum("group"),
        "concentration_yard": result.concentration.sel(group="yard").mean("time"),
        "total_percentile_90": result.total_percentile.sel(percentile=90),
    }
    for of, values in expected.items():
        axes = new_axes()
        assert jp.plot_map(result, axes, of=of, sources=site[0]) is axes
        np.testing.assert_allclose(dots_of(axes), values, rtol=1e-5)
    assert axes.get_title() == "PM10: percentile 90 of the hours"
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), [[8, -20], [-90, 60], [700, -300]])
    days = jp.run(*site, background=5, average="day")  # The first day has an hour less.
    np.testing.assert_allclose(dots_of(jp.plot_map(days)), expected[None], rtol=1e-5)
    pyplot.close("all")
    with pytest.raises(jp.InputError, match=r"Choose from: total_percentile_50, total_percentile_90\."):
        jp.plot_map(result, of="total_percentile")
    with pytest.raises(jp.InputError, match=r"no elasticity\. Give one of sensitivity"):
        jp.plot_elasticities(result)


def test_a_comparison_shows_its_last_change(site):
    points, *rest = site
    result = jp.compare({"now": points, "$half$": points.replace(emission=points.emission / 2)}, *rest, out="c.pdf")
    axes = jp.plot_map(result, new_axes())
    np.testing.assert_allclose(dots_of(axes), -result.compared[0] / 2, rtol=1e-5)
    assert axes.get_title().endswith(r"scenario \$half\$")
    np.testing.assert_allclose(dots_of(jp.plot_map(result, new_axes(), of="compared_now")), result.compared[0])
    assert Path("c.pdf").read_bytes().startswith(b"%PDF")


def test_an_ensemble_at_a_few_receptors_shows_their_distributions(site):
    factors = np.array([1.0, 2, 3, 4, 10])
    usual = jp.run(*site, average="period").concentration.sum(["time", "group"]).to_numpy()
    result = jp.ensemble(*site, samples={"emission_factor": factors}, thresholds=[3.5 * usual[0]], out="e.svg")
    axes = jp.plot_members(result.isel(receptor=0), new_axes())
    members, median, _ = axes.lines
    np.testing.assert_allclose(members.get_xdata(), usual[0] * factors, rtol=1e-4)
    np.testing.assert_allclose(median.get_xdata(), 3 * usual[0], rtol=1e-4)
    assert [text.get_text() for text in (*axes.get_yticklabels(), *axes.texts)] == ["kerb", " 40 %"]
    np.testing.assert_allclose(dots_of(jp.plot_map(result, new_axes())), 4 * usual, rtol=1e-4)
    assert ElementTree.parse("e.svg").getroot().tag.endswith("svg")
    written = Path("e.svg").read_text("utf-8")
    assert ("5 members" in written, "easting" in written) == (True, False)


def test_sobol_indices_have_error_bars(site):
    result = jp.sensitivity(*site, parameters=["emissions"], vary=VARY, members=8, at="farm", out="s.svg")
    there = result.isel(receptor=2)
    there = there.sortby(there.sobol_total)
    axes = jp.plot_sobol(result, new_axes())
    assert "at farm" in axes.get_title()
    bars = {each.get_label(): each for each in axes.containers}
    for label, name in (("total", "sobol_total"), ("first order", "sobol_first")):
        np.testing.assert_allclose(bars[label].datavalues, there[name])
        ends = np.array(bars[label].errorbar.lines[2][0].get_segments())[..., 0].T
        np.testing.assert_allclose(ends, [there[f"{name}_lower"], there[f"{name}_upper"]], atol=1e-12)
    (tornado,) = jp.plot_elasticities(result, new_axes(), at="kerb").containers
    np.testing.assert_allclose(tornado.datavalues, np.sort(result.elasticity[:, 0]))
    with pytest.raises(jp.InputError, match="no receptor is called 'mill'"):
        jp.plot_sobol(result, at="mill")


def test_a_fit_shows_each_reading(site):
    modelled = jp.run(*site).concentration.sum("group", skipna=False)
    readings = (2 * modelled).to_dataframe("concentration").reset_index()[["time", "name", "concentration"]]
    with pytest.warns(jp.InputWarning, match="independent"):
        result = jp.invert(*site, readings, background=0, out="f.pdf")
    for before, factor in ((True, 2), (False, 1)):
        observed, drawn = jp.plot_readings(result, new_axes(), before=before).lines[1].get_data()
        np.testing.assert_allclose(observed, readings.concentration.dropna())
        np.testing.assert_allclose(factor * drawn, observed, rtol=1e-3, atol=1e-4)


def test_a_stored_result_is_drawn():
    result = xr.load_dataset(ROOT / "tests/stored/1/period.nc")
    axes = jp.plot_map(result, new_axes())
    np.testing.assert_allclose(dots_of(axes), result.no2[0])
    np.testing.assert_allclose(axes.collections[0].get_offsets(), np.c_[result.x, result.y], atol=1e-5)


@pytest.mark.parametrize("name", ["run", "check"])
def test_the_extension_chooses_a_pictures_format(name, site, command):
    assert command(name, *INPUTS, "--out", "picture.PDF").status == 0
    assert Path("picture.PDF").read_bytes().startswith(b"%PDF")
