"""Fits to made-up tubes: known emissions, the page, the tubes left out, and members drawn from the fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxplume as jp
from tests.conftest import ROOT
from tests.support.browser import opened
from tests.support.sites import INPUTS, POINTS, write_site

STORED = ROOT / "tests/stored"
MARKUP = '<img src=x>"&'


def write_hours(site, factors):
    """Readings with a background of 5 and no noise."""
    true = (jp.run(*site).concentration * factors).sum("group", skipna=False) + 5
    true.to_dataframe("concentration").reset_index()[["time", "name", "concentration"]].to_csv("m.csv", index=False)


def test_a_known_emission_lets_its_twin_be_fitted(command):
    """Two sources in one place emit 0.02 and 0.03 g/s. The second is given as 0.01."""
    write_hours(write_site(POINTS + "twin,0,0,2,0.01\n"), [1, 0.5, 3])
    done = command("invert", *INPUTS, "--monitors", "m.csv", "--fixed", "works", "--out", "f.nc")
    assert "told apart" not in done.err
    assert "held fixed" in done.out
    result = xr.load_dataset("f.nc")
    np.testing.assert_allclose([*result.factor, result.background], [1, 0.5, 3, 5], rtol=1e-3)
    assert result.factor_lower[0] == result.factor_upper[0] == 1
    assert (list(result.factor_fitted), list(result.determined)) == ([0, 1, 1], [1, 1, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": "mill"}, "no group is called 'mill'"),
        ({"fixed": ["works", "yard"], "background": 5}, "nothing to fit"),
    ],
)
def test_groups_that_cannot_be_fixed_are_refused(options, message, tmp_path):
    with pytest.raises(jp.InputError, match=message):
        jp.invert(*write_site(folder=tmp_path), {"name": ["kerb"], "concentration": [3.0]}, **options)


@pytest.fixture
def tubes(command):
    """Six tubes, of which one has markup as its name, as a group has. Their means are off by 10 % or so."""
    write_site(POINTS.replace("yard", "<b>yard"))
    places = {"x": [8, -90, 700, 140, 165, 30], "y": [-20, 60, -300, 70, 45, 30], "z": 1.5}
    pd.DataFrame({"name": [MARKUP, *"BCDEF"], **places}).to_csv("homes.csv", index=False)
    site = jp.read_sources("sources.csv"), jp.read_receptors("homes.csv"), jp.read_met("met.csv")
    usual = jp.run(*site, average="period").concentration[0].to_numpy()
    measured = (usual @ [2, 0.5] + 20) * [1.1, 0.9, 1.05, 0.85, 1.1, 0.95]
    readings = pd.DataFrame({"name": site[1].name, "concentration": measured})
    readings.to_csv("m.csv", index=False)
    return site, usual, readings


@pytest.mark.filterwarnings("ignore::jaxplume.InputWarning")
def test_a_tube_that_is_left_out_has_the_value_of_a_fit_without_it(tubes):
    site, usual, readings = tubes
    result = jp.invert(*site, readings, leave_out=True)
    np.testing.assert_allclose(result.modelled_before, usual.sum(axis=1) + result.background.item(), rtol=1e-4)
    others = [jp.invert(*site, readings.drop(row)) for row in readings.index]
    expected = [each @ fit.factor.to_numpy() + fit.background for each, fit in zip(usual, others, strict=True)]
    np.testing.assert_allclose(result.modelled_left_out, expected, rtol=1e-3)
    error = np.sqrt(np.mean((readings.concentration - np.array(expected)) ** 2))
    assert result.rms_error_left_out == pytest.approx(error, rel=1e-2)


def test_a_lone_monitor_cannot_be_left_out(command):
    write_hours(write_site(), [2, 0.5])
    pd.read_csv("m.csv").query("name == 'kerb'").to_csv("m.csv", index=False)
    assert command("invert", *INPUTS, "--monitors", "m.csv", "--leave-out", "--out", "f.nc").status == 0
    result = xr.load_dataset("f.nc")
    assert np.isnan([*result.modelled_left_out, result.share_within_25_left_out]).all()


def test_the_schemes_page_repeats_the_verification(tubes, command):
    outputs = [f"--out=f.{ending}" for ending in ("nc", "csv", "html")]
    assert "left out" in command("invert", *INPUTS, "--monitors", "m.csv", *outputs).out
    scenarios = ["--scenario", "now=sources.csv", "--scenario", "then=sources.csv", *INPUTS[2:]]
    assert command("compare", *scenarios, "--inversion", "f.csv", "--members", 4, "--out", "c.html").status == 0
    fit = xr.load_dataset("f.nc")
    text, pictures = opened(Path("f.html"))
    assert pictures == 2
    assert f"Factor on <b>yard\t{fit.factor[1]:.3g}\t{fit.factor_lower[1]:.3g} to {fit.factor_upper[1]:.3g}" in text
    row = next(line for line in text.splitlines() if line.startswith(MARKUP)).split("\t")
    values = [fit[name][0] for name in ("observed", "modelled_before", "modelled", "modelled_left_out")]
    np.testing.assert_allclose([float(row[index]) for index in (1, 2, 4, 6)], values, rtol=5e-3)
    own, repeated = (Path(name).read_text("utf-8").split("<h2>Verification")[1] for name in ("f.html", "c.html"))
    assert own.split("<h2>")[0].strip() == repeated.split("<h2>")[0].strip()


@pytest.fixture
def stored_site():
    readers = {"sources": jp.read_sources, "homes": jp.read_receptors, "met": jp.read_met}
    return [read(STORED / f"1/{name}.csv") for name, read in readers.items()]


@pytest.mark.parametrize("name", ["inversion.nc", "inversion.csv"])
def test_members_are_drawn_from_a_stored_fits_uncertainty(name, stored_site):
    fit = xr.load_dataset(STORED / "3/inversion.nc")
    result = jp.ensemble(*stored_site, inversion=STORED / "3" / name, members=512, sampler="sobol")
    assert list(result.quantity) == ["emission_works_factor", "emission_yard_factor", "fitted_background"]
    drawn = result["sample"].to_numpy() * [*fit.factor, 1]
    ends = np.array([[*fit[f"factor{end}"], fit[f"background{end}"]] for end in ("_lower", "", "_upper")])
    errors = (np.quantile(drawn, [0.05, 0.5, 0.95], axis=0) - ends) / (ends[2] - ends[0])
    np.testing.assert_allclose(errors, 0, atol=0.03)
    np.testing.assert_allclose(np.corrcoef(drawn.T), fit.correlation, atol=0.05)
    usual = jp.run(*stored_site, average="period").concentration[0].to_numpy()
    np.testing.assert_allclose(result.total, drawn[:, :2] @ usual.T + drawn[:, 2:], rtol=1e-3)


def test_a_users_choices_go_with_the_draws(stored_site):
    options = {"inversion": STORED / "3/inversion.nc", "members": 4, "vary": {"emission_yard_factor": "3:3.00001"}}
    with pytest.warns(jp.InputWarning, match="is not used"):
        np.testing.assert_allclose(jp.ensemble(*stored_site, background=9, **options).total_background, 9)
    tripled = jp.ensemble(*stored_site, **options)["sample"].sel(quantity="emission_yard_factor")
    fitted = jp.ensemble(*stored_site, **options | {"vary": {"emission_yard_factor": "1:1.00001"}})["sample"][:, 1]
    assert fitted.std() > 0.01
    np.testing.assert_allclose(tripled, 3 * fitted, rtol=1e-4)
    assert list(jp.ensemble(*stored_site, uncertainty="none", **options).quantity) == ["emission_yard_factor"]
    with pytest.warns(jp.InputWarning, match="does not hold its whole uncertainty"):
        older = jp.ensemble(*stored_site, **options | {"inversion": STORED / "1/inversion.csv"})
    np.testing.assert_allclose(older.total_background, 7, rtol=1e-4)


def test_a_factor_of_0_is_drawn_up_to_its_upper_end(stored_site):
    fit = xr.load_dataset(STORED / "3/inversion.nc")
    fit["factor"][1] = 0
    with pytest.raises(jp.InputError, match="factor yard lies outside its interval"):
        jp.ensemble(*stored_site, inversion=fit, members=4)
    for name in ("factor", "factor_lower", "factor_upper"):
        fit[name][0] = 0
    fit["factor_lower"][1] = 0
    result = jp.ensemble(*stored_site, inversion=fit, members=512, sampler="sobol")
    usual = jp.run(*stored_site, average="period").concentration[0, :, 1]
    np.testing.assert_allclose(result.concentration.quantile(0.95, "member"), usual * fit.factor_upper[1], rtol=0.05)
