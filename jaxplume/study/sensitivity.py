"""Which input matters most: elasticities, the shares of single sources, and global measures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.io.errors import InputError, quoted, spelled
from jaxplume.io.models.samples import require_known
from jaxplume.io.results.layout import MICROGRAMS, Layout, Variable, at_receptors, described, names, numbered
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job, checked_job
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.study.delivery import Out, delivery_of
from jaxplume.study.members import MemberAccumulator, MemberWorkload, Table
from jaxplume.study.sampling import MOST_MEMBERS, Distribution, distribution, shares
from jaxplume.study.variation import TURN, check_members, quantities

if TYPE_CHECKING:
    import xarray

_TITLE = "Sensitivities of period means"
_MOST_VALUES = 2**27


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
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    out: Out = None,
    scheduler: Any = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Derivatives of each receptor's period mean. The other arguments are those of `run`.

    Args:
        parameters: What to differentiate by. Give names, or the sets "constants", "weather", "sources", "emissions"
            and "all".
        at: The name of a receptor, or its row from 0, at which to find every source's share.
        vary: Distributions as for `ensemble`, over which to find Sobol indices.
        members: The size of each of Sobol's samples, which must be a power of 2.
        seed: The seed of those samples.

    Returns:
        A Dataset with `elasticity(parameter, receptor)`, which is the derivative of ln(mean) by ln(parameter), or by
        one degree of wind direction. `at` adds `share(source)`. `vary` adds `sobol_first`, `sobol_total` and
        `derivative_bound`, each with the axes (quantity, receptor).

    Raises:
        InputError: If a name is unknown, or a range holds an impossible value.
    """
    delivery = delivery_of(out, (".nc", ".csv", ".png"), scheduler, progress, time_factors)
    job = checked_job(model, sources, receptors, met, method, delivery.names).in_time(time_factors, local_time)
    columns = _columns_of(job, [parameters] if isinstance(parameters, str) else parameters)
    row = None if at is None else _receptor_row(job.receptors, at)
    texts = vary or {}
    spreads = {name: distribution(name, text) for name, text in texts.items()}
    design = _sobol_design(job, spreads, members, seed) if spreads else None

    def compute(_: Runner) -> Layout:
        variables, attributes = _elasticities(job, delivery.runner, columns), job.attributes(_TITLE)
        if row is not None:
            variables |= _source_shares(job.at([row]))
            attributes["share_receptor"] = row
        if design is not None:
            variables |= _global_measures(job, delivery.runner, spreads, design, members)
            attributes |= {"members": members, "seed": seed}
            attributes["distributions"] = " ".join(f"{name}={text}" for name, text in texts.items())
        return Layout(attributes, at_receptors(job.receptors, variables))

    def draw(path: Path, layout: Layout) -> None:
        from jaxplume.plots.studies import write_tornado

        write_tornado(path, layout)

    return delivery.deliver(job, delivery.table_outputs(draw), compute)


def _elasticities(job: Job, runner: Runner, columns: Mapping[str, str]) -> dict[str, Variable]:
    usual = {name: np.full(len(columns), 0.0 if name == TURN else 1.0) for name in columns.values()}
    mean, derivative = _means(job, runner, usual, dict(zip(usual, np.eye(len(usual)), strict=True))).transpose(2, 0, 1)
    meaning = "derivative of ln(period mean) by ln(parameter), or by one degree of wind direction"
    return {
        "elasticity": described(("parameter", "receptor"), _ratio(derivative, mean), meaning),
        "concentration": described(("receptor",), mean[0], "period mean from all groups", MICROGRAMS),
        "parameter": names("parameter", list(columns), "what is changed"),
    }


def _receptor_row(receptors: Receptors, at: str | int) -> int:
    """A name wins over a number."""
    rows = [row for row, name in enumerate(receptors.name or ()) if name == at]
    if not rows and str(at).isdecimal() and int(at) < len(receptors):
        rows = [int(at)]
    if len(rows) != 1:
        raise InputError(
            f"{spelled('--at')}: {len(rows) or 'no'} receptors are called {quoted(str(at))}. Give a name that one "
            f"receptor has, or its row from 0 to {len(receptors) - 1}."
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
            require_known(word, sets, spelled("--parameters"))
        chosen += sets.get(word, [word])
    return {known[name].parameter: name for name in chosen}


def _means(job: Job, runner: Runner, members: Table, directions: Table | None = None) -> np.ndarray:
    work = MemberWorkload(job, members, directions)
    drive(work, accumulator := MemberAccumulator(work), runner)
    return accumulator.values


def _ratio(values: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """NaN where there is nothing to take a share of."""
    return values / np.where(whole > 0, whole, np.nan)


def _source_shares(job: Job) -> dict[str, Variable]:
    """At the job's only receptor."""
    (profiles, followed), sources = job.profiles(), job.sources
    weights = (followed == np.arange(profiles.shape[1])[:, None])[:, None]
    scene = job.plan(slice(1), True).build()
    parts = np.asarray(scene.footprint(job.model, job.usable_met, weights, job.weights()))
    groups = [sources.group] * len(sources) if isinstance(sources.group, str) else sources.group
    return {
        "share": described(("source",), _ratio(parts, parts.sum()), "share of the mean", coordinates="source_group"),
        "source": numbered("source", len(sources), "row of the link or point source"),
        "source_group": names("source", groups, "group of the source"),
    }


def _sobol_design(job: Job, vary: Mapping[str, Distribution], count: int, seed: int) -> Table:
    """Saltelli's: the samples A and B, and for each quantity A with that column from B."""
    size = len(vary)
    for name in vary:
        require_known(name, quantities(job), spelled("--vary"))
    if count < 8 or count & (count - 1):
        raise InputError(f"{spelled('--members')} is {count}. Sobol indices need a power of 2 from 8 up, such as 256.")
    if count * (size + 2) > MOST_MEMBERS:
        fault = f"{spelled('--members')} is {count:,}, for which Sobol indices need {count * (size + 2):,} members"
        raise InputError(f"{fault}, and the limit is {MOST_MEMBERS:,}. Give fewer.")
    if count * (size + 2) * len(job.receptors) > _MOST_VALUES:
        raise InputError(
            f"Sobol indices hold {count * (size + 2):,} means for each receptor, and at most {_MOST_VALUES:,} in all. "
            "Give fewer receptors, quantities or members."
        )
    first, second = np.split(shares(count, 2 * size, "sobol", seed), 2, axis=1)
    points = np.vstack([first, second, *(np.where(column, second, first) for column in np.eye(size))])
    design = {name: spread.at(points[:, index]) for index, (name, spread) in enumerate(vary.items())}
    check_members(job, design, lambda row: f"A member that {spelled('--vary')} gives")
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
