"""An ensemble beside R-LINE, the cost of a gradient, and how often intervals hold the truth."""

import argparse
import resource
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
import xarray

import jaxplume as jp
from benchmarks import peers
from benchmarks.city import City, Sample, freeway, freeway_deck
from benchmarks.device import SIX_CONSTANTS, seconds
from tests.study.test_sobol import KNOWN, trials
from tests.support.monitors import (
    FACTORS,
    TRUTH,
    beside_a_road,
    five_groups,
    holds_the_truth,
    intervals_hold,
    readings_over,
    write_readings,
)


def ensemble(rline: Path, folder: Path) -> None:
    """300 members of a year's mean, for the city and for the freeway."""
    _members(City.real(), rline, folder, 300)
    _members(freeway_deck(folder), rline, folder, 300, wide=True)


def percentiles(rline: Path, folder: Path) -> None:
    """100 members of the freeway's NO2 and its 99.8th percentile, for which each needs all its hours."""
    _members(freeway_deck(folder), rline, folder, 100, wide=True, percentile=99.8)


def _members(city: City, rline: Path, folder: Path, count: int, wide: bool = False, percentile: float = 0) -> None:
    """Each constant goes from 2/3 to 3/2 of its value. Nothing is compiled beforehand."""
    files = dict(zip(("sources", "receptors", "met"), (*(freeway() if wide else city[:2]), city.met), strict=True))
    words = [f"--{name}={path}" for name, path in files.items()]
    if percentile:
        words += [f"--percentiles={percentile}", "--no2=arm2", "--background=14"]
    words += [f"--vary={name}={spread}" for name, spread in SIX_CONSTANTS.items()]
    peer = Sample(city, rline, folder, wide).seconds
    with peers.changes_of(folder / ".e.nc.resume/.checkpoint.npz") as times:
        cost = peers.jaxplume("ensemble", *words, "--members", count, "--out", folder / "e.nc", cache="")
    first, *later = np.diff(times)
    print(f"The first checkpoint came after {first:.0f} s, and the others at most {max(later):.0f} s apart")
    print(
        f"{files['sources'].parent.name}, {count} members: {cost.seconds:.1f} s, {cost.gigabytes:.2f} GB, "
        f"{count * peer / cost.seconds:,.0f} times R-LINE's {peer:,.0f} s each"
    )
    result = xarray.load_dataset(folder / "e.nc").isel(member=-1)
    records = jp.read_sources(files["sources"]), jp.read_receptors(files["receptors"]), jp.read_met(city.met)
    options = {"no2": jp.Arm2(), "background": 14, "percentiles": [percentile]} if percentile else {}
    hours = jp.run(*records, model=jp.NearSurface(**result["sample"].to_series()), progress=False, **options)
    expected = hours["no2_percentile"] if percentile else hours.concentration.sum("group", skipna=False).mean("time")
    errors = result[expected.name].to_numpy().ravel() / expected.to_numpy().ravel() - 1
    print(f"Worst difference of the last member from the hours of its own run: {np.abs(errors).max():.3%}", flush=True)


def gradient(*_: Path) -> None:
    """Of a year's mean, through a scene. The calls take turns, since the machine's speed drifts."""
    (*city, met), (roads, homes) = City.real().records(), freeway()

    def mean(model: jp.NearSurface, scene: jp.Scene, met: jp.Weather) -> jax.Array:
        return scene.mean(model, met).mean()

    for label, site in (("city", city), ("freeway", (jp.read_sources(roads), jp.read_receptors(homes)))):
        given = jp.NearSurface(), jp.prepare(*site, met=met), met
        calls = [partial(jax.jit(each), *given) for each in (mean, jax.grad(mean), jax.value_and_grad(mean))]
        first, *later = np.array([[seconds(call) for call in calls] for _ in range(6)])
        times, ratios = np.median(later, axis=0), np.median([each / each[0] for each in later], axis=0)
        for name, *figures in zip(("mean", "gradient", "both"), times, first, ratios, strict=True):
            print("{}, {}: {:.1f} s, or {:.0f} s with compiling; {:.1f} forward runs".format(label, name, *figures))
        print(f"Peak memory so far: {peers.peak_gigabytes(resource.getrusage(resource.RUSAGE_SELF)):.1f} GB")


FIRST_GRADIENT = """
import jax, numpy as np, jaxplume as jp
road, homes = jp.Roads(0.0, -500.0, 0.0, 500.0, 1.0, 2.0, 1e-3), jp.Receptors(np.geomspace(10, 300, 4), 0.0, 1.5)
met = jp.Weather(3.0, np.arange(0, 360, 15.0), 10.0, 0.3, -80.0, 0.1)
print(jax.jit(jax.grad(lambda model: jp.concentration(model, road, homes, met).mean()))(jp.NearSurface()))
"""


def first_gradient(other: Path | None, folder: Path) -> None:
    """Of one road by the constants, as a whole process with no cache, beside that of an `other` checkout."""
    places = [Path.cwd(), *([other.resolve()] if other else [])]
    command = [sys.executable, "-c", FIRST_GRADIENT]
    times = np.median(
        [[peers.timed(command, folder, PYTHONPATH=each).seconds for each in places] for _ in range(3)], axis=0
    )
    for place, time in zip(places, times, strict=True):
        print(f"{place}: {time:.1f} s, or {time / times[-1]:.2f} of the last")


def inversion(_: Path, folder: Path) -> None:
    """With 20 % noise: five groups at five monitors, and then one road's factor, background and a."""
    (scene, modelled), results = five_groups(folder, 720), []
    for seed in range(200):
        write_readings(folder / "readings.csv", modelled, seed)
        results.append(jp.invert(*scene, folder / "readings.csv", progress=False))
    held, factors = np.array([*map(holds_the_truth, results)]), np.array([result.factor for result in results])
    print(f"Intervals hold the truth {held.mean():.1%} of the time; by group {held.mean(axis=0)}")
    print(f"Mean factors {factors.mean(axis=0).round(3)} for {FACTORS}, with deviations {factors.std(axis=0).round(3)}")
    _with_a_constant(folder, ("hour", None), ("day", None), ("period", None), ("period", jp.Arm2()))


def drawn(_: Path, folder: Path) -> None:
    """How often the 5 to 95 % range of members from a fit holds the true mean, at each monitor beside one road."""
    for span, hours, monitors in (("period", 48, 8), ("period", 48, 40), ("day", 720, 8)):
        scene, hourly = beside_a_road(folder, hours, monitors)
        model = jp.NearSurface(a=TRUTH["constant"])
        usual = jp.run(*scene, model=model, average="period", progress=False).concentration[0, :, 0].to_numpy()
        held = []
        for seed in range(200):
            fit = jp.invert(*scene, readings_over(span, hourly, 0.2, seed), model=model, progress=False)
            options = {"model": model, "inversion": fit, "members": 200, "seed": seed, "quantiles": [0.05, 0.95]}
            lower, upper = jp.ensemble(*scene, progress=False, **options).total_quantile.to_numpy()
            true = TRUTH["factor"] * usual + TRUTH["background"]
            held.append((lower <= true) & (true <= upper))
        shares = np.mean(held, axis=0)
        print(f"By {span} at {monitors}: {shares.mean():.1%}; by monitor {shares.min():.1%} to {shares.max():.1%}")


def _with_a_constant(folder: Path, *cases: tuple[str, jp.Arm2 | None]) -> None:
    """Series are of 30 days at 8 monitors, and means of 2 days at 40."""
    for span, no2 in cases:
        scene, hourly = beside_a_road(folder, *((48, 40) if span == "period" else (720, 8)), no2)
        fit = partial(jp.invert, *scene, free=["a"], no2=no2, progress=False)
        clean = fit(readings_over(span, hourly))
        worst = max(abs(clean[name].item() / true - 1) for name, true in TRUTH.items())
        held = np.mean([intervals_hold(fit(readings_over(span, hourly, 0.2, seed))) for seed in range(200)], axis=0)
        print(f"By {span}, through {no2}: {worst:.3%} off with no noise; intervals of {list(TRUTH)} hold {held}")


def sobol(*_: Path) -> None:
    """How often the intervals of functions with known indices hold them, in 1,000 seeds at the default size."""
    for name, (function, truth) in KNOWN.items():
        value, lower, upper = trials(function, len(truth[0]), 1000)
        held = ((lower <= truth) & (truth <= upper)).mean(axis=0)
        error = np.sqrt(np.mean((value - truth) ** 2))
        print(f"{name}: {held.mean():.1%} in all; first order {held[0]}; total {held[1]}; RMS error {error:.3f}")


def main() -> None:
    parts = {part.__name__: part for part in (ensemble, percentiles, gradient, first_gradient, inversion, drawn, sobol)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "peer", type=Path, nargs="?", help="R-LINE's executable, or another checkout for first_gradient"
    )
    given = parser.parse_args()
    if given.part in ("ensemble", "percentiles") and given.peer is None:
        parser.error("the ensemble needs R-LINE's executable")
    with tempfile.TemporaryDirectory() as folder:
        parts[given.part](given.peer, Path(folder))


if __name__ == "__main__":
    main()
