"""Which emissions, background and constants explain the monitors."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, compress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxplume.execution.driver import Runner
from jaxplume.execution.storage import DeadEndError
from jaxplume.io.errors import InputError, listing_warnings, noting, place, quoted, spelled, warn
from jaxplume.io.models.constants import load_model
from jaxplume.io.models.samples import require_known
from jaxplume.io.results.inversion_file import write_inversion_csv
from jaxplume.io.results.layout import MICROGRAMS, Layout, Variable, described, names, with_interval
from jaxplume.io.results.verification import unknown_name
from jaxplume.io.text.columns import listing
from jaxplume.io.text.in_memory import TableLike, as_file
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.plots import PICTURES
from jaxplume.reporting.report import Report
from jaxplume.reporting.totals import Chemistry, ReceptorColumn
from jaxplume.runtime.pytree import require_kind
from jaxplume.study.delivery import Out, Scheduler, delivery_of
from jaxplume.study.pollutants import Pollutants, for_each_pollutant
from jaxplume.study.readings import Matched, Predictor, matched
from jaxplume.study.regression import LEVEL, MOST_STEPS, Estimate, left_out, regress, restricted
from jaxplume.study.request import Request

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_KINDS = (".nc", ".csv", *PICTURES, ".html")

_ALIKE = 0.95
"""Two estimates whose errors correlate more than this cannot be told apart."""

_UNSEEN = 1e-9
"""A group that never adds this share of the largest reading is not seen."""

_REACH = 10.0
"""A constant stays within this factor of the model's."""

_WIDEST = 3.0
"""An estimate is not determined if its interval ends at more than this times its start."""

_NEGLIGIBLE = 0.1
"""A factor that is surely below this, and below this share of another, is determined to be small."""

_MISFIT = 0.1
"""A fit is doubted if it raises the RMSE by this share, or misses the mean of the readings by it."""

_STAGES = {"": "after the fit", "_before": "before the fit", "_left_out": "in a fit without the monitor"}


class _Unknowns(NamedTuple):
    """What is to be fitted: the factor of each group unless it `is_fixed`, the background, and the `free` constants."""

    is_fixed: np.ndarray
    with_background: bool
    free: list[str]

    @property
    def number(self) -> int:
        return int(np.sum(~self.is_fixed)) + self.with_background + len(self.free)


@for_each_pollutant
def invert(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    monitors: TableLike,
    *,
    free: Sequence[str] = (),
    fixed: Sequence[str] = (),
    representative_weather: bool = False,
    leave_out: bool = False,
    model: Model | None = None,
    method: str = "fast",
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    background: TableLike | None = None,
    local_background: ReceptorColumn | None = None,
    no2: Chemistry | None = None,
    pollutant: Pollutants = None,
    out: Out = None,
    scheduler: Scheduler = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """A factor on each group's emissions, a constant background and the `free` constants, from monitors' readings.

    The other arguments are those of `run`. A `background` that you give is held fixed, and with `no2` the readings are
    of NO2. Give the result to `run` or another study as `inversion`.

    Args:
        monitors: A table with the columns `time`, `name` and `concentration`. Each name is that of a receptor.
            A reading that is longer than an hour is compared with the mean of its usable hours. With no `time`, each
            reading is a mean over the whole period.
        free: The model's constants to fit too, such as "a".
        fixed: The groups whose emissions are known, such as a measured stack's. Their factors are held at 1.
        representative_weather: Whether the weather stands for the whole of each reading's period, however little of
            it it covers. If not, a reading needs weather for 75 % of its hours.
        leave_out: Whether to fit again without each monitor, and add twins of the scores and of `modelled` that end
            in `_left_out`. A page among the outputs does that too.

    Returns:
        A Dataset with `factor(group)`, `background` and `constant(parameter)`, the `_lower` and `_upper` ends of their
        90 % intervals, and `determined(group)`. Whatever is not determined also gets an `InputWarning`. The scores
        `rms_error`, `fractional_bias` and `share_within_25`, and `modelled(monitor)` beside `observed(monitor)`, have
        twins that end in `_before`, which have the same background. `correlation` is that of the estimates' errors.

    Raises:
        InputError: If the readings are faulty or too few, the weather covers too little of them, or the fit does not
            settle.
    """
    request = Request.among(locals())
    delivery = delivery_of(out, _KINDS, scheduler, progress, monitors, time_factors, background)
    leave_out = leave_out or any(path.suffix.lower() == ".html" for path in delivery.paths)
    free = list(dict.fromkeys([free] if isinstance(free, str) else free))
    model = load_model() if model is None else model
    require_kind("model", model, Model)
    with listing_warnings() as warnings:
        report = replace(request, model=model.having(free)).report(sources, receptors, met, delivery)
        table = as_file(monitors, "monitors")
        for name in free:
            require_known(name, report.job.model.leaves(), spelled("--free"))
        is_fixed = _among(report.job.groups, [fixed] if isinstance(fixed, str) else fixed)
        unknowns = _Unknowns(is_fixed, background is None and local_background is None, free)
        if not unknowns.number:
            cure = f"Leave a group out of {spelled('--fixed')}, leave out the background, or give {spelled('--free')}."
            raise InputError(f"All emissions and the background are given, so there is nothing to fit. {cure}")
        with noting() as notes:
            measured = "NO2" if no2 else request.pollutant
            readings = matched(report.job, table, measured, unknowns.number, representative_weather)
        job = report.job.noting(notes)
        delivery.runner.say(readings.account)

        def compute(runner: Runner) -> Layout:
            runner = runner.in_stages(None if free else [1])  # Each step of the constants takes the hours again.
            variables, found = _fitted(report, readings, unknowns, leave_out, runner, place(table))
            _warn_of_misfit(readings, found, place(table))
            variables |= _scores(readings, found, job.receptors.name or ())
            more = {"level": LEVEL, "independent": readings.independent, **readings.counts, **report.attributes}
            constants = dict(zip(free, variables["constant"].values, strict=True)) if free else {}
            about = replace(job, model=job.model.replace(**constants)).attributes("Emissions estimated from monitors")
            return Layout(about | more | runner.attributes, variables)

        def write_page(path: Path, layout: Layout) -> None:
            from jaxplume.plots.verification import inversion_page

            text = inversion_page(job, layout, readings.account, delivery.inputs, warnings)
            path.write_text(text, "utf-8", "backslashreplace")

        own = {".csv": write_inversion_csv, ".html": write_page}
        outputs = [
            output._replace(write=own.get(output.path.suffix.lower(), output.write))
            for output in delivery.table_outputs(_draw)
        ]
        return delivery.deliver(job, outputs, compute)


def _draw(layout: Layout) -> "Figure":
    from jaxplume.plots.studies import inversion_figure

    return inversion_figure(layout)


def _among(groups: Sequence[str], fixed: Sequence[str]) -> np.ndarray:
    """Whether each of the `groups` is `fixed`."""
    for name in fixed:
        if name not in groups:
            known = listing(list(groups))
            raise InputError(f"{spelled('--fixed')}: no group is called {quoted(str(name))}. The sources have {known}.")
    return np.array([group in fixed for group in groups])


def _fitted(
    report: Report, readings: Matched, unknowns: _Unknowns, leave_out: bool, runner: Runner, where: str
) -> tuple[dict[str, Variable], dict[str, np.ndarray]]:
    """The estimates, and the model's values for the readings by the endings of their names."""
    job = report.job
    is_fixed, with_background, free = unknowns
    groups = len(job.groups)
    predictor = Predictor(report, readings, free, runner)
    # The unknowns are the factors, the background and the constants.
    factors = slice(groups)
    background = groups
    constants = slice(groups + 1, None)
    start = np.array([*np.ones(groups), 0.0, *(getattr(job.model, name) for name in free)], float)
    labels = [f"group {quoted(group)}" for group in job.groups]
    labels += ["the background", *(f"the constant {name}" for name in free)]
    before, design = predictor(start[factors], 0.0, start[constants])
    seen = np.abs(design * start).max(axis=0) > _UNSEEN * np.abs(readings.observed).max()
    seen[background] = with_background
    if idle := list(compress(labels[constants], ~seen[constants])):
        raise DeadEndError(f"{where}: {idle[0]} changes no reading. Leave it out of {spelled('--free')}.")
    for label in compress(labels[factors], ~seen[factors] & ~is_fixed):
        warn(f"{where}: {label} never reaches a monitor, so it has no factor.")
    seen[factors] &= ~is_fixed
    if not seen.any():
        raise DeadEndError(f"{where}: no source to fit reaches a monitor. Check their places.")

    forward = restricted(lambda every: predictor(every[factors], every[background], every[constants]), start, seen)
    reach = np.full(len(start), np.inf)
    reach[constants] = _REACH
    estimate = regress(forward, start[seen], reach[seen], readings.observed, readings.cluster)
    if estimate is None:
        cure = "Free fewer constants, merge groups, or give the background."
        raise DeadEndError(f"{where}: the fit has not settled after {MOST_STEPS} steps. {cure}")
    ends = np.repeat([[np.nan], [0.0], [np.inf]], len(seen), axis=1)
    ends[:, seen] = estimate.value, estimate.lower, estimate.upper
    determined = seen.copy()
    determined[seen] = _told_apart(estimate, list(compress(labels, seen)), where)
    for index in np.flatnonzero(determined & _too_wide(ends, groups)):
        determined[index] = False
        warn(
            f"{where}: {labels[index]} is not determined, since the readings allow {ends[1, index]:.3g} to "
            f"{ends[2, index]:.3g} for it. Fit fewer unknowns, as by merging groups, or add monitors near the sources."
        )
    for label, ratio in zip(labels[constants], ends[0, constants] / start[constants], strict=True):
        if not 1.01 / _REACH < ratio < _REACH / 1.01:
            warn(f"{where}: {label} ran to {ratio:.2g} times its value, and was stopped. Do not use this fit.")
    modelled = {"": forward(estimate.value)[0], "_before": before + (ends[0, background] if with_background else 0)}
    if leave_out:
        predictor.keep_plumes()
        modelled["_left_out"] = left_out(forward, start[seen], reach[seen], readings.observed, readings.monitor)
    if report.total is not None and not with_background:
        at_monitors = report.total.at_receptors(readings.receptors).at(job.good)
        ends[:, background] = at_monitors.parts(np.zeros((job.good.sum(), 1)))[2].mean()
    ends[:, np.flatnonzero(is_fixed)] = 1
    determined[factors] |= is_fixed
    variables = _estimates(job.groups, free, ends)
    variables |= _correlation(job.groups, free, seen, estimate.correlation)
    variables["factor_fitted"] = described(("group",), (~is_fixed).astype("i1"), "0 if its emissions were held fixed")
    variables["determined"] = described(("group",), determined[factors].astype("i1"), "0 if it is left in doubt")
    flags = {
        "background_fitted": (with_background, "0 if the background was given, and is here its mean"),
        "through_no2": ("no2_method" in report.attributes, "1 if the readings and the background are of NO2"),
    }
    variables |= {name: described((), np.array(flag, "i1"), meaning) for name, (flag, meaning) in flags.items()}
    return variables, modelled


def _estimates(groups: Sequence[str], free: Sequence[str], ends: np.ndarray) -> dict[str, Variable]:
    """The variables of all unknowns. `ends` has their values, their lower ends and their upper ends."""
    count = len(groups)
    variables = {"group": names("group", groups, "source group")}
    variables |= with_interval("factor", ("group",), ends[:, :count], "the factor on the emissions")
    variables |= with_interval("background", (), ends[:, count], "the background", MICROGRAMS)
    if free:
        variables["parameter"] = names("parameter", free, "constant of the model")
        variables |= with_interval("constant", ("parameter",), ends[:, count + 1 :], "the constant")
    return variables


def _correlation(
    groups: Sequence[str], free: Sequence[str], seen: np.ndarray, values: np.ndarray
) -> dict[str, Variable]:
    """The correlation of the errors of those unknowns that the readings have `seen`, and its labels."""
    every = [*(("factor", group) for group in groups), ("background", ""), *(("constant", name) for name in free)]
    labels = [unknown_name(*unknown) for unknown in compress(every, seen)]
    axes = ("unknown", "other_unknown")
    variables = {axis: names(axis, labels, "what is fitted") for axis in axes}
    return variables | {"correlation": described(axes, values, "correlation of the estimates' errors")}


def _too_wide(ends: np.ndarray, groups: int) -> np.ndarray:
    """Which factors and constants have intervals that say little. `ends` has the rows value, lower and upper."""
    value, lower, upper = ends
    wide = upper > _WIDEST * lower
    wide[:groups] &= upper[:groups] >= _NEGLIGIBLE * min(np.nan_to_num(value[:groups]).max(), 1)
    wide[groups] = False  # A background may well be near 0.
    return wide


def _warn_of_misfit(readings: Matched, modelled: dict[str, np.ndarray], where: str) -> None:
    """The weights trust the model's low values. If it has the wrong hours or places low, those pull the fit away."""
    observed = readings.observed
    before, after = (np.sqrt(np.mean((observed - modelled[ending]) ** 2)) for ending in ("_before", ""))
    mean = modelled[""].mean()
    faults = []
    if after > (1 + _MISFIT) * before and after > _MISFIT * observed.mean():
        faults.append(f"raises the RMSE from {before:.3g} to {after:.3g} ug/m3")
    if abs(mean - observed.mean()) > _MISFIT * observed.mean():
        faults.append(f"has a mean of {mean:.3g} ug/m3, where the readings have {observed.mean():.3g}")
    cure = "Check the monitors' places, and the sources near them."
    if readings.independent in ("days", "hours"):
        cure = "To fit the mean alone, give each monitor's monthly means."
    if faults:
        warn(
            f"{where}: the fit {', and '.join(faults)}. The model does not follow these readings, as in a street "
            f"canyon, so do not trust the intervals. {cure}"
        )


def _measures(observed: np.ndarray, modelled: np.ndarray) -> dict[str, Variable]:
    """The fractional bias has the sign of Chang and Hanna (2004), and is positive where the model is too low."""
    misses = observed - modelled
    bias = 2 * misses.mean() / ((observed + modelled).mean() or np.nan)
    share = np.nan if np.isnan(misses).any() else np.mean(np.abs(misses) <= observed / 4)
    return {
        "rms_error": described((), np.array(np.sqrt(np.mean(misses**2))), "root mean square error", MICROGRAMS),
        "fractional_bias": described((), np.array(bias), "observed less modelled mean, over the mean of both"),
        "share_within_25": described((), np.array(share), "share met within 25 %"),
    }


def _scores(readings: Matched, modelled: dict[str, np.ndarray], receptors: Sequence[str]) -> dict[str, Variable]:
    def by_monitor(values: np.ndarray, meaning: str) -> Variable:
        means = np.bincount(readings.monitor, values) / np.bincount(readings.monitor)
        return described(("monitor",), means, meaning, MICROGRAMS)

    variables = {
        "monitor": names("monitor", [receptors[index] for index in readings.receptors], "name of the monitor"),
        "observed": by_monitor(readings.observed, "mean of its readings"),
        "reading_observed": described(("reading",), readings.observed, "each reading that is used", MICROGRAMS),
        "reading_monitor": described(("reading",), readings.monitor.astype("i4"), "row of its monitor", None),
    }
    for ending, values in modelled.items():
        scores = _measures(readings.observed, values)
        scores["modelled"] = by_monitor(values, "the model's mean for them")
        scores["reading_modelled"] = described(("reading",), values, "the model's value for it", MICROGRAMS)
        for name, variable in scores.items():
            variable.attributes["long_name"] += f", {_STAGES[ending]}"
            variables[name + ending] = variable
    return variables


def _told_apart(estimate: Estimate, labels: list[str], where: str) -> np.ndarray:
    """Whether each unknown can be told from the others, with a warning for those that cannot.

    Their errors go together, and an interval is as wide as half its estimate. Several groups can also mimic one, with
    no two of them alike.
    """
    wide = estimate.upper - estimate.lower > estimate.value / 2
    apart = np.ones(len(labels), bool)
    for first, second in combinations(range(len(labels)), 2):
        if abs(estimate.likeness[first, second]) > _ALIKE and (wide[first] or wide[second]):
            apart[[first, second]] = False
            warn(
                f"{where}: {labels[first]} and {labels[second]} cannot be told apart; only their sum is known. "
                "Merge groups that lie together, or add monitors at other distances."
            )
    for index in np.flatnonzero(apart & wide & (estimate.inflation > 1 / (1 - _ALIKE**2))):
        apart[index] = False
        warn(f"{where}: {labels[index]} cannot be told apart from a mix of the others. Merge groups, or add monitors.")
    return apart
