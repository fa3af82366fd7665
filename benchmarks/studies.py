"""An ensemble beside R-LINE, the cost of a gradient, and how often `invert` holds the truth."""

import argparse
import resource
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray

import jaxplume as jp
from benchmarks import peers
from benchmarks.city import City, Sample
from benchmarks.device import seconds
from tests.monitors import FACTORS, five_groups, holds_the_truth, write_readings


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
    """Of the city-year's mean, through `concentration`. The two calls take turns, since the machine's speed drifts."""
    scene = City.real().records()

    def mean(model: jp.NearSurface) -> jax.Array:
        return jnp.nanmean(jp.concentration(model, *scene))

    calls = [partial(jax.jit(function), jp.NearSurface()) for function in (mean, jax.grad(mean))]
    first, *later = ([seconds(call) for call in calls] for _ in range(8))
    for label, compiling, compiled in zip(("forward", "gradient"), first, np.median(later, axis=0), strict=True):
        print(f"{label}: {compiled:.1f} s, or {compiling:.0f} s with compiling")
    ratios = [backward / forward for forward, backward in later]
    memory = peers.peak_gigabytes(resource.getrusage(resource.RUSAGE_SELF))
    print(
        f"The gradient costs {np.median(ratios):.1f} forward runs ({min(ratios):.1f} to {max(ratios):.1f}), "
        f"in {memory:.1f} GB"
    )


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
    parts = {part.__name__: part for part in (ensemble, gradient, inversion)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("rline", type=Path, nargs="?", help="R-LINE's executable, for the ensemble")
    given = parser.parse_args()
    if given.part == "ensemble" and given.rline is None:
        parser.error("the ensemble needs R-LINE's executable")
    with tempfile.TemporaryDirectory() as folder:
        parts[given.part](given.rline, Path(folder))


if __name__ == "__main__":
    main()
