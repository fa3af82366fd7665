"""Each person's mean over their addresses, against the hours of a plain run."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pyogrio
import pytest

import jaxplume as jp
from tests.support.sites import INPUTS, write_site

COHORT = """who,x,y,z,start,end
0017,8,-20,1.5,2021-07-01,2021-07-01
17,-90,60,1.5,2021-07-01,2021-07-02
0017,700,-300,1.5,2021-07-02,2021-07-02
"""
WINDOWS = {"average": "window", "person": "who"}


@pytest.fixture
def cohort(command):
    """The site, and at each row the mean of the hours that its person spent anywhere. One hour of the 48 is calm."""
    points, _, met = write_site()
    Path("homes.csv").write_text(COHORT)
    site = points, jp.read_receptors("homes.csv"), met
    hours = jp.run(*site).concentration.sum("group", skipna=False).to_numpy()
    moved = np.nanmean([*hours[:24, 0], *hours[24:, 2]])
    return site, np.array([moved, np.nanmean(hours[:, 1]), moved])


def test_a_run_writes_each_persons_mean(cohort, command):
    _, expected = cohort
    words = ["run", *INPUTS, "--average", "window", "--person", "who"]
    assert command(*words, "--background", 5, "--wide", "--out", "wide.csv").status == 0
    wide = pd.read_csv("wide.csv")
    np.testing.assert_allclose([wide.person_concentration, wide.person_total], [expected, expected + 5], rtol=1e-4)
    assert command(*words, "--out", "tidy.csv", "--out", "c.gpkg").status == 0
    tidy = pd.read_csv("tidy.csv").query("variable == 'person_concentration'")
    np.testing.assert_allclose(tidy.concentration, expected, rtol=1e-4)
    assert {"concentration", "person_concentration"} <= {*pyogrio.read_info("c.gpkg")["fields"]}


def test_the_studies_follow_people(cohort):
    (points, *rest), expected = cohort
    options = {"samples": {"emission_factor": [1.0, 3.0]}, "of": "person_concentration", **WINDOWS}
    members = jp.ensemble(points, *rest, **options)
    np.testing.assert_allclose(members.person_concentration[:, 0], [expected, 3 * expected], rtol=1e-4)
    np.testing.assert_allclose(members["mean"], 2 * expected, rtol=1e-4)
    compared = jp.compare({"now": points, "twice": points.replace(emission=2 * points.emission)}, *rest, **options)
    np.testing.assert_allclose(compared.change[1], expected, rtol=1e-4)
    np.testing.assert_allclose(compared.member_change[:, 1], [expected, 3 * expected], rtol=1e-4)
    problem = jp.problem(points, *rest, **WINDOWS)
    slope = jax.grad(lambda factor: problem.evaluate(emission_factor=factor)["person_concentration"][0, 0])(1.0)
    assert slope == pytest.approx(expected[0], rel=1e-4)


@pytest.mark.filterwarnings("ignore::jaxplume.InputWarning")
def test_an_address_with_no_weather_counts_only_against_the_capture(cohort):
    (points, _, met), _ = cohort
    Path("homes.csv").write_text(COHORT.replace("2021-07-02,2021-07-02", "2021-08-01,2021-08-09"))
    site = points, jp.read_receptors("homes.csv"), met
    result = jp.run(*site, **WINDOWS).isel(time=0)
    np.testing.assert_allclose(result.person_concentration, result.concentration.sum("group")[[0, 1, 0]], rtol=1e-6)
    assert list(jp.run(*site, capture=0.75, **WINDOWS).person_concentration[0].isnull()) == [True, False, True]


@pytest.mark.parametrize(
    ("old", "new", "average", "message"),
    [
        ("", "", "day", "Give --average window too"),
        ("who", "whom", "window", "the receptors have no column 'who'"),
        ("\n17,", "\n,", "window", "receptor number 2 has no value in the column 'who'"),
        (
            "2021-07-02,2021-07-02",
            "2021-07-01,2021-07-02",
            "window",
            "the windows of 1 person overlap, as those of '0017'",
        ),
    ],
)
def test_a_doubtful_cohort_is_named(old, new, average, message, command):
    write_site()
    Path("homes.csv").write_text(COHORT.replace(old, new))
    assert message in command("run", *INPUTS, "--average", average, "--person", "who", "--out", "c.nc").err
