"""The public figures. Each draws one panel of a result, on the user's axes or on new ones."""

import textwrap
from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray
from matplotlib.axes import Axes

from jaxplume.io.errors import InputError, quoted
from jaxplume.job.value_checks import check_records
from jaxplume.physics.site import Sources, in_one_frame
from jaxplume.plots import charts, datasets
from jaxplume.plots.images import literal
from jaxplume.plots.maps import MICROGRAMS, Panel, draw_map, ground_of


def plot_map(
    result: xarray.Dataset,
    ax: Axes | None = None,
    *,
    of: str | None = None,
    sources: Sources | None = None,
    thresholds: Sequence[float] = (),
) -> Axes:
    """A map of one value of a run, an ensemble, a comparison or a sensitivity. It is a mean over any times and members.

    Args:
        result: The Dataset of a study, or a selection from it.
        ax: The Matplotlib axes to draw on, which are also returned. By default they are those of a new figure.
        of: A variable. If it has several rows, add the label of one, as in "no2_percentile_99.8" or "change_Bypass".
            By default it is the last scenario's change, or what the study is of, or the mean of NO2 or of the total.
        sources: The sources to draw, which a result does not hold.
        thresholds: Limits to draw as contours.

    Raises:
        InputError: If `of` names no single value at each receptor.
    """
    result = datasets.with_receptor_axis(result)
    if of is None and "change" in result:
        result = result.isel(scenario=-1, missing_dims="ignore")
        of = "change"
    values = datasets.chosen(result, of or result.attrs.get("of") or datasets.main_mean(result))
    title = datasets.title_for(result, values)
    if "member" in values.dims:
        title += f"\nmean of {values.sizes['member']:,} members"
        values = values.mean("member", keep_attrs=True)
    receptors = datasets.receptors_of(result)
    if sources is not None:
        check_records(sources=sources)
        sources, receptors = in_one_frame(sources, receptors)
    unit = datasets.unit_for(result, values)
    panel = Panel(_lines(title), values.to_numpy(), unit, _kind_of(str(values.name)), thresholds, sources)
    ax = datasets.axes_or_new(ax, 7, 5.5)
    draw_map(ax, ground_of(receptors), receptors.frame, panel, panel.values)
    return ax


def plot_members(
    result: xarray.Dataset, ax: Axes | None = None, *, of: str | None = None, thresholds: Sequence[float] | None = None
) -> Axes:
    """The distribution of an ensemble's members at the named receptors, or else at all. It shows the highest 12.

    Args:
        result: The Dataset of `ensemble`, or of `compare` with members.
        ax: The axes, as for `plot_map`.
        of: The value, as for `plot_map`.
        thresholds: Limits to draw as lines. By default they are those of the ensemble.
    """
    result = datasets.with_receptor_axis(result)
    datasets.require_variable(result, "member", "ensemble(), or of compare() with members")
    if named := [row for row, name in enumerate(datasets.names_of(result)) if name]:
        result = result.isel(receptor=named)
    studied = result.attrs.get("of") or datasets.main_mean(result)
    if of is None and "member_change" in result:
        result = result.isel(scenario=-1, missing_dims="ignore")
        of = "member_change"
    values = datasets.chosen(result, of or studied)
    if "member" not in values.dims:
        raise InputError(f"of: {quoted(str(values.name))} is the same for all members. Choose one that they each have.")
    if thresholds is None:
        has_limits = of in (None, studied) and "threshold" in result.variables
        thresholds = np.ravel(result["threshold"]).tolist() if has_limits else []
    labels = datasets.receptor_labels(result)
    ax = datasets.axes_or_new(ax, 7, charts.height_for(2 * min(len(labels), charts.FEW_RECEPTORS)))
    charts.draw_members(ax, values.to_numpy(), labels, datasets.unit_for(result, values), thresholds)
    ax.set_title(_lines(datasets.title_for(result, values)))
    return ax


def plot_elasticities(result: xarray.Dataset, ax: Axes | None = None, *, at: str | int | None = None) -> Axes:
    """A tornado of the largest elasticities at one receptor.

    Args:
        result: The Dataset of `sensitivity`.
        ax: The axes, as for `plot_map`.
        at: The name of a receptor, or its row from 0. By default it is the study's own `at`, or else the receptor with
            the highest value.
    """
    datasets.require_variable(result, "elasticity", "sensitivity()")
    there, title = _at_receptor(result, at)
    names = there["parameter"].to_numpy()
    is_turn = names == "wind_direction"
    labels = [f"{name} (by 1°)" if turns else name for name, turns in zip(names, is_turn, strict=True)]
    ax = datasets.axes_or_new(ax, 7, charts.height_for(len(labels)))
    charts.draw_tornado(ax, labels, there["elasticity"].to_numpy() * np.where(is_turn, 100, 1))
    ax.set(title=title, xlabel="its change [%] for a rise of 1 %")
    return ax


def plot_sobol(result: xarray.Dataset, ax: Axes | None = None, *, at: str | int | None = None) -> Axes:
    """Sobol's indices at one receptor, with their 90 % intervals and the bound from derivatives.

    The arguments are those of `plot_elasticities`.
    """
    datasets.require_variable(result, "sobol_total", "sensitivity() with `vary`")
    there, title = _at_receptor(result, at)

    def with_ends(name: str) -> np.ndarray:
        """A result of an earlier release has no intervals."""
        return np.array([there.get(name + ending, there[name]) for ending in ("", "_lower", "_upper")])

    labels = there["quantity"].to_numpy().tolist()
    ax = datasets.axes_or_new(ax, 7, charts.height_for(2 * len(labels)))
    bound = there["derivative_bound"].to_numpy()
    charts.draw_sobol(ax, labels, with_ends("sobol_first"), with_ends("sobol_total"), bound)
    ax.set_title(title)
    return ax


def plot_readings(result: xarray.Dataset, ax: Axes | None = None, *, before: bool = False) -> Axes:
    """The model against the monitors' readings, with its scores.

    Args:
        result: The Dataset of `invert`.
        ax: The axes, as for `plot_map`.
        before: Whether to show the model as it was before the fit. Both have the same scale.
    """
    datasets.require_variable(result, "observed", "invert()")
    # A result of an earlier release has only each monitor's mean.
    start = "reading_" if "reading_observed" in result else ""
    ending = "_before" if before else ""
    observed = result[f"{start}observed"].to_numpy()
    top = max(float(result[start + name].max()) for name in ("observed", "modelled", "modelled_before"))
    ax = datasets.axes_or_new(ax, 5.2, 5.6)
    charts.draw_scatter(ax, observed, result[f"{start}modelled{ending}"].to_numpy(), top)
    error, bias, share = (float(result[name + ending]) for name in ("rms_error", "fractional_bias", "share_within_25"))
    scores = f"RMSE {error:.3g}, fractional bias {bias:z.2f}, {100 * share:.0f} % within 25 %"
    ax.set_title(f"{'Before' if before else 'After'} the fit\n{scores}", fontsize="medium")
    what = "NO2" if result["through_no2"] else result.attrs.get("pollutant", "concentration")
    ax.set(xlabel=f"measured {literal(what)} [{MICROGRAMS}]", ylabel=f"modelled [{MICROGRAMS}]")
    return ax


def _kind_of(name: str) -> Literal["amount", "share", "change"]:
    if name in datasets.SHARES:
        return "share"
    return "change" if name in ("change", "change_mean", "change_quantile", "member_change", "elasticity") else "amount"


def _lines(title: str) -> str:
    """The `title` as text alone, in lines that fit a panel."""
    return "\n".join(textwrap.fill(literal(line, 150), 60) for line in title.splitlines())


def _at_receptor(result: xarray.Dataset, at: str | int | None) -> tuple[xarray.Dataset, str]:
    """A sensitivity at one receptor, and a title that says where and of what. A name wins over a number."""
    result = datasets.with_receptor_axis(result)
    labels = datasets.receptor_labels(result)
    rows = result["receptor"].to_numpy().tolist()
    values = result[result.attrs.get("of", "concentration")]
    if at is None and result.attrs.get("share_receptor") in rows:
        at = int(result.attrs["share_receptor"])
    if at is None:
        index = int(np.argmax(values.to_numpy()))
    elif at in labels:
        index = labels.index(str(at))
    elif at in rows:
        index = rows.index(at)
    else:
        raise InputError(f"at: no receptor is called {quoted(str(at))}. Give a name, or a row such as {rows[0]}.")
    meaning = datasets.title_for(result, values)
    title = f"What matters at {labels[index]}\n{meaning}, which is {float(values[index]):.3g} {MICROGRAMS}"
    return result.isel(receptor=index), _lines(title)
