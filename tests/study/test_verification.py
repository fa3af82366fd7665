"""Fits to made-up tubes: known emissions, the page, the tubes left out, and members drawn from the fit."""

import numpy as np
import pytest
import xarray as xr

import jaxplume as jp
from tests.support.sites import INPUTS, POINTS, write_site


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
