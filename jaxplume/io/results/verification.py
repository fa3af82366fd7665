"""What a result of `invert` says of how good and how sure its fit is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_ENDS = ("", "_lower", "_upper")
_STAGES = ("_before", "", "_left_out")
_SCORES = ("rms_error", "fractional_bias", "share_within_25")

AXES: dict[str, tuple[str, ...]] = {
    **{f"factor{end}": ("group",) for end in (*_ENDS, "_fitted")},
    **{f"background{end}": () for end in _ENDS},
    **{f"constant{end}": ("parameter",) for end in _ENDS},
    **{f"modelled{stage}": ("monitor",) for stage in _STAGES},
    **{score + stage: () for score in _SCORES for stage in _STAGES},
    "observed": ("monitor",),
    "determined": ("group",),
    "correlation": ("unknown", "other_unknown"),
}
"""The variables that it takes, with their axes."""


def key_of(labels: Sequence[str]) -> str:
    """One text for a value's `labels` on all its axes."""
    return "\t".join(labels)


def unknown_name(kind: str, label: str) -> str:
    """The label of a "factor", a "constant" or the "background" on the axes of `correlation`."""
    return f"{kind} {label}".strip()


class Interval(NamedTuple):
    """An estimate, and the ends of its 90 % interval."""

    value: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Verification:
    """The `values` of the variables in `AXES`, by the `key_of` their labels. Earlier releases stored only some."""

    values: Mapping[str, Mapping[str, float]]

    def get(self, name: str, *labels: str) -> float:
        """One value, or NaN if the result lacks it."""
        return self.values[name].get(key_of(labels), np.nan)

    def labels(self, name: str) -> list[str]:
        """Those at which a variable with one axis has a value."""
        return [label for label, value in self.values[name].items() if not np.isnan(value)]

    def interval(self, kind: str, label: str = "") -> Interval:
        """That of a "factor", a "constant" or the "background"."""
        return Interval(*(self.get(kind + end, label) for end in _ENDS))

    def is_fitted(self, kind: str, label: str = "") -> bool:
        """Whether the result has the correlations of this unknown, as it has for all that were fitted."""
        name = unknown_name(kind, label)
        return not np.isnan(self.get("correlation", name, name))

    def correlation(self, unknowns: Sequence[tuple[str, str]]) -> np.ndarray:
        """That of the errors of some `unknowns`, each a kind and a label."""
        names = [unknown_name(*unknown) for unknown in unknowns]
        return np.array([[self.get("correlation", first, second) for second in names] for first in names])
