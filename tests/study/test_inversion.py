"""Emissions from made-up monitors, whose true factors are known."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxplume as jp
from tests.support.monitors import BACKGROUND, FACTORS, five_groups, holds_the_truth, write_readings
from tests.support.sites import INPUTS, POINTS, write_site


@pytest.mark.computes
def test_five_factors_are_recovered_within_their_intervals(tmp_path):
    (scene, modelled), results = five_groups(tmp_path, 240), []
    for seed in range(30):
        write_readings(tmp_path / "m.csv", modelled, seed)
        results.append(jp.invert(*scene, tmp_path / "m.csv"))
    np.testing.assert_allclose(np.mean([result.factor for result in results], axis=0), FACTORS, rtol=0.03)
    assert np.mean([result.background for result in results]) == pytest.approx(BACKGROUND, rel=0.05)
    assert 0.82 < np.mean([holds_the_truth(result) for result in results]) < 0.97
    assert results[0].determined.all()


def readings_of(scene, factors):
    modelled = (jp.run(*scene).concentration * factors).sum("group", skipna=False) + 5
    modelled *= 1 + 0.05 * np.random.default_rng(0).standard_normal(modelled.shape)
    modelled.to_dataframe("concentration").reset_index()[["time", "name", "concentration"]].to_csv("m.csv", index=False)


def test_groups_in_one_place_are_said_to_be_inseparable(command):
    readings_of(write_site(POINTS + "twin,0,0,2,0.01\n"), [1, 0, 1])
    done = command("invert", *INPUTS, "--monitors", "m.csv", "--out", "f.nc")
    assert "group 'works' and group 'twin' cannot be told apart" in done.err
    assert "141 readings used, 3 empty" in done.err
    result = xr.load_dataset("f.nc")
    assert list(result.determined) == [0, 1, 0]
    assert 0 <= result.factor_lower[1] <= result.factor[1] < 0.02
    assert (result.factor_lower[[0, 2]] == 0).all()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2021-07-01 01:00,mill,3", "line 3, column name: no receptors are called 'mill'"),
        ("2021-07-01 01:00,kerb,4", "repeats the time and name of line 2"),
        ("2021-07-01 02:00,kerb,-999", "is taken as a gap"),
        ("2020-07-01 02:00,kerb,4", "too few readings"),
    ],
)
def test_bad_readings_are_named(row, message, command):
    write_site()
    Path("m.csv").write_text(f"time,name,concentration\n2021-07-01 01:00,kerb,3\n{row}\n")
    assert message in command("invert", *INPUTS, "--monitors", "m.csv", "--out", "f.nc").err
