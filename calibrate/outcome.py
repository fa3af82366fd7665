"""A finished calibration."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from calibrate.campaign import Campaign, usable_rows
from calibrate.settings import Settings
from calibrate.statistics import score
from calibrate.uncertainty import Uncertainty
from calibrate.validation import Validation
from jaxplume.io.atomic import staged
from jaxplume.io.errors import PathLike, counted
from jaxplume.physics.model import Model

FILES = ("fit.json", "report.html")

_UNDETERMINED = 10.0
"""A constant is not determined if its interval reaches beyond this factor on either side."""


@dataclass(frozen=True)
class Fit:
    """What `fit` found.

    Attributes:
        model: With the fitted constants, ready for `jaxplume.run`.
        converged: Whether the fit reached a minimum.
        steps: How many gradients it took.
        uncertainty: By method: "sandwich" always, and "bootstrap" and "nuts" if they were asked for.
            Each has `intervals`, `covariance`, `draws` and `diagnostics`.
        observations: All rows, as from `predict`, with their `weight` and `status`.
    """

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

    def save(self, folder: PathLike) -> None:
        """Write `fit.json` and `report.html` into `folder`."""
        with staged([Path(folder, name) for name in FILES]) as drafts:
            write_files(self, drafts)


def write_files(result: Fit, paths: list[Path]) -> None:
    """Write the contents of `FILES` to these `paths`."""
    from calibrate.fit_file import fit_json
    from calibrate.report import fit_report

    for path, text in zip(paths, (fit_json(result), fit_report(result)), strict=True):
        path.write_text(text, encoding="utf-8")
