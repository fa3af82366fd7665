"""Whole processes beside R-LINE 1.2 in the same run: a first run that compiles, and the median of later ones."""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray

import jaxplume as jp
from benchmarks import peers
from benchmarks.city import City, Sample, freeway, freeway_deck, percents
from tests.support.scenes import relative_errors, rline_rows


class Runs(NamedTuple):
    first: peers.Cost
    median: peers.Cost
    later: list[peers.Cost]


def runs(folder: Path, *words: object, later: int = 3) -> Runs:
    cache = tempfile.mkdtemp(dir=folder)
    first, *others = (peers.jaxplume(*words, cache=cache) for _ in range(1 + later))
    return Runs(first, sorted(others)[later // 2], others)


def row(job: str, peer: float, costs: Runs, target: str, errors: str = "") -> None:
    cells = [f"{cost.seconds:.1f} s, {cost.gigabytes:.2f} GB, ratio {peer / cost.seconds:,.2f}" for cost in costs[:2]]
    cells[1] += f" ({min(costs.later).seconds:.1f} to {max(costs.later).seconds:.1f} s)"
    print("", job, f"{peer:,.1f} s", *cells, target, errors, "", sep=" | ", flush=True)


def hourly(folder: Path) -> np.ndarray:
    return xarray.load_dataset(folder / "c.nc")["concentration"].to_numpy()


def freeway_year(rline: Path, folder: Path) -> None:
    """R-LINE's widths are not ours, so `exact` judges."""
    (roads, homes), deck = freeway(), freeway_deck(folder)
    options = ["--sources", roads, "--receptors", homes, "--met", deck.met, "--out", folder / "c.nc"]
    costs, sample = runs(folder, "run", *options, later=3), Sample(deck, rline, folder, wide=True)
    records = jp.read_sources(roads), jp.read_receptors(homes), jp.read_met(deck.met)
    row(
        "The freeway-year",
        sample.seconds,
        costs,
        "2,000",
        percents(sample.errors_against_exact(hourly(folder), *records)),
    )


def city_year(rline: Path, folder: Path) -> None:
    city = City.real()
    costs, sample = runs(folder, "run", *city.options, "--out", folder / "c.nc"), Sample(city, rline, folder)
    peer = sample.seconds
    row("The city-year", peer, costs, "10,000", percents(sample.errors(hourly(folder))))
    control = peers.write_deck(folder, city.sources.with_name("Line_Source_Inputs.txt"), _lines(city), 1e-3)
    row("The same, to R-LINE's hourly CSV", peer, runs(folder, "run", control, later=3), "")


def mixed(rline: Path, folder: Path) -> None:
    city, rng = City.real(), np.random.default_rng(0)
    links, homes = city.rows("sources"), city.rows("receptors")
    for link in links:
        link[3] = link[6] = f"{rng.uniform(1.3, 3.4):.4f}"
        link[8] = f"{rng.uniform(1.2, 3.2):.4f}"
    city = city.with_rows("sources", links, folder / "links.txt")
    city = city.with_rows("receptors", [[x, y, rng.choice([1.5, 4])] for x, y, _ in homes], folder / "homes.txt")
    costs, sample = runs(folder, "run", *city.options, "--out", folder / "c.nc", later=3), Sample(city, rline, folder)
    errors = sample.errors_against_exact(hourly(folder), *city.records())
    row("With mixed heights", sample.seconds, costs, "4,000", percents(errors))


def a22(rline: Path, folder: Path) -> None:
    """R-LINE gets a third header line, or it would drop a link. Its widths are not ours, so `exact` judges."""
    case = peers.real_data() / "cases/a22"
    sources, *others = _lines([case / name for name in ("source_6.txt", "receptor_6.txt", "meteo.sfc")])
    deck = folder, case / "Line_Source_Inputs.txt", [sources[:1] + sources, *others], 1e-3
    peer = np.median([peers.rline(rline, *deck).seconds for _ in range(3)])
    costs = runs(folder, "run", peers.write_deck(*deck))
    scene = jp.read_sources(folder / "sources.txt", lane_width=3.75), jp.read_receptors(folder / "receptors.txt")
    exact = jp.run(*scene, jp.read_met(folder / "met.sfc"), method="exact").concentration
    row("a22", peer, costs, "0.5", percents(relative_errors(rline_rows(folder / "output.csv")[None, :, 6], exact)))


def start(_: Path, __: Path) -> None:
    commands = [["-c", "import jax"], ["-m", "jaxplume", "--help"], ["-m", "jaxplume", "run", "absent.txt"]]
    times = [
        [peers.timed([sys.executable, *words], fails="run" in words).seconds for words in commands] for _ in range(9)
    ]
    jax, *ours = np.median(times, axis=0)
    for label, seconds in zip(("--help", "A missing file"), ours, strict=True):
        print(f" | {label} | import jax: {jax:.2f} s | | {seconds:.2f} s, ratio {jax / seconds:.2f} | 2 | |")


def _lines(paths: list[Path] | City) -> list[list[str]]:
    return [path.read_text().rstrip().splitlines() for path in paths]


def main() -> None:
    parts = {part.__name__: part for part in (freeway_year, city_year, mixed, a22, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rline", type=Path, help="R-LINE's executable")
    parser.add_argument("parts", nargs="*", default=parts, help=f"of {', '.join(parts)}")
    given = parser.parse_args()
    print(" | Job | Peer | First run | Later runs | Target for the peer's time over ours | Error |")
    for name in given.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](given.rline, Path(folder))


if __name__ == "__main__":
    main()
