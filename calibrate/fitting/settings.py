"""The choices of a fit, checked, and turned into arrays."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibrate.campaigns.campaign import QUANTITIES
from calibrate.fitting.losses import LOSSES, LossFunction
from jaxplume.io.errors import InputError, quoted

FOLDS = {"run": ("site", "cluster"), "campaign": ("campaign",), "site": ("site",)}
"""What cross-validation can leave out, with the columns that tell one such fold from another."""


@dataclass(frozen=True)
class FitSettings:
    """The arguments of `fit`, with the defaults filled in."""

    start: dict[str, float]
    free: tuple[str, ...]
    priors: dict[str, tuple[float, float]]
    weights: dict[str, float]
    loss: str | LossFunction
    quantities: tuple[str, ...]
    drop_flagged: bool
    bootstrap: int
    nuts: int
    cross_validate: tuple[str, ...]
    seed: int
    max_steps: int
    site_effects: bool

    def __post_init__(self) -> None:
        require_constants((*self.free, *self.priors), self.start)
        if not callable(self.loss):
            _require(self.loss, "loss", LOSSES)
        for fold in self.cross_validate:
            _require(fold, "cross-validation by", FOLDS)
        if not self.free:
            raise InputError("No constant is free. Name at least one, or use evaluate to score given constants.")
        for name, (centre, factor) in self.priors.items():
            if name not in self.free:
                raise InputError(f"{name} has a prior but is not free. Free it, or drop the prior.")
            if not (0 < centre < math.inf and 1 < factor < math.inf):
                raise InputError(f"The prior of {name} needs a positive centre and a factor above 1, such as 2.")
        for name, weight in self.weights.items():
            if not 0 <= weight < math.inf:
                raise InputError(f"The weight of {quoted(name)} is {weight}. Give 0 or more.")
        for name, least in (("bootstrap", 10), ("nuts", 40)):
            if getattr(self, name) and not least <= getattr(self, name) <= 10**6:
                raise InputError(f"{name} is {getattr(self, name)}. Give from {least} to a million draws, or 0.")
        if self.seed < 0 or self.max_steps < 1:
            raise InputError("The seed must be 0 or more, and the number of steps 1 or more.")
        if self.nuts and self.loss != "squared":
            raise InputError("NUTS assumes normal errors. Use it with the squared loss, or use the bootstrap.")

    @property
    def loss_name(self) -> str:
        """What files call the loss."""
        return self.loss if isinstance(self.loss, str) else "user's own"

    def row_weights(self, table: pd.DataFrame) -> pd.Series:
        """The product of all weights that name a row's campaign, its quantity, or both."""
        campaign = table["campaign"]
        quantity = table["quantity"]
        both = campaign + ":" + quantity
        weights = pd.Series(1.0, table.index)
        for name, weight in self.weights.items():
            matches = campaign.eq(name) | quantity.eq(name) | both.eq(name)
            if not matches.any():
                present = [*campaign.unique(), *(known for known in QUANTITIES if quantity.eq(known).any())]
                raise InputError(
                    f"The weight for {quoted(name)} matches no observation. "
                    f"Name CAMPAIGN, QUANTITY or CAMPAIGN:QUANTITY, from: {', '.join(present)}."
                )
            weights[matches] *= weight
        return weights

    def prior_arrays(self, effects: int) -> list[np.ndarray]:
        """The centre, precision and spread of each free constant's logarithm, with room for some site `effects`."""
        centres, factors = np.transpose([self.priors.get(name, (self.start[name], math.inf)) for name in self.free])
        precision = np.log(factors) ** -2
        spread = np.nan_to_num(np.log(factors), posinf=0)
        return [np.pad(array, (0, effects)) for array in (np.log(centres), precision, spread)]


def require_constants(names: Sequence[str], constants: Mapping[str, float]) -> None:
    """Refuse a name that is not one of the model's `constants`."""
    for name in names:
        _require(name, "constant", tuple(constants))


def _require(word: str, kind: str, allowed: Collection[str]) -> None:
    if word not in allowed:
        raise InputError(f"There is no {kind} {quoted(word)}. Choose from: {', '.join(allowed)}.")
