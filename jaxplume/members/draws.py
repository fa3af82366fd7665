"""From the options that say which members to take to their table."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place, spelled
from jaxplume.io.models.constants import load_model
from jaxplume.io.models.fit_uncertainty import read_doubt, read_fit_uncertainty
from jaxplume.io.models.samples import Samples, read_samples
from jaxplume.io.results.layout import Variable, described, names, numbered
from jaxplume.io.text.in_memory import TableLike
from jaxplume.members.fitted import FittedUnknowns, combined
from jaxplume.members.sampling import STANDARD_NORMAL, Sampler, distribution, drawn
from jaxplume.members.variation import SITE_EFFECT, check_members, quantities, require_variable
from jaxplume.physics.model import Model
from jaxplume.reporting.report import Report
from jaxplume.runtime.pytree import require_kind


@dataclass(frozen=True)
class Draws:
    """The arguments of `ensemble` with these names. It is true if any of them asks for members."""

    samples: TableLike | None
    vary: Mapping[str, str]
    members: int | None
    sampler: Sampler
    seed: int
    uncertainty: str | None
    site_effect: bool

    def __bool__(self) -> bool:
        is_given = self.samples is not None or self.members is not None
        return is_given or bool(self.vary or self.uncertainty or self.site_effect)

    @property
    def varies_inversion(self) -> bool:
        """Whether the members are drawn from the uncertainty of any fit to monitors too."""
        return self.members is not None and self.uncertainty != "none"

    @property
    def _fit(self) -> PathLike | None:
        """The `samples`, if they are the path of a fit."""
        is_fit = isinstance(self.samples, str | os.PathLike) and Path(self.samples).suffix.lower() == ".json"
        return cast(PathLike, self.samples) if is_fit else None

    def model_for(self, given: Model | None) -> Model:
        """The model with the options of any fit, and with any optional constant that varies."""
        if given is not None:
            require_kind("model", given, Model)
        if self._fit:
            fitted = load_model(str(self._fit), model=given)
            given = fitted if given is None else given.completed_by(fitted.leaves()).replace(**fitted.options())
        return (given or load_model()).having(name.removesuffix("_factor") for name in self.vary)

    def table(self, report: Report) -> tuple[Samples, dict[str, Any]]:
        """The checked members, and attributes that say how they were drawn."""
        found, origin = self._unchecked(report)

        def named(member: int) -> str:
            return f"{found.places[member]} (member {member})" if found.places else f"Member {member}"

        check_members(report, found.columns, named)
        return found, origin

    def _unchecked(self, report: Report) -> tuple[Samples, dict[str, Any]]:
        known = quantities(report)
        vary = {**self.vary, **self._site_factor()}
        table = spelled("--samples")
        varying = spelled("--vary")
        members = spelled("--members")
        if self.uncertainty == "none" and self._fit:
            raise InputError(f"{spelled('--uncertainty')} none draws nothing from a fit.json. Leave one of them out.")
        if self.uncertainty not in (None, "", "none") and not self._fit:
            raise InputError(f"{spelled('--uncertainty')} chooses within a fit. Give a fit.json as {table}.")
        if self.samples is not None and not self._fit:
            if vary or self.members is not None:
                raise InputError(
                    f"A table of samples gives all members. Leave out {varying} and {members}, or the table."
                )
            return read_samples(self.samples, known), {}
        inversion = report.job.fit if self.varies_inversion else None
        unknowns = inversion and FittedUnknowns(report.job, inversion)
        if self.members is None or not (vary or self._fit or unknowns):
            raise InputError(
                f"Say which members: give a table as {table}, or give {members} with {varying}, a fit.json or "
                f"{spelled('--inversion')}."
            )
        for name in vary:
            require_variable(name, known, varying)
        spreads = {name: distribution(name, text) for name, text in vary.items()}
        origin: dict[str, Any] = {"sampler": self.sampler, "seed": self.seed}
        origin["distributions"] = " ".join(f"{name}={text}" for name, text in vary.items()) or "none"
        fit = None
        if self._fit:
            doubt = read_fit_uncertainty(self._fit, self.uncertainty)
            if twice := [name for name in doubt.free if name in vary]:
                raise InputError(f"{place(self._fit)} varies {twice[0]} already. Leave it out of {varying}.")
            origin["fit_uncertainty"] = doubt.method
            fit = load_model(self._fit, model=report.job.model), doubt
        normals = {f"normal {index}": STANDARD_NORMAL for index in range(len(unknowns or ()))}
        columns = drawn(spreads | normals, fit, self.members, self.sampler, self.seed)
        if unknowns:
            fitted = unknowns.drawn(np.transpose([columns.pop(name) for name in normals]))
            origin["drawn_from_inversion"] = ", ".join(fitted)
            columns = combined(fitted, columns)
        return Samples(columns), origin

    def _site_factor(self) -> dict[str, str]:
        """The distribution of the site's effect, if that is asked for."""
        if not self.site_effect:
            return {}
        flag = spelled("--site-effect")
        doubt = read_doubt(self._fit) if self._fit else None
        if not (doubt and doubt.scatter.site):
            raise InputError(f"{flag} needs a fit.json as {spelled('--samples')}. Calibrate it with site effects.")
        if SITE_EFFECT in self.vary:
            raise InputError(f"{flag} varies {SITE_EFFECT} already. Leave it out of {spelled('--vary')}.")
        return {SITE_EFFECT: f"lognormal:1:{np.exp(doubt.scatter.site):.6g}"}


def member_labels(table: Samples) -> dict[str, Variable]:
    """The variables of a result that say what each member is."""
    values = np.stack(list(table.columns.values()), axis=1)
    return {
        "sample": described(("member", "quantity"), values, "value in the member"),
        "member": numbered("member", len(values), "row of the member"),
        "quantity": names("quantity", list(table.columns), "what is varied"),
    }
