"""A finished calibration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calibrate.campaigns.campaign import Campaign, usable_rows
from calibrate.fitting.scores import score
from calibrate.fitting.settings import Settings
from calibrate.fitting.uncertainty import Uncertainty
from calibrate.fitting.validation import Validation
from jaxplume.io.errors import counted
from jaxplume.physics.model import Model

_UNDETERMINED = 10.0
"""A constant is not determined if its interval reaches beyond this factor on either side."""


@dataclass(frozen=True)
class Outcome:
    """The numbers of a `Fit`, from which its files are made."""

    campaigns: tuple[Campaign, ...]
    settings: Settings
    observations: pd.DataFrame
    model: Model
    converged: bool
    steps: int
    predictions: dict[str, np.ndarray]
    uncertainty: dict[str, Uncertainty]
    validation: dict[str, Validation]

    @property
    def constants(self) -> dict[str, float]:
        """All of the model's constants, free or not."""
        return self.model.leaves()

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The default 90 % interval of each free constant."""
        bounds = self.uncertainty["sandwich"].intervals.tolist()
        return {name: (low, high) for name, (low, high) in zip(self.settings.free, bounds, strict=True)}

    @property
    def undetermined(self) -> list[str]:
        """The free constants that the data do not pin down to within a factor of 10."""
        return [name for name, (low, _) in self.intervals.items() if not low * _UNDETERMINED > self.constants[name]]

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """As from `evaluate`, for the start, the fit and each cross-validation."""
        unseen = {f"{name} left out": result.predicted for name, result in self.validation.items()}
        return score(usable_rows(self.observations), self.predictions | unseen)

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt the result."""
        found = []
        if not self.converged:
            found.append(
                f"The fit did not converge in {counted(self.steps, 'step')}. Allow more steps, start nearer, "
                "or free fewer constants."
            )
        if self.undetermined:
            found.append(
                f"The data cannot determine {', '.join(self.undetermined)}. Do not rely on the value: hold it "
                "fixed, give it a prior, or add runs."
            )
        failed = sum(np.sum(~result.converged) for result in self.validation.values())
        failed += sum(doubt.diagnostics.get("not_converged", 0) for doubt in self.uncertainty.values())
        if failed:
            found.append(f"{counted(int(failed), 'refit')} did not converge, and count as they stopped.")
        chain = self.uncertainty["nuts"].diagnostics if "nuts" in self.uncertainty else None
        if chain and (not chain["r_hat"] < 1.01 or chain["divergences"]):
            found.append(
                f"NUTS has R-hat {chain['r_hat']:.3f} and {counted(chain['divergences'], 'divergence')}. "
                "Take more draws, or give priors, until R-hat is below 1.01 and none diverges."
            )
        return found
