"""A year of ten stacks as a whole process, beside AERMOD 24142 on the same job."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

from benchmarks import peers
from tests.support.decks import unformatted, write_deck

# Height [m], exit temperature [K], exit velocity [m/s] and diameter [m].
STACKS = [
    *[(2, 0, 0.001, 0.1), (30, 0, 25, 1), (20, 330, 3, 2), (35, 432, 11.7, 2.4), (65, 425, 15, 5)],
    *[(187, 420, 20, 9), (10, 350, 8, 0.5), (15, -20, 5, 0.8), (50, 390, 18, 3), (100, 400, 12, 4)],
]


def scene(count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Stacks of 1 g/s on a site 1 km wide, and receptors from 200 m to 20 km around it."""
    rng = np.random.default_rng(0)
    stacks = pd.DataFrame(STACKS, columns=["height", "exit_temperature", "exit_velocity", "diameter"])
    x, y = rng.uniform(-500, 500, (2, len(stacks))).round()
    radius, angle = np.exp(rng.uniform(np.log(200), np.log(2e4), count)), rng.uniform(0, 2 * np.pi, count)
    receptors = pd.DataFrame({"x": radius * np.sin(angle), "y": radius * np.cos(angle), "z": 1.5}).round(1)
    return stacks.assign(group=[f"S{index}" for index in stacks.index], x=x, y=y, emission=1.0), receptors


def ground(table: pd.DataFrame) -> np.ndarray:
    """Hills and valleys, from 200 to 500 m above the sea."""
    return (350 + 90 * np.sin(table.x / 1900) * np.cos(table.y / 2300) + 60 * np.sin(table.y / 700)).round(1)


def deck_in(folder: Path, count: int, met: Path, terrain: bool) -> Path:
    """Each stack is a group, with a file of its hours."""
    stacks, homes = scene(count)
    stacks["base"], homes["ground"] = ground(stacks) * terrain, ground(homes) * terrain
    homes["hill"] = homes.ground + np.resize([0, 15, 120], count) * terrain
    sources = [f"LOCATION {s.group} POINT {s.x} {s.y} {s.base}" for s in stacks.itertuples()]
    sources += [f"SRCPARAM {s.group} 1 {' '.join(map(str, s[1:5]))}" for s in stacks.itertuples()]
    return write_deck(
        folder,
        met.read_text().splitlines(),
        [f"MODELOPT CONC {'ELEV' if terrain else 'FLAT'}", "AVERTIME 1"],
        [*sources, *(f"SRCGROUP {group} {group}" for group in stacks["group"])],
        [f"DISCCART {r.x} {r.y} {r.ground} {r.hill:.1f} {r.z}" for r in homes.itertuples()],
        [f"POSTFILE 1 {group} UNFORM {group}.bin" for group in stacks["group"]],
        350 * terrain,
    )


def compare(folder: Path) -> None:
    """Over the values above 0.001 micrograms/m3."""
    ours, errors = xarray.load_dataset(folder / "c.nc")["concentration"], []
    for group in ours.group.to_numpy():
        theirs = unformatted(folder / f"{group}.bin")["values"]
        errors.append(np.abs(ours.sel(group=group).fillna(0).to_numpy()[theirs > 1e-3] / theirs[theirs > 1e-3] - 1))
        print(f"{group}: {np.mean(errors[-1] > 5e-3):.4%} beyond 0.5 %, worst {errors[-1].max():.2%}")
    print(f"All: {np.mean(np.concatenate(errors) <= 5e-3):.4%} of {sum(map(len, errors)):,} values within 0.5 %")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("aermod", type=Path, help="AERMOD's executable")
    parser.add_argument("--receptors", type=int, default=1000)
    parser.add_argument("--met", default="DEN_2016.SFC", help="a file of cases/met")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave all files")
    parser.add_argument("--terrain", action="store_true", help="put all on hills and in valleys")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = arguments.keep or Path(name)
        deck = deck_in(folder, arguments.receptors, peers.real_data() / "cases/met" / arguments.met, arguments.terrain)
        ours = peers.jaxplume("run", deck, "--out", folder / "c.nc", cache="")
        print(f"jaxplume, first run: {ours.seconds:.1f} s, {ours.gigabytes:.2f} GB", flush=True)
        peer = peers.timed([arguments.aermod.resolve()], folder)
        print(f"AERMOD: {peer.seconds:.0f} s, so jaxplume is {peer.seconds / ours.seconds:.1f} times as fast")
        compare(folder)


if __name__ == "__main__":
    main()
