"""A year of ten stacks as a whole process, beside AERMOD 24142 on the same job."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

from benchmarks import peers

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


def write_aermod_inputs(folder: Path, stacks: pd.DataFrame, receptors: pd.DataFrame, met: Path) -> None:
    """With a one-level profile from the surface file's own wind and temperature."""
    header, *hours = met.read_text().splitlines()
    rows = [hour.split() for hour in hours]
    (folder / "met.sfc").write_text(met.read_text())
    profile = [f"{r[0]} {r[1]} {r[2]} {r[4]} {r[17]} 1 {r[16]} {r[15]} {float(r[18]) - 273.16:.2f} 99 99" for r in rows]
    (folder / "met.pfl").write_text("\n".join(profile) + "\n")
    year, station = int(rows[0][0]) + (1900 if int(rows[0][0]) > 50 else 2000), header.split()
    lines = ["CO STARTING", " TITLEONE stacks", " MODELOPT CONC FLAT", " AVERTIME 1", " POLLUTID OTHER", " FLAGPOLE 0"]
    lines += [" RUNORNOT RUN", "CO FINISHED", "SO STARTING"]
    for s in stacks.itertuples():
        lines += [f" LOCATION {s.group} POINT {s.x} {s.y} 0"]
        lines += [f" SRCPARAM {s.group} 1 {s.height} {s.exit_temperature} {s.exit_velocity} {s.diameter}"]
    lines += [*(f" SRCGROUP {group} {group}" for group in stacks["group"]), "SO FINISHED", "RE STARTING"]
    lines += [*(f" DISCCART {r.x} {r.y} {r.z}" for r in receptors.itertuples()), "RE FINISHED", "ME STARTING"]
    lines += [
        " SURFFILE met.sfc",
        " PROFFILE met.pfl",
        f" SURFDATA {station[5]} {year}",
        f" UAIRDATA {station[3]} {year}",
    ]
    lines += [" PROFBASE 0 METERS", "ME FINISHED", "OU STARTING"]
    lines += [*(f" POSTFILE 1 {group} UNFORM {group}.bin" for group in stacks["group"]), "OU FINISHED"]
    (folder / "aermod.inp").write_text("".join(f"{'  ' * line.startswith(' ')}{line}\n" for line in lines))


def compare(folder: Path, stacks: pd.DataFrame, count: int) -> None:
    """Over the values above 0.001 micrograms/m3."""
    record = np.dtype([("head", "V20"), ("values", "f8", count), ("tail", "V4")])
    ours, errors = xarray.load_dataset(folder / "c.nc")["concentration"], []
    for group in stacks["group"]:
        theirs = np.fromfile(folder / f"{group}.bin", record)["values"]
        errors.append(np.abs(ours.sel(group=group).fillna(0).to_numpy()[theirs > 1e-3] / theirs[theirs > 1e-3] - 1))
        print(f"{group}: {np.mean(errors[-1] > 5e-3):.4%} beyond 0.5 %, worst {errors[-1].max():.2%}")
    print(f"All: {np.mean(np.concatenate(errors) <= 5e-3):.4%} of {sum(map(len, errors)):,} values within 0.5 %")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("aermod", type=Path, help="AERMOD's executable")
    parser.add_argument("--receptors", type=int, default=1000)
    parser.add_argument("--met", default="DEN_2016.SFC", help="a file of cases/met")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave all files")
    arguments = parser.parse_args()
    stacks, receptors = scene(arguments.receptors)
    with tempfile.TemporaryDirectory() as name:
        folder = arguments.keep or Path(name)
        write_aermod_inputs(folder, stacks, receptors, peers.real_data() / "cases/met" / arguments.met)
        stacks.to_csv(folder / "stacks.csv", index=False)
        receptors.to_csv(folder / "receptors.csv", index=False)
        command = ["run", "--model", "aermod", "--sources", folder / "stacks.csv", "--met", folder / "met.sfc"]
        ours = peers.jaxplume(*command, "--receptors", folder / "receptors.csv", "--out", folder / "c.nc", cache="")
        print(f"jaxplume, first run: {ours.seconds:.1f} s, {ours.gigabytes:.2f} GB", flush=True)
        peer = peers.timed([arguments.aermod.resolve()], folder)
        print(f"AERMOD: {peer.seconds:.0f} s, so jaxplume is {peer.seconds / ours.seconds:.1f} times as fast")
        compare(folder, stacks, len(receptors))


if __name__ == "__main__":
    main()
