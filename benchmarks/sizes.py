"""How time and memory grow: ten times the city-year in each direction, and a large network's annual mean."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

import jaxplume as jp
from benchmarks import peers
from benchmarks.city import City
from benchmarks.device import made_up_city


def tenfold(folder: Path) -> None:
    """Copies of links and receptors are moved by up to 300 m. All are first runs, with nothing compiled."""
    city, rng = City.real(), np.random.default_rng(0)

    def copies(name: str, xs: tuple[int, ...]) -> City:
        rows = [list(row) for row in city.rows(name) * 10]
        for row, shift in zip(rows, rng.uniform(-300, 300, (len(rows), 2)), strict=True):
            for x in xs:
                row[x : x + 2] = (np.array(row[x : x + 2], float) + shift).round(2)
        return city.with_rows(name, rows, folder / f"{name}.txt")

    years = [[year, *row[1:]] for year in range(2008, 2018) for row in city.rows("met")]
    jobs = {"the city-year": city, "receptors": copies("receptors", (0,)), "links": copies("sources", (1, 4))}
    jobs["hours"], first = city.with_rows("met", years, folder / "years.sfc"), None
    for label, job in jobs.items():
        cost = peers.jaxplume("run", *job.options, "--out", folder / "c.nc", cache="")
        first = first or cost.seconds
        print(f"{label}: {cost.seconds:.1f} s, {cost.seconds / first:.1f} times, {cost.gigabytes:.2f} GB", flush=True)


def large(folder: Path) -> None:
    """100,000 receptors among 20,000 links in a made-up city 15 km wide, under the city-year's weather."""
    (roads, receptors), met = made_up_city(20_000, 100_000, 15e3), City.real().met
    for name, record in (("sources", roads), ("receptors", receptors)):
        pd.DataFrame(record.leaves()).to_csv(folder / f"{name}.csv", index=False)
    options = City(folder / "sources.csv", folder / "receptors.csv", met).options
    cost = peers.jaxplume("run", *options, "--average", "period", "--out", folder / "c.nc", cache="")
    print(f"{cost.seconds:.0f} s, {cost.gigabytes:.2f} GB", flush=True)
    ours, rows = xarray.load_dataset(folder / "c.nc").concentration, slice(None, None, 10_000)
    alone = jp.run(roads, receptors[rows], jp.read_met(met)).concentration.mean("time")
    print(
        "Ten receptors differ from the mean of their own hours by "
        f"{float(abs(ours[0, rows].data / alone - 1).max()):.3%}"
    )


def main() -> None:
    parts = {part.__name__: part for part in (tenfold, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with tempfile.TemporaryDirectory() as folder:
        parts[parser.parse_args().part](Path(folder))


if __name__ == "__main__":
    main()
