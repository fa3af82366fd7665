r"""A few heights whose plumes, mixed, stand for those at all heights of the receptors.

In any weather, a plume depends on the receptor's height z only through $G(z - h; \sigma_z) + G(z + h; \sigma_z)$. So a
mix that holds that for all depths $\sigma_z$ holds any plume. The height that fits worst is added until all fit.
"""

from typing import NamedTuple

import numpy as np

from jaxplume.integrate.prototypes import FAINT
from jaxplume.integrate.scope import Scope
from jaxplume.physics.aermod.passive import PassivePlumes
from jaxplume.physics.coupling import Release

_MOST_HEIGHTS = 2048
"""More distinct heights are replaced by a scale of so many, between which the mixes are linear.

It is even up to about 10 m, and logarithmic above.
"""

_SHALLOWEST = 0.3
"""The least depth [m] that is tried. A plume with no initial spread has it within a few metres."""

_DEPTHS = np.exp(np.linspace(0, 2.6, 64) ** 2)
"""The depths that are tried, as multiples of a plume's first. The shallow ones are the hardest to hold."""

_PROBES = 2
"""So many of the heights that fit worst are kept, to check the mixes in each hour."""

_MOST_RELEASES = 32
"""So many releases are tried, from the lowest to the highest."""


class Levels(NamedTuple):
    """Values at the `levels` [m] serve all `heights` [m].

    Attributes:
        mixes: The levels' shares in each height, with the axes (height, level).
        probes: The rows of the heights that fit worst, unless all heights are levels.
    """

    levels: np.ndarray
    heights: np.ndarray
    mixes: np.ndarray
    probes: np.ndarray

    def shares(self, z: np.ndarray) -> np.ndarray:
        """The weights of receptors at the heights `z` [m], with the axes (level, receptor)."""
        return np.array([np.interp(z, self.heights, mix) for mix in self.mixes.T])


def choose_levels(heights: np.ndarray, releases: Release, scope: Scope, tolerance: float = 2e-3) -> Levels:
    """Choose the levels for distinct, sorted `heights` [m] of receptors, and plumes from these `releases`.

    A mix may miss a plume of any depth by a share of this `tolerance`.
    """
    if isinstance(scope.model, PassivePlumes):  # Its air depends on the receptor's height.
        return Levels(heights, heights, np.eye(len(heights)), np.zeros(0, int))
    if len(heights) > _MOST_HEIGHTS:
        heights = 10 * np.sinh(np.linspace(np.arcsinh(heights[0] / 10), np.arcsinh(heights[-1] / 10), _MOST_HEIGHTS))
    values, scales = _profiles(heights, releases, scope)
    chosen = [0]
    misses = values.copy()
    while True:
        unit = misses[chosen[-1]] / (np.linalg.norm(misses[chosen[-1]]) or 1)
        misses -= np.outer(misses @ unit, unit)
        errors = np.abs(misses / scales).max(axis=1)
        if errors.max() <= tolerance:
            break
        chosen.append(int(errors.argmax()))
    mixes = values @ np.linalg.pinv(values[chosen])
    mixes[chosen] = np.eye(len(chosen))
    errors[chosen] = -1
    return Levels(heights[chosen], heights, mixes, np.argsort(-errors)[: min(_PROBES, len(heights) - len(chosen))])


def _profiles(heights: np.ndarray, releases: Release, scope: Scope) -> tuple[np.ndarray, np.ndarray]:
    """Plumes that are about 1 on their centre line, and the scales of their errors, with the axes (height, plume)."""
    order = np.argsort(releases.height)
    chosen = order[np.linspace(0, len(order) - 1, _MOST_RELEASES).astype(int)]
    variants = [scope.variants[index % len(scope.variants)] for index in range(_MOST_RELEASES)]

    def factors(name: str) -> np.ndarray:
        return np.array([float(variant.factors.get(name, 1.0)) for variant in variants])

    first_depth = np.maximum(releases.sigma_z0[chosen] * factors("sigma_z0"), _SHALLOWEST)
    kinds = np.array([releases.height[chosen] * factors("height"), first_depth]) / factors("z")
    centre, first_depth = np.unique(kinds, axis=1)
    depth = first_depth * _DEPTHS[:, None]
    z = heights[:, None, None]
    values = np.exp(-(((z - centre) / depth) ** 2) / 2) + np.exp(-(((z + centre) / depth) ** 2) / 2)
    values = values.reshape(len(heights), -1)
    return values, np.maximum(values, FAINT)
