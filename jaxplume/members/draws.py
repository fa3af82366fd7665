"""From the options that say which members to take to their table."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, place, spelled
from jaxplume.io.models.constants import load_model
from jaxplume.io.models.fit_uncertainty import read_doubt, read_fit_uncertainty
from jaxplume.io.models.samples import Samples, read_samples
from jaxplume.io.results.layout import Variable, described, names, numbered
from jaxplume.members.sampling import Sampler, distribution, drawn
from jaxplume.members.variation import SITE_EFFECT, check_members, quantities, require_variable
from jaxplume.physics.model import Model
from jaxplume.reporting.report import Report
from jaxplume.runtime.pytree import require_kind


@dataclass(frozen=True)
class Draws:
    """The arguments of `ensemble` with these names. It is true if any of them asks for members."""

    samples: Any
    vary: Mapping[str, str]
    members: int | None
    sampler: Sampler
    seed: int
    uncertainty: str | None
    site_effect: bool

    def __bool__(self) -> bool:
        return (
            self.samples is not None
            or self.members is not None
            or bool(self.vary or self.uncertainty or self.site_effect)
        )

    @property
    def _from_fit(self) -> bool:
        return isinstance(self.samples, str | os.PathLike) and Path(self.samples).suffix.lower() == ".json"

    def model_for(self, given: Model | None) -> Model:
        """With the options of a fit, and with any optional constant that varies."""
        if given is not None:
            require_kind("model", given, Model)
        if self._from_fit:
            fitted = load_model(str(self.samples), model=given)
            given = fitted if given is None else given.having(fitted.leaves()).replace(**fitted.options())
        return (given or load_model()).having(name.removesuffix("_factor") for name in self.vary)

    def table(self, report: Report) -> tuple[Samples, dict[str, Any]]:
        """The checked members, with attributes that say how they were drawn."""
        found, origin = self._unchecked(report)
        places = found.places
        check_members(report, found.columns, lambda row: f"{places[row]} (member {row})" if places else f"Member {row}")
        return found, origin

    def _unchecked(self, report: Report) -> tuple[Samples, dict[str, Any]]:
        known, samples, vary = quantities(report), self.samples, {**self.vary, **self._site_factor()}
        table, varying, members = spelled("--samples"), spelled("--vary"), spelled("--members")
        if self.uncertainty and not self._from_fit:
            raise InputError(f"{spelled('--uncertainty')} chooses within a fit. Give a fit.json as {table}.")
        if samples is not None and not self._from_fit:
            if vary or self.members is not None:
                raise InputError(
                    f"A table of samples gives all members. Leave out {varying} and {members}, or the table."
                )
            return read_samples(samples, known), {}
        if self.members is None or not (vary or self._from_fit):
            raise InputError(
                f"Say which members: give a table as {table}, or give {members} with {varying} or a fit.json."
            )
        for name in vary:
            require_variable(name, known, varying)
        spreads, fit = {name: distribution(name, text) for name, text in vary.items()}, None
        origin: dict[str, Any] = {"sampler": self.sampler, "seed": self.seed}
        origin["distributions"] = " ".join(f"{name}={text}" for name, text in vary.items()) or "none"
        if self._from_fit:
            fit = load_model(samples, model=report.job.model), read_fit_uncertainty(samples, self.uncertainty)
            if twice := [name for name in fit[1].free if name in vary]:
                raise InputError(f"{place(samples)} varies {twice[0]} already. Leave it out of {varying}.")
            origin["fit_uncertainty"] = fit[1].method
        return Samples(drawn(spreads, fit, self.members, self.sampler, self.seed)), origin

    def _site_factor(self) -> dict[str, str]:
        if not self.site_effect:
            return {}
        flag = spelled("--site-effect")
        if not (self._from_fit and (doubt := read_doubt(self.samples)) and doubt.scatter.site):
            raise InputError(f"{flag} needs a fit.json as {spelled('--samples')}. Calibrate it with site effects.")
        if SITE_EFFECT in self.vary:
            raise InputError(f"{flag} varies {SITE_EFFECT} already. Leave it out of {spelled('--vary')}.")
        return {SITE_EFFECT: f"lognormal:1:{np.exp(doubt.scatter.site):.6g}"}


def member_labels(table: Samples) -> dict[str, Variable]:
    """For a result."""
    values = np.stack(list(table.columns.values()), axis=1)
    return {
        "sample": described(("member", "quantity"), values, "value in the member"),
        "member": numbered("member", len(values), "row of the member"),
        "quantity": names("quantity", list(table.columns), "what is varied"),
    }
