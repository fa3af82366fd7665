"""An ensemble beside R-LINE, the cost of a gradient, and how often `invert` holds the truth."""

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
from benchmarks.city import City, Sample, freeway
from benchmarks.device import seconds
from tests.support.monitors import FACTORS, five_groups, holds_the_truth, write_readings


def ensemble(rline: Path, folder: Path) -> None:
    """The city's first week, with each constant from 2/3 to 3/2 of its value. Nothing is compiled beforehand."""
    city = City.real()
    city = city.with_rows("met", city.rows("met")[:168], folder / "week.sfc")
    vary = [f"--vary={name}={value / 1.5}:{value * 1.5}" for name, value in jp.NearSurface().leaves().items()]
    peer = Sample(city, rline, folder).seconds
    for count in (100, 1000):
        cost = peers.jaxplume("ensemble", *city.options, *vary, "--members", count, "--out", folder / "e.nc", cache="")
        ratio = count * peer / cost.seconds
        print(
            f"{count:,} members: {cost.seconds:.1f} s, {cost.gigabytes:.2f} GB, {ratio:,.0f} times R-LINE's "
            f"{peer:.0f} s each"
        )
    result, (roads, receptors, met), errors = xarray.load_dataset(folder / "e.nc"), city.records(), []
    for member in (0, 500, 999):
        model, rows = jp.NearSurface(**result["sample"][member].to_series()), slice(member % 7, None, 125)
        exact = jp.run(roads, receptors[rows], met, model=model, method="exact", average="period").concentration
        errors.append(np.abs(result.concentration[member, rows].to_numpy() / exact.to_numpy().ravel() - 1).max())
    print(f"Worst error against exact, in 3 members at 8 receptors each: {max(errors):.3%}")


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
    """Five groups, five monitors and 30 days, with 20 % noise and a tenth of the readings empty."""
    (scene, modelled), results = five_groups(folder, 720), []
    for seed in range(200):
        write_readings(folder / "readings.csv", modelled, seed)
        results.append(jp.invert(*scene, folder / "readings.csv", progress=False))
    held, factors = np.array([*map(holds_the_truth, results)]), np.array([result.factor for result in results])
    print(f"Intervals hold the truth {held.mean():.1%} of the time; by group {held.mean(axis=0)}")
    print(f"Mean factors {factors.mean(axis=0).round(3)} for {FACTORS}, with deviations {factors.std(axis=0).round(3)}")


def main() -> None:
    parts = {part.__name__: part for part in (ensemble, gradient, first_gradient, inversion)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "peer", type=Path, nargs="?", help="R-LINE's executable, or another checkout for first_gradient"
    )
    given = parser.parse_args()
    if given.part == "ensemble" and given.peer is None:
        parser.error("the ensemble needs R-LINE's executable")
    with tempfile.TemporaryDirectory() as folder:
        parts[given.part](given.peer, Path(folder))


if __name__ == "__main__":
    main()
