"""Which input matters most: elasticities, the shares of single sources, and global measures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxplume.io.errors import InputError, quoted
from jaxplume.io.layout import MICROGRAMS, Layout, Variable, at_receptors, described, names, numbered
from jaxplume.io.netcdf import to_dataset
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.study.driver import Runner, drive
from jaxplume.study.job import Job, checked_job
from jaxplume.study.members import MemberTally, MemberWork, Table
from jaxplume.study.sampling import Distribution, distribution, shares
from jaxplume.study.variation import TURN, check_members, quantities, require_known

if TYPE_CHECKING:
    import xarray

_MOST_VALUES = 2**27


@dataclass(frozen=True)
class Sensitivity:
    """The choices of `sensitivity`."""

    parameters: Sequence[str] = ("constants",)
    at: str | int | None = None
    vary: Mapping[str, str] = field(default_factory=dict)
    members: int = 256
    seed: int = 0


def sensitivity(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    parameters: Sequence[str] = ("constants",),
    at: str | int | None = None,
    vary: Mapping[str, str] | None = None,
    members: int = 256,
    seed: int = 0,
    model: Model | None = None,
    method: str = "fast",
    progress: bool = True,
) -> "xarray.Dataset":
    """Derivatives of each receptor's period mean. The other arguments are those of `run`.

    Args:
        parameters: Names, or the sets "constants", "weather", "sources", "emissions" and "all".
        at: A receptor's name, or its row from 0, at which to find every source's share.
        vary: Distributions as for `ensemble`, over which to find global measures.
        members: In each of Sobol's samples: a power of 2.
        seed: Of those samples.

    Returns:
        `elasticity(parameter, receptor)`, the derivative of ln(mean) by ln(parameter), or by one degree of wind
        direction. With `at`, `share(source)`. With `vary`, `sobol_first`, `sobol_total` and `derivative_bound`,
        each by (quantity, receptor).

    Raises:
        InputError: If a name is unknown, or a range holds an impossible value.
    """
    choices = Sensitivity([parameters] if isinstance(parameters, str) else parameters, at, vary or {}, members, seed)
    job = checked_job(model, sources, receptors, met, method)
    return to_dataset(sensitivity_layout(job, choices, Runner(progress=progress)))


def sensitivity_layout(job: Job, choices: Sensitivity, runner: Runner) -> Layout:
    """Check all choices, and then compute."""
    columns = _columns_of(job, choices.parameters)
    row = None if choices.at is None else receptor_row(job.receptors, choices.at)
    vary = {name: distribution(name, text) for name, text in choices.vary.items()}
    design = _sobol_design(job, vary, choices) if vary else None
    usual = {name: np.full(len(columns), 0.0 if name == TURN else 1.0) for name in columns.values()}
    mean, derivative = _means(job, runner, usual, dict(zip(usual, np.eye(len(usual)), strict=True))).transpose(2, 0, 1)
    meaning = "derivative of ln(period mean) by ln(parameter), or by one degree of wind direction"
    variables = {
        "elasticity": described(("parameter", "receptor"), _ratio(derivative, mean), meaning),
        "concentration": described(("receptor",), mean[0], "period mean from all groups", MICROGRAMS),
        "parameter": names("parameter", list(columns), "what is changed"),
    }
    attributes = job.attributes("Sensitivities of period means")
    if row is not None:
        variables |= _source_shares(job.at([row]))
        attributes["share_receptor"] = row
    if design is not None:
        variables |= _global_measures(job, runner, vary, design, choices.members)
        attributes |= {"members": choices.members, "seed": choices.seed}
        attributes["distributions"] = " ".join(f"{name}={text}" for name, text in choices.vary.items())
    return Layout(attributes, at_receptors(job.receptors, variables))


def receptor_row(receptors: Receptors, at: str | int) -> int:
    """A name wins over a number."""
    rows = [row for row, name in enumerate(receptors.name or ()) if name == at]
    if not rows and str(at).isdecimal() and int(at) < len(receptors):
        rows = [int(at)]
    if len(rows) != 1:
        raise InputError(
            f"--at: {len(rows) or 'no'} receptors are called {quoted(str(at))}. Give a name that one receptor has, "
            f"or its row from 0 to {len(receptors) - 1}."
        )
    return rows[0]


def _columns_of(job: Job, words: Sequence[str]) -> dict[str, str]:
    """Each chosen parameter, with the factor or offset that changes it."""
    known = {name: each for name, each in quantities(job).items() if name not in job.model.leaves()}
    sets: dict[str, list[str]] = {"all": list(known)}
    for name, each in known.items():
        sets.setdefault(each.kind, []).append(name)
    sets |= {each.parameter: [name] for name, each in known.items()}
    chosen = []
    for word in words or ["constants"]:
        if word not in known:
            require_known(word, sets, "--parameters")
        chosen += sets.get(word, [word])
    return {known[name].parameter: name for name in chosen}


def _means(job: Job, runner: Runner, members: Table, directions: Table | None = None) -> np.ndarray:
    work = MemberWork(job, members, directions)
    drive(work, tally := MemberTally(work), runner)
    return tally.values


def _ratio(values: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """NaN where there is nothing to take a share of."""
    return values / np.where(whole > 0, whole, np.nan)


def _source_shares(job: Job) -> dict[str, Variable]:
    """At the job's only receptor."""
    (profiles, followed), hours, sources = job.profiles(), np.flatnonzero(job.good), job.sources
    weights = (followed == np.arange(profiles.shape[1])[:, None])[:, None]
    scene = job.outline(slice(1), True).build()
    parts = np.asarray(scene.footprint(job.model, job.met[hours], weights, profiles[hours].T))
    groups = [sources.group] * len(sources) if isinstance(sources.group, str) else sources.group
    return {
        "share": described(("source",), _ratio(parts, parts.sum()), "share of the mean", coordinates="source_group"),
        "source": numbered("source", len(sources), "row of the link or point source"),
        "source_group": names("source", groups, "group of the source"),
    }


def _sobol_design(job: Job, vary: Mapping[str, Distribution], choices: Sensitivity) -> Table:
    """Saltelli's: the samples A and B, and for each quantity A with that column from B."""
    count, size = choices.members, len(vary)
    for name in vary:
        require_known(name, quantities(job), "--vary")
    if count < 8 or count & (count - 1):
        raise InputError(f"--members is {count}. Sobol indices need a power of 2 from 8 up, such as 256.")
    if count * (size + 2) * len(job.receptors) > _MOST_VALUES:
        raise InputError(
            f"Sobol indices hold {count * (size + 2):,} means for each receptor, and at most {_MOST_VALUES:,} in all. "
            "Give fewer receptors, quantities or members."
        )
    first, second = np.split(shares(count, 2 * size, "sobol", choices.seed), 2, axis=1)
    points = np.vstack([first, second, *(np.where(column, second, first) for column in np.eye(size))])
    design = {name: spread.at(points[:, index]) for index, (name, spread) in enumerate(vary.items())}
    check_members(job, design, lambda row: "A member that --vary gives")
    return design


def _global_measures(
    job: Job, runner: Runner, vary: Mapping[str, Distribution], design: Table, count: int
) -> dict[str, Variable]:
    r"""Sobol's indices, and the bound $C E[(\partial f / \partial x)^2] / V$ on the total one."""
    from scipy.stats import sobol_indices

    size = len(vary)
    means = _means(job, runner, design).astype(float).reshape(size + 2, count, -1).transpose(0, 2, 1)
    variance = means[:2].var(axis=(0, 2))
    # SciPy drops axes of length 1, so each is doubled.
    doubled = np.tile(means, (1, 2 if len(variance) == 1 else 1, 1))
    mixed = np.tile(doubled[2:], (2 if size == 1 else 1, 1, 1))
    indices = sobol_indices(func={"f_A": doubled[0], "f_B": doubled[1], "f_AB": mixed}, n=count)
    first, total = (
        np.where(variance > 0, each.T[:size, : len(variance)], np.nan)
        for each in (indices.first_order, indices.total_order)
    )

    few = max(count // 4, 8)
    points = {name: np.repeat(column[:few], size) for name, column in design.items()}
    along = {
        name: vary[name].slope(points[name]) * np.tile(unit, few) for name, unit in zip(vary, np.eye(size), strict=True)
    }
    squares = (_means(job, runner, points, along)[..., 1].astype(float).reshape(few, size, -1) ** 2).mean(axis=0)
    bound = _ratio(np.array([[spread.poincare] for spread in vary.values()]) * squares, variance)
    axes = ("quantity", "receptor")
    return {
        "sobol_first": described(axes, first, "share of the variance that the quantity causes alone"),
        "sobol_total": described(axes, total, "share of the variance in which the quantity has a part"),
        "derivative_bound": described(axes, bound, "upper bound on sobol_total from the mean squared derivative"),
        "spread": described(("receptor",), np.sqrt(variance), "standard deviation over the ranges", MICROGRAMS),
        "quantity": names("quantity", list(vary), "what is varied"),
    }
