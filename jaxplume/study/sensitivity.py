"""Which input matters most: elasticities, the shares of single sources, and global measures."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxplume.execution.driver import Runner
from jaxplume.io.errors import InputError, quoted, spelled
from jaxplume.io.results.layout import MICROGRAMS, Layout, Variable, at_receptors, described, names, with_interval
from jaxplume.io.text.in_memory import TableLike
from jaxplume.members import sobol
from jaxplume.members.sampling import MOST_MEMBERS, Distribution, distribution
from jaxplume.members.variation import (
    FITTED_BACKGROUND,
    SITE_EFFECT,
    TURN,
    Table,
    check_members,
    quantities,
    require_variable,
)
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.plots import PICTURES
from jaxplume.reporting.catalogue import DAY_HOURS
from jaxplume.reporting.report import Choice, Report
from jaxplume.reporting.totals import Chemistry, ReceptorColumn
from jaxplume.study.delivery import Out, Scheduler, delivery_of
from jaxplume.study.member_rows import member_rows
from jaxplume.study.pollutants import Pollutants, for_each_pollutant
from jaxplume.study.request import InversionLike, Request
from jaxplume.study.shares import source_shares

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_TITLE = "Sensitivities"

_MOST_VALUES = 2**27
"""Sobol's members are held in memory, and so many values take 1 GB."""


@for_each_pollutant
def sensitivity(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    of: str | None = None,
    parameters: Sequence[str] = ("constants",),
    at: str | int | None = None,
    vary: Mapping[str, str] | None = None,
    members: int = 256,
    seed: int = 0,
    model: Model | None = None,
    method: str = "fast",
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    background: TableLike | None = None,
    local_background: ReceptorColumn | None = None,
    no2: Chemistry | None = None,
    percentiles: Sequence[float] = (),
    ranks: Sequence[int] = (),
    hour_limits: Sequence[float] = (),
    day_limits: Sequence[float] = (),
    day_hours: int = DAY_HOURS,
    design_ranks: Sequence[int] = (),
    day_percentiles: Sequence[float] = (),
    inversion: InversionLike = None,
    pollutant: Pollutants = None,
    out: Out = None,
    scheduler: Scheduler = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Derivatives of a reported value at each receptor. The other arguments are those of `run`.

    Args:
        of: The variable to differentiate, as for `ensemble`. A count has no derivative.
        parameters: What to differentiate by. Give names, or the sets "constants", "weather", "sources", "emissions",
            "background", "chemistry" and "all".
        at: The name of a receptor, or its row from 0, at which to find every source's share of their mean.
        vary: Distributions as for `ensemble`, over which to find Sobol indices.
        members: The size of each of Sobol's samples, which must be a power of 2.
        seed: The seed of those samples.

    Returns:
        A Dataset with `elasticity(parameter, receptor)`, which is the derivative of ln(value) by ln(parameter), or by
        one degree of wind direction. `at` adds `share(source)`. `vary` adds `sobol_first` and `sobol_total`, the
        `_lower` and `_upper` ends of their 90 % intervals, and `derivative_bound`, all with the axes (quantity,
        receptor).

    Raises:
        InputError: If a name is unknown, or a range holds an impossible value.
    """
    request = Request.among(locals())
    delivery = delivery_of(out, (".nc", ".csv", *PICTURES), scheduler, progress, time_factors, background, inversion)
    report = request.report(sources, receptors, met, delivery)
    job = report.job
    choice = report.chosen(of)
    if choice.field.unit != MICROGRAMS:
        cure = "Take the percentile or the rank at which the limit is set, or study the count with an ensemble."
        raise InputError(f"{spelled('--of')}: {choice.variable} is a count, which has no derivative. {cure}")
    columns = _columns_of(report, [parameters] if isinstance(parameters, str) else parameters)
    receptor = None if at is None else _receptor_index(job.receptors, at)
    texts = vary or {}
    spreads = {name: distribution(name, text) for name, text in texts.items()}
    design = _sobol_design(report, spreads, members, seed) if spreads else None

    # The stages, in runs over all hours. A derivative takes about two.
    sizes = [2.0 * len(columns)]
    if receptor is not None:
        sizes.append(3 / len(job.receptors))
    if design is not None:
        sizes += [members * (len(spreads) + 2), 2 * _slope_points(members) * len(spreads)]

    def compute(runner: Runner) -> Layout:
        runner = runner.in_stages(sizes)
        values = partial(member_rows, report, runner, row=choice.row)
        variables = _elasticities(values, columns, choice)
        attributes = job.attributes(_TITLE) | report.attributes | {"of": choice.field.name}
        if receptor is not None:
            variables |= source_shares(job.at([receptor]), runner)
            attributes["share_receptor"] = receptor
        if design is not None:
            variables |= _global_measures(values, spreads, design, members)
            attributes |= {"members": members, "seed": seed, "level": sobol.LEVEL}
            attributes["distributions"] = " ".join(f"{name}={text}" for name, text in texts.items())
        return Layout(attributes | runner.attributes, at_receptors(job.receptors, variables))

    def draw(layout: Layout) -> "Figure":
        from jaxplume.plots.studies import sensitivity_figure

        return sensitivity_figure(layout)

    return delivery.deliver(job, delivery.table_outputs(draw), compute)


def _elasticities(values: Callable[..., np.ndarray], columns: Mapping[str, str], choice: Choice) -> dict[str, Variable]:
    usual = {name: np.full(len(columns), 0.0 if name == TURN else 1.0) for name in columns.values()}
    value, derivative = values(usual, dict(zip(usual, np.eye(len(usual)), strict=True)))
    meaning = f"derivative of ln({choice.field.name}) by ln(parameter), or by one degree of wind direction"
    return {
        "elasticity": described(("parameter", "receptor"), _ratio(derivative[..., 1], value[..., 1]), meaning),
        choice.field.name: described(("receptor",), value[0, :, 1], choice.field.meaning, MICROGRAMS),
        "concentration": described(("receptor",), value[0, :, 0], "period mean from all groups", MICROGRAMS),
        "parameter": names("parameter", list(columns), "what is changed"),
    }


def _receptor_index(receptors: Receptors, at: str | int) -> int:
    """A name wins over a number."""
    found = [index for index, name in enumerate(receptors.name or ()) if name == at]
    if not found and str(at).isdecimal() and int(at) < len(receptors):
        found = [int(at)]
    if len(found) != 1:
        raise InputError(
            f"{spelled('--at')}: {len(found) or 'no'} receptors are called {quoted(str(at))}. Give a name that one "
            f"receptor has, or its row from 0 to {len(receptors) - 1}."
        )
    return found[0]


def _columns_of(report: Report, words: Sequence[str]) -> dict[str, str]:
    """Each chosen parameter, with the factor or offset that changes it."""
    twins = SITE_EFFECT, FITTED_BACKGROUND
    known = {name: each for name, each in quantities(report).items() if name not in (each.parameter, *twins)}
    sets: dict[str, list[str]] = {"all": list(known)}
    for name, each in known.items():
        sets.setdefault(each.kind, []).append(name)
    sets |= {each.parameter: [name] for name, each in known.items()}
    chosen = []
    for word in words or ["constants"]:
        if word not in known:
            require_variable(word, sets, spelled("--parameters"))
        chosen += sets.get(word, [word])
    return {known[name].parameter: name for name in chosen}


def _ratio(values: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """It is NaN where there is nothing to take a share of."""
    return values / np.where(whole > 0, whole, np.nan)


def _sobol_design(report: Report, vary: Mapping[str, Distribution], count: int, seed: int) -> Table:
    """The checked members of Saltelli's design."""
    size = len(vary)
    for name in vary:
        require_variable(name, quantities(report), spelled("--vary"))
    if seed < 0:
        raise InputError(f"{spelled('--seed')} is {seed}. Give 0 or more.")
    if count < 8 or count & (count - 1):
        raise InputError(f"{spelled('--members')} is {count}. Sobol indices need a power of 2 from 8 up, such as 256.")
    if count * (size + 2) > MOST_MEMBERS:
        fault = f"{spelled('--members')} is {count:,}, for which Sobol indices need {count * (size + 2):,} members"
        raise InputError(f"{fault}, and the limit is {MOST_MEMBERS:,}. Give fewer.")
    if count * (size + 2) * len(report.job.receptors) > _MOST_VALUES:
        raise InputError(
            f"Sobol indices hold {count * (size + 2):,} means for each receptor, and at most {_MOST_VALUES:,} in all. "
            "Give fewer receptors, quantities or members."
        )
    points = sobol.design(count, size, seed)
    design = {name: spread.at(points[:, index]) for index, (name, spread) in enumerate(vary.items())}
    check_members(report, design, lambda _: f"A member that {spelled('--vary')} gives")
    return design


def _slope_points(count: int) -> int:
    """At how many points of a sample of this `count` the derivatives are taken."""
    return max(count // sobol.PARTS, 8)


def _global_measures(
    values: Callable[..., np.ndarray], vary: Mapping[str, Distribution], design: Table, count: int
) -> dict[str, Variable]:
    r"""Sobol's indices, and the bound $C E[(\partial f / \partial x)^2] / V$ on the total one."""
    size = len(vary)
    first, total, variance = sobol.indices(values(design)[0, ..., 1], count)
    few = _slope_points(count)
    points = {name: np.repeat(column[:few], size) for name, column in design.items()}
    along = {
        name: vary[name].slope(points[name]) * np.tile(unit, few) for name, unit in zip(vary, np.eye(size), strict=True)
    }
    squares = (values(points, along)[1, ..., 1].reshape(few, size, -1) ** 2).mean(axis=0)
    bound = _ratio(np.array([[spread.poincare] for spread in vary.values()]) * squares, variance)
    axes = ("quantity", "receptor")
    return {
        **with_interval("sobol_first", axes, first, "the share of the variance that the quantity causes alone"),
        **with_interval("sobol_total", axes, total, "the share of the variance in which the quantity has a part"),
        "derivative_bound": described(axes, bound, "upper bound on sobol_total from the mean squared derivative"),
        "spread": described(("receptor",), np.sqrt(variance), "standard deviation over the ranges", MICROGRAMS),
        "quantity": names("quantity", list(vary), "what is varied"),
    }
