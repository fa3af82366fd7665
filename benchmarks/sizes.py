"""How time and memory grow: ten times the city-year in each direction, and a large network's annual mean."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

import jaxplume as jp
from benchmarks import peers
from benchmarks.city import City, Sample, as_deck
from benchmarks.device import made_up_city


def tenfold(folder: Path, _: Path) -> None:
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


def _mixed_city(folder: Path, areas: int = 1) -> tuple[jp.Roads, jp.Receptors, City]:
    """Each 225 km2 has 100,000 receptors among 20,000 links, of which no two have the same width, height or spread."""
    (roads, receptors), rng = made_up_city(20_000 * areas, 100_000 * areas, 15e3 * areas**0.5), np.random.default_rng(1)
    ranges = {"height": (1.3, 3.4), "sigma_z0": (1.2, 3.2), "width": (3, 22), "emission": (1e-4, 2e-3)}
    roads = roads.replace(**{name: rng.uniform(*ends, len(roads)) for name, ends in ranges.items()})
    for name, record in (("sources", roads), ("receptors", receptors)):
        table = pd.DataFrame(record.leaves())
        table += [{"x": 5e5, "y": 5e6}.get(column[0], 0) for column in table]
        table.to_csv(folder / f"{name}.csv", index=False)
    return roads, receptors, City(folder / "sources.csv", folder / "receptors.csv", City.real().met)


def _annual_mean(label: str, *words: object) -> peers.Cost:
    cost = peers.jaxplume("run", *words, "--average", "period", "--crs", "EPSG:25832", cache="")
    print(f"{label}: {cost.seconds:.1f} s, {cost.gigabytes:.2f} GB", flush=True)
    return cost


def large(folder: Path, rline: Path) -> None:
    """The annual mean of that city, at its receptors and as a GeoTIFF at 5 m. All are first runs."""
    roads, receptors, city = _mixed_city(folder)
    cost = _annual_mean("Scattered", *city.options, "--out", folder / "c.nc")
    grid = ["--grid", 5, "--grid-bounds", "500000,5000000,515000,5015000", "--receptor-height", 1.5]
    image = _annual_mean("GeoTIFF", "--sources", city.sources, "--met", city.met, *grid, "--out", folder / "c.tif")
    print(f"That is {image.seconds / cost.seconds:.2f} times as long")
    links = pd.DataFrame(roads.leaves()).assign(group="all")[:2000]
    deck = as_deck(links, pd.DataFrame(receptors[:1000].leaves()), folder)
    peer = Sample(deck, rline, folder, wide=True).seconds * len(roads) / len(links) * len(receptors) / 1000
    print(f"R-LINE would take {peer / 86400:,.0f} days, or {peer / cost.seconds:,.0f} times as long")
    ours = xarray.load_dataset(folder / "c.nc").concentration.data.ravel()
    rows = np.r_[np.argsort(ours)[[0, -1, -10, -100, -1000, -5000]], :24]
    records = jp.read_sources(city.sources, crs="EPSG:25832"), jp.read_receptors(city.receptors, crs="EPSG:25832")[rows]
    hours = jp.run(*records, jp.read_met(city.met)).concentration.mean("time").data.ravel()
    print(
        f"Of {len(rows)} receptors, the worst misses the mean of its hours by {abs(ours[rows] / hours - 1).max():.2%}"
    )


def area(folder: Path, _: Path) -> None:
    """That city, and ten times its area."""
    small, large = (
        _annual_mean(f"{n} x", *_mixed_city(folder, n)[2].options, "--out", folder / "c.nc") for n in (1, 10)
    )
    print(f"{large.seconds / small.seconds:.1f} times as long, in {large.gigabytes - small.gigabytes:.2f} GB more")


def main() -> None:
    parts = {part.__name__: part for part in (tenfold, large, area)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("rline", type=Path, nargs="?", help="R-LINE's executable, for large")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        parts[given.part](Path(folder), given.rline)


if __name__ == "__main__":
    main()
