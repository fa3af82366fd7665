"""A new formula takes a few lines, and then works everywhere."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import calibrate
import jaxplume as jp
from tests.support.sites import WIDE_ROADS, period_mean, write_site


class Proportional(jp.PlumeModel):
    """Spreads in proportion to the distance."""

    vertical: float = 0.06
    lateral: float = 0.15

    def vertical_spread(self, distance, wind, air):
        return self.vertical * distance

    def lateral_spread(self, distance, wind, growth, air):
        return self.lateral * distance


def test_through_exact_fast_and_an_ensemble(tmp_path, tables):
    scene, other = write_site(WIDE_ROADS, folder=tmp_path), Proportional(vertical=0.1)
    exact = period_mean(*scene, model=other, method="exact")
    np.testing.assert_allclose(period_mean(*scene, model=other), exact, rtol=2e-3)
    members = jp.ensemble(*scene, model=Proportional(), samples={"vertical": [0.06, 0.1]}).concentration
    np.testing.assert_allclose(members[1], exact, rtol=2e-3)
    assert (members[0] > members[1]).all()


def test_through_a_fit_and_its_file(tmp_path):
    """Least squares on the logarithms gives the geometric mean of spread over distance."""
    grass = calibrate.read_campaign("prairie-grass")
    arcs = grass.observations.query("quantity == 'sigma_y'")
    fit = calibrate.fit(replace(grass, observations=arcs), model=Proportional(), free=["lateral"])
    assert fit.constants["lateral"] == pytest.approx(stats.gmean(arcs.value / arcs.distance), rel=1e-4)
    fit.save(tmp_path)
    for family in (None, Proportional, Proportional()):
        assert jp.load_model(tmp_path / "fit.json", model=family) == fit.model
    assert not jp.load_model(tmp_path / "fit.json", model=Proportional(meander=False)).meander
    members = jp.ensemble(*write_site(folder=tmp_path), samples=tmp_path / "fit.json", members=4)
    np.testing.assert_allclose(members["sample"], fit.constants["lateral"], rtol=0.3)
