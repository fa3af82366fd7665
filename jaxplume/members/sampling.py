"""Members drawn from distributions, or from a fit."""

import math
import warnings
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxplume.io.errors import InputError, quoted
from jaxplume.io.models.fit_uncertainty import FitUncertainty
from jaxplume.io.text.numbers import parse_number
from jaxplume.physics.model import Model

Sampler: TypeAlias = Literal["random", "sobol"]

MOST_MEMBERS = 10**7
"""The table of so many still fits in memory."""

_FORMS = "uniform:LOW:HIGH, loguniform:LOW:HIGH, normal:MEAN:DEVIATION or lognormal:MEDIAN:FACTOR"


class Distribution(NamedTuple):
    """A value, or its logarithm, is `start` plus `scale` times a variable: standard normal, or uniform on 0 to 1."""

    normal: bool
    logarithmic: bool
    start: float
    scale: float

    def at(self, share: np.ndarray) -> np.ndarray:
        """The quantile function."""
        from scipy.special import ndtri

        line = self.start + self.scale * (ndtri(share) if self.normal else share)
        return np.exp(np.minimum(line, 700)) if self.logarithmic else line

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The derivative of the `values` by the standard variable."""
        return self.scale * (values if self.logarithmic else np.ones_like(values))

    @property
    def poincare(self) -> float:
        """A function's variance is at most this times its mean squared derivative by the standard variable."""
        return 1.0 if self.normal else 1 / math.pi**2


STANDARD_NORMAL = Distribution(normal=True, logarithmic=False, start=0.0, scale=1.0)


def distribution(name: str, text: str) -> Distribution:
    """The distribution that a `text` such as "lognormal:1:1.3" names. Two bare numbers are a uniform range."""
    kind, *words = map(str.strip, (f"uniform:{text}" if text.count(":") == 1 else text).lower().split(":"))
    logarithmic = kind.startswith("log")
    try:
        numbers = map(parse_number, words)
        first, second = map(math.log, numbers) if logarithmic else numbers
        normal = {"uniform": False, "normal": True}[kind.removeprefix("log")]
    except (ValueError, KeyError):
        raise InputError(f"{name} varies as {quoted(text)}. Write {_FORMS}, with positive numbers after log.") from None
    if (scale := second if normal else second - first) <= 0:
        raise InputError(
            f"{name} varies as {quoted(text)}, which has no spread. Write {_FORMS}, with a FACTOR above 1."
        )
    return Distribution(normal, logarithmic, first, scale)


def shares(count: int, columns: int, sampler: Sampler, seed: int) -> np.ndarray:
    """Points inside the unit cube. More of them begin with the same ones."""
    if not 0 < count <= MOST_MEMBERS:
        raise InputError(f"The number of members is {count:,}. Give 1 to {MOST_MEMBERS:,}.")
    if sampler not in ("random", "sobol") or seed < 0:
        raise InputError(f"The sampler is {sampler!r} and the seed {seed}. Give random or sobol, and 0 or more.")
    if sampler == "random":
        points = np.random.default_rng(seed).random((count, columns))
    else:
        from scipy.stats import qmc

        with warnings.catch_warnings(action="ignore", category=UserWarning):  # It prefers a power of 2.
            points = qmc.Sobol(columns, rng=seed).random(count)
    return np.clip(points, 1e-10, 1 - 1e-10)


def drawn(
    vary: Mapping[str, Distribution], fit: tuple[Model, FitUncertainty] | None, count: int, sampler: Sampler, seed: int
) -> dict[str, np.ndarray]:
    """The quantities that `vary` are drawn apart, and the free constants of a `fit` together."""
    points = shares(count, len(vary) + (len(fit[1].free) if fit else 0), sampler, seed)
    columns = {name: spread.at(points[:, index]) for index, (name, spread) in enumerate(vary.items())}
    if fit is None:
        return columns
    model, doubt = fit
    if doubt.draws is not None:
        # Each draw is used once before any is used again. A refit that ran to 0 is held just above it.
        order = np.random.default_rng(seed).permutation(len(doubt.draws))
        constants = np.maximum(doubt.draws[np.resize(order, count)], 1e-12)
    else:
        assert doubt.covariance is not None
        variances, axes = np.linalg.eigh(doubt.covariance)
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        normal = STANDARD_NORMAL.at(points[:, len(vary) :])
        constants = np.array([getattr(model, name) for name in doubt.free]) * np.exp(normal @ root)
    return dict(zip(doubt.free, constants.T, strict=True)) | columns


def outermost(members: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` different `members`: the most central, and then those nearest to the corners."""
    logs = np.where((members > 0).all(axis=0), np.log(np.maximum(members, 1e-300)), members)
    places = (logs - logs.mean(axis=0)) / (logs.std(axis=0) + 1e-30)
    signs = np.random.default_rng(0).choice([-1, 1], (4 * count, places.shape[1]))
    corners = np.unique(signs * places.any(axis=0), axis=0)
    # A member counts by its best rank at any corner, and then by how far out it lies.
    ranks = np.argsort(np.argsort(-places @ corners.T, axis=0), axis=0).min(axis=1)
    distances = np.square(places).sum(axis=1)
    ranks[distances.argmin()] = -1
    return np.lexsort([-distances, ranks])[:count]
