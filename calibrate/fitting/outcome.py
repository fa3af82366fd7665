"""A finished calibration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calibrate.campaigns.campaign import Campaign, usable_rows
from calibrate.fitting.estimation import OPEN_FACTOR
from calibrate.fitting.scatter import SITE_SCATTER
from calibrate.fitting.scores import coverage, measures, score
from calibrate.fitting.settings import FitSettings
from calibrate.fitting.uncertainty import Uncertainty
from calibrate.fitting.validation import Validation
from jaxplume.io.errors import counted
from jaxplume.io.models.fit_uncertainty import Doubt
from jaxplume.physics.model import Model

_UNDETERMINED = 10.0
"""A constant is not determined if its interval reaches beyond this factor on either side."""

_ENOUGH_SITES = 4
"""With fewer sites, their scatter comes more from its prior than from the data."""


@dataclass(frozen=True)
class Outcome:
    """The numbers of a `Fit`, from which its files are made."""

    campaigns: tuple[Campaign, ...]
    settings: FitSettings
    observations: pd.DataFrame
    model: Model
    converged: bool
    steps: int
    predictions: dict[str, np.ndarray]
    uncertainty: dict[str, Uncertainty]
    validation: dict[str, Validation]
    doubt: Doubt
    site_effects: dict[str, dict[str, float]]
    left_open: tuple[str, ...]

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
    def draws(self) -> pd.DataFrame | None:
        """The draws of NUTS, or else of the bootstrap, as `samples` for an ensemble. Each constant has a column."""
        found = self.uncertainty.get("nuts") or self.uncertainty.get("bootstrap")
        if found is None or found.draws is None:
            return None
        # A refit that ran to 0 is held just above it.
        free = dict(zip(self.settings.free, np.maximum(found.draws.T, 1e-12), strict=True))
        return pd.DataFrame(self.constants | free)

    @property
    def undetermined(self) -> list[str]:
        """The free constants that the data do not pin down to within a factor of 10."""
        wide = {name for name, (low, _) in self.intervals.items() if not low * _UNDETERMINED > self.constants[name]}
        return [name for name in self.settings.free if name in wide or name in self.left_open]

    @property
    def scatter(self) -> dict[str, float | None]:
        """The standard deviations of ln(predicted/observed) between sites, between runs and between arcs."""
        return {name: getattr(self.doubt.scatter, name) for name in ("site", "run", "arc")}

    @cached_property
    def sites_left_out(self) -> pd.DataFrame | None:
        """With cross-validation by site, each site's error, and the share of it that its intervals hold."""
        by_site = self.validation.get("site")
        if by_site is None or by_site.reach is None:
            return None
        observed = usable_rows(self.observations)["observed"].to_numpy()
        records = []
        for number, site in enumerate(by_site.folds):
            rows = by_site.fold == number
            error = measures(by_site.predicted[rows], observed[rows])["rms_log"]
            held = coverage(by_site.predicted[rows], observed[rows], by_site.reach[rows])
            records.append({"site": site, "count": rows.sum(), "rms_log": error, **held})
        return pd.DataFrame(records)

    @property
    def unseen_predictions(self) -> dict[str, np.ndarray]:
        """The predictions of each cross-validation, by their label in `statistics`."""
        return {f"{name} left out": result.predicted for name, result in self.validation.items()}

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """The table of `evaluate`, for the start, the fit and each cross-validation."""
        return score(usable_rows(self.observations), self.predictions | self.unseen_predictions, {})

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
        if held := ", ".join(self.left_open):
            found.append(
                f"The fit holds {held} at the start, and takes that as uncertain by a factor of {OPEN_FACTOR}."
            )
        if 0 < len(self.site_effects) < _ENOUGH_SITES:
            found.append(
                f"With {counted(len(self.site_effects), 'site')}, the scatter between sites rests on a prior of "
                f"{SITE_SCATTER} in the logarithm. Add sites to estimate it."
            )
        failed = sum(np.sum(~result.converged) for result in self.validation.values())
        failed += sum(method.diagnostics.get("not_converged", 0) for method in self.uncertainty.values())
        if failed:
            found.append(f"{counted(int(failed), 'refit')} did not converge, and count as they stopped.")
        chain = self.uncertainty["nuts"].diagnostics if "nuts" in self.uncertainty else None
        if self.settings.nuts and not chain:
            found.append("NUTS had not finished when this was written, so it holds no draws from the posterior.")
        if chain and (not chain["r_hat"] < 1.01 or chain["divergences"]):
            found.append(
                f"NUTS has R-hat {chain['r_hat']:.3f} and {counted(chain['divergences'], 'divergence')}. "
                "Take more draws, or give priors, until R-hat is below 1.01 and none diverges."
            )
        return found
