"""The city-year's files, and R-LINE's time and converged result on a seeded sample of it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxplume as jp
from benchmarks import peers
from jaxplume.physics.weather import usable
from tests.support.scenes import relative_errors, rline_rows

RECEPTORS, HOURS = 50, 40
LANE_WIDTH = 3.66


class City(NamedTuple):
    """Decks with three header lines, and an AERMET file."""

    sources: Path
    receptors: Path
    met: Path

    @classmethod
    def real(cls) -> "City":
        cases = peers.real_data() / "cases"
        city = cases / "los-angeles"
        return cls(city / "Source_Example.txt", city / "Receptor_Example.txt", cases / "atlanta/atlanta17.SFC")

    @property
    def options(self) -> list[object]:
        return ["--sources", self.sources, "--receptors", self.receptors, "--met", self.met]

    def records(self) -> tuple:
        return jp.read_sources(self.sources), jp.read_receptors(self.receptors), jp.read_met(self.met)

    def rows(self, name: str) -> list[list[str]]:
        return [line.split() for line in getattr(self, name).read_text().rstrip().splitlines()[_header(name) :]]

    def with_rows(self, name: str, rows: list[list[object]], path: Path) -> "City":
        header = getattr(self, name).read_text().splitlines()[: _header(name)]
        path.write_text("\n".join([*header, *(" ".join(map(str, row)) for row in rows)]) + "\n")
        return self._replace(**{name: path})


def _header(name: str) -> int:
    return 1 if name == "met" else 3


def freeway() -> tuple[Path, Path]:
    """The tables of its roads and receptors."""
    case = peers.real_data() / "cases/freeway"
    return case / "roads.csv", case / "receptors.csv"


def freeway_deck(folder: Path) -> City:
    """The freeway as R-LINE reads it."""
    return as_deck(*(pd.read_csv(path) for path in freeway()), folder)


def as_deck(roads: pd.DataFrame, homes: pd.DataFrame, folder: Path) -> City:
    """With a width as so many lanes."""
    links = roads.assign(offset=0, lanes=roads.width / LANE_WIDTH)
    links = links[["group", "x1", "y1", "height", "x2", "y2", "height", "offset", "sigma_z0", "lanes", "emission"]]
    city = City.real().with_rows("sources", [[*row, *[0] * 7] for row in links.to_numpy()], folder / "links.txt")
    return city.with_rows("receptors", homes.to_numpy().tolist(), folder / "homes.txt")


class Sample:
    """R-LINE on some receptors and hours. `seconds` is its time at its default error limit, scaled to all."""

    def __init__(self, city: City, executable: Path, folder: Path, wide: bool = False) -> None:
        count, good = len(city.rows("receptors")), np.flatnonzero(usable(jp.read_met(city.met)))
        rng, self._folder = np.random.default_rng(0), folder
        self._places, self._hours = (
            np.sort(rng.choice(count, RECEPTORS, False)),
            np.sort(rng.choice(good, HOURS, False)),
        )
        sources, homes, met = (path.read_text().rstrip().splitlines() for path in city)
        files = [sources, homes[:3] + [homes[3 + i] for i in self._places], met[:1] + [met[1 + i] for i in self._hours]]
        control = City.real().sources.with_name("Line_Source_Inputs.txt").read_text().splitlines()
        control[43] = f"'{'Y' if wide else 'N'}' {LANE_WIDTH}"
        (folder / "template.txt").write_text("\n".join(control) + "\n")
        self._run = executable, folder, folder / "template.txt", files
        self.seconds = peers.rline(*self._run, error_limit=1e-3).seconds * count * len(good) / (RECEPTORS * HOURS)

    def errors_against_exact(
        self, hourly: np.ndarray, roads: jp.Roads, homes: jp.Receptors, met: jp.Weather
    ) -> np.ndarray:
        """Of our whole result."""
        exact = jp.run(roads, homes[self._places], met[self._hours], method="exact", progress=False).concentration
        return relative_errors(hourly[self._hours][:, self._places], exact)

    def errors(self, hourly: np.ndarray) -> np.ndarray:
        """Of our whole result, against R-LINE's converged one."""
        peers.rline(*self._run, error_limit=1e-7)
        theirs = rline_rows(self._folder / "output.csv")[:, 6:].reshape(HOURS, -1)
        return relative_errors(hourly[self._hours][:, self._places], theirs)


def percents(errors: np.ndarray) -> str:
    return "median {:.2f} %, 99th percentile {:.2f} %, worst {:.2f} %".format(
        *100 * np.percentile(errors, [50, 99, 100])
    )
