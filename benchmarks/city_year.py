"""The city-year as a whole process, beside R-LINE 1.2 on a seeded sample of its receptors and hours."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray

import jaxplume as jp
from benchmarks import peers
from jaxplume.physics.weather import usable
from tests.scenes import relative_errors, rline_rows

RECEPTORS, HOURS = 50, 40


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rline", type=Path, help="R-LINE's executable")
    executable, cases = parser.parse_args().rline, peers.real_data() / "cases"
    city = cases / "los-angeles"
    paths = [city / "Source_Example.txt", city / "Receptor_Example.txt", cases / "atlanta/atlanta17.SFC"]
    receptors, good = jp.read_receptors(paths[1]), np.flatnonzero(usable(jp.read_met(paths[2])))
    rng = np.random.default_rng(0)
    places, hours = np.sort(rng.choice(len(receptors), RECEPTORS, False)), np.sort(rng.choice(good, HOURS, False))
    sources, homes, met = (path.read_text().rstrip().splitlines() for path in paths)
    sample = [sources, homes[:3] + [homes[3 + i] for i in places], met[:1] + [met[1 + i] for i in hours]]

    with tempfile.TemporaryDirectory() as name:
        folder, template = Path(name), city / "Line_Source_Inputs.txt"
        inputs = [word for pair in zip(("--sources", "--receptors", "--met"), paths, strict=True) for word in pair]
        runs = [peers.jaxplume("run", *inputs, "--out", folder / "c.nc", cache=folder / "cache") for _ in range(2)]
        peer = peers.rline(executable, folder, template, sample, error_limit=1e-3)
        peers.rline(executable, folder, template, sample, error_limit=1e-7)
        ours = xarray.load_dataset(folder / "c.nc")["concentration"].to_numpy()[hours][:, places]
        errors = relative_errors(ours, rline_rows(folder / "output.csv")[:, 6:].reshape(HOURS, -1))

    whole = peer.seconds * len(receptors) * len(good) / (RECEPTORS * HOURS)
    print(f"R-LINE: {peer.seconds:.1f} s for {RECEPTORS} receptors and {HOURS} hours, so {whole / 3600:.1f} h for all")
    for label, run in zip(("first run", "second run"), runs, strict=True):
        print(
            f"jaxplume, {label}: {run.seconds:.1f} s, {run.gigabytes:.2f} GB, {whole / run.seconds:,.0f} times as fast"
        )
    median, high, worst = 100 * np.percentile(errors, [50, 99, 100])
    print(f"Error against converged R-LINE: median {median:.2f} %, 99th percentile {high:.2f} %, worst {worst:.2f} %")


if __name__ == "__main__":
    main()
