"""Sobol's indices with their intervals, from Saltelli's design."""

from typing import NamedTuple

import numpy as np

from jaxplume.members.sampling import shares

LEVEL = 0.9
"""That of the intervals."""

PARTS = 4
"""A sample has so many parts, each scrambled on its own. More parts would spread the points less evenly."""


class Indices(NamedTuple):
    """`first` and `total` have the axes (value or lower end or upper end, quantity, receptor)."""

    first: np.ndarray
    total: np.ndarray
    variance: np.ndarray


def design(count: int, quantities: int, seed: int) -> np.ndarray:
    """Points in the unit cube: the samples A and B of `count` each, and for each quantity A with that column from B."""
    parts = [shares(count // PARTS, 2 * quantities, "sobol", PARTS * seed + part) for part in range(PARTS)]
    first, second = np.split(np.vstack(parts), 2, axis=1)
    return np.vstack([first, second, *(np.where(column, second, first) for column in np.eye(quantities))])


def indices(values: np.ndarray, count: int) -> Indices:
    r"""The indices of the `values` at the `design`, whose axes are (point, receptor). Where none varies they are NaN.

    With $f$ counted from its mean, they are $E[f_B (f_{AB} - f_A)] / V$ and $E[(f_{AB} - f_A)^2] / 2V$, as in SciPy's
    `sobol_indices`. The points of one part are not independent, so a bootstrap over points would be too wide. The
    intervals come from a jackknife over the parts, with Student's t.
    """
    from scipy.stats import t

    by_part = values.reshape(-1, PARTS, count // PARTS, values.shape[-1])
    estimate, variance = _estimates(by_part)
    left_out = [_estimates(np.delete(by_part, part, axis=1))[0] for part in range(PARTS)]
    margin = t.ppf((1 + LEVEL) / 2, PARTS - 1) * np.sqrt((PARTS - 1) * np.var(left_out, axis=0))
    first, total = np.clip(np.stack([estimate, estimate - margin, estimate + margin], axis=1), 0, 1)
    # The true first-order index is never above the total one, whose estimate is mostly the better.
    first = np.minimum(first, total[[0, 0, 2]])
    return Indices(first, total, variance)


def _estimates(by_part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both indices and the variance, from values with the axes (sample, part, point, receptor)."""
    samples = by_part.reshape(len(by_part), -1, by_part.shape[-1])
    variance = samples[:2].var(axis=(0, 1))
    second = samples[1] - samples[:2].mean(axis=(0, 1))
    first_order = [np.mean(second * (mixed - samples[0]), axis=0) for mixed in samples[2:]]
    total = [np.mean((mixed - samples[0]) ** 2, axis=0) / 2 for mixed in samples[2:]]
    return np.array([first_order, total]) / np.where(variance > 0, variance, np.nan), variance
