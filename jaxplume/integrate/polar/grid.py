"""The rings, angles and Fourier modes of the zones."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

RINGS = 16
"""In a zone, even in ln r, the first and last on its edges."""

MODE_BLOCK = 64
"""Fourier modes are multiplied, or skipped, this many at a time."""

MAX_MODES = 1024

DEGREES = RINGS // 2
"""Across the rings, a function is a sum of polynomials. All modes keep this many, and the first block all."""

_FIRST_RADIUS = 4.0
_RATIO = 3.0
_ANGLES = 56

RING_STEP = math.log(_RATIO) / (RINGS - 1)


class Zone(NamedTuple):
    """A ring-shaped area around a receptor. Number 0 is the innermost that a grid can resolve."""

    number: int

    @property
    def inner(self) -> float:
        """Radius [m]."""
        return _FIRST_RADIUS * _RATIO**self.number

    @property
    def outer(self) -> float:
        """Radius [m]."""
        return self.inner * _RATIO

    @property
    def radii(self) -> np.ndarray:
        """Of its rings [m]."""
        return self.inner * np.exp(RING_STEP * np.arange(RINGS))

    @property
    def tiles(self) -> int:
        """The high degrees of the first block of modes, and then the low degrees of each block."""
        return 1 + self.modes // MODE_BLOCK

    @property
    def least_modes(self) -> int:
        """What every hour uses at least, for the cusp that the weight of meander has at right angles to the wind."""
        return MODE_BLOCK * (1 if self.number < 3 else 2)

    @property
    def modes(self) -> int:
        """What the narrowest plumes may use. Far out it is many, since a low lid stops a plume's growth."""
        return min(MODE_BLOCK * 2 ** max(self.number - 2, 1), MAX_MODES)


def zones_reaching(distance: float) -> list[Zone]:
    """The zones that cover everything up to `distance` [m]."""
    count = math.ceil(math.log(max(distance, _FIRST_RADIUS) / _FIRST_RADIUS, _RATIO))
    return [Zone(number) for number in range(count)]


def lagrange_weights(nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weights, with the axes (value, node), of the polynomial through all `nodes`."""
    weights = np.ones((len(nodes), len(values)))
    for index, node in enumerate(nodes):
        for other in np.delete(nodes, index):
            weights[index] *= (values - other) / (node - other)
    return weights.T


def _stretch(angle: np.ndarray) -> np.ndarray:
    """Even steps of this crowd the angles at the plume's axis, and a little at a right angle to it."""
    return np.arcsinh(angle / 0.005) - 0.45 * np.arcsinh((np.pi / 2 - angle) / 0.01)


def _position(angle: np.ndarray) -> np.ndarray:
    low, high = _stretch(np.array([0, np.pi / 2]))
    return (_stretch(angle) - low) / (high - low) * (_ANGLES - 1)


@cache
def angles() -> np.ndarray:
    """From the wind, up to a right angle [radians], at which the kernel is evaluated."""
    fine = np.linspace(0, np.pi / 2, 2**16)
    return np.interp(np.arange(_ANGLES), _position(fine), fine)


@cache
def cosine_transform() -> np.ndarray:
    """From a kernel at `angles()` to its cosine series, with the axes (block, even or odd, mode, angle).

    The kernel is taken as zero behind the source, and between the angles as a local polynomial through 8 of them.
    """
    steps, stencil = 4 * MAX_MODES, 8
    position = _position(np.linspace(0, np.pi / 2, steps + 1))
    first = np.clip(position.astype(int) - (stencil // 2 - 1), 0, _ANGLES - stencil)
    basis = np.zeros((steps + 1, _ANGLES))
    weights = lagrange_weights(np.arange(stencil), position - first)
    np.put_along_axis(basis, first[:, None] + np.arange(stencil), weights, axis=1)
    basis[[0, -1]] /= 2  # the trapezoidal rule
    ahead = np.fft.rfft(basis, 4 * steps, axis=0)[:MAX_MODES].real / steps
    ahead[0] /= 2
    return ahead.reshape(-1, MODE_BLOCK, _ANGLES)[:, block_modes()].reshape(-1, 2, MODE_BLOCK // 2, _ANGLES)


def block_modes() -> np.ndarray:
    """The order of the modes within a block: the even ones, and then the odd."""
    return np.r_[0:MODE_BLOCK:2, 1:MODE_BLOCK:2].astype(np.int32)


@cache
def ring_polynomials() -> np.ndarray:
    """An orthonormal basis of polynomials on the rings, with the axes (degree, ring)."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, RINGS), RINGS - 1))[0].T
