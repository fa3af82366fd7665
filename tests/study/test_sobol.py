"""The intervals of Sobol's indices, on functions whose indices are known in closed form."""

import numpy as np
import pytest
from scipy.special import ndtri

from jaxplume.members import sobol

DEFAULT_MEMBERS = 256
G_CONSTANTS = np.array([0, 1, 4.5, 9, 99])
LOG_SPREADS = np.log([1.3, 1.2, 1.1])
SLOPES = np.array([1, 0.6, 0.3, 0.1])


def ishigami(points):
    x, y, z = np.pi * (2 * points.T - 1)
    return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)


def of_ishigami():
    alone = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    together = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    return np.array([alone, alone + together * np.array([1, 0, 1])]) / (alone.sum() + together)


def sobols_g(points):
    return np.prod((np.abs(4 * points - 2) + G_CONSTANTS) / (1 + G_CONSTANTS), axis=1)


def of_product(variances):
    """The indices of a product of independent factors with a mean of 1 and these `variances`."""
    mean_square = np.prod(1 + variances)
    return np.array([variances, variances * mean_square / (1 + variances)]) / (mean_square - 1)


KNOWN = {
    "ishigami": (ishigami, of_ishigami()),
    "g": (sobols_g, of_product(1 / 3 / (1 + G_CONSTANTS) ** 2)),
    "lognormal factors": (lambda points: np.exp(ndtri(points) @ LOG_SPREADS), of_product(np.expm1(LOG_SPREADS**2))),
    "sum": (lambda points: points @ SLOPES, np.array([SLOPES**2] * 2) / (SLOPES @ SLOPES)),
}


def trials(function, quantities, seeds):
    """The axes are (value or lower or upper, seed, first or total, quantity). Each seed stands for a receptor."""
    values = np.transpose([function(sobol.design(DEFAULT_MEMBERS, quantities, seed)) for seed in range(seeds)])
    return np.transpose(sobol.indices(values, DEFAULT_MEMBERS)[:2], (1, 3, 0, 2))


@pytest.mark.parametrize("name", KNOWN)
def test_intervals_hold_the_truth_nine_times_in_ten(name):
    function, truth = KNOWN[name]
    value, lower, upper = trials(function, len(truth[0]), 100)
    assert 0.85 < np.mean((lower <= truth) & (truth <= upper)) < 0.95
    assert ((lower >= 0) & (lower <= value) & (value <= upper) & (upper <= 1)).all()
    assert (value[:, 0] <= value[:, 1]).all()


def test_a_value_that_does_not_vary_has_no_indices():
    found = sobol.indices(np.zeros((3 * 8, 1)), 8)
    assert np.isnan([found.first, found.total]).all()
