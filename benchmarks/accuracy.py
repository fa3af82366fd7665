"""Both road methods in float32, against SciPy on random networks under real weather, and on real roads."""

import argparse

import numpy as np

import jaxplume as jp
from benchmarks import peers
from benchmarks.city import City
from jaxplume.integrate.geometry import Network
from jaxplume.physics.weather import usable
from tests.scenes import by_scipy, on_the_matrix_path, random_network, relative_errors, usable_hours

YEARS = ["atlanta/atlanta17.SFC", "met/DEN_2016.SFC", "met/HOUSTON_ADJU.SFC", "met/LOVETT.SFC"]
KINDS = ["plain", "bare", "wide", "sloping", "mixed"]


def report(label: str, errors: np.ndarray) -> None:
    high, worst = 100 * np.percentile(errors, [99, 100])
    print(f"{label}: {len(errors):,} values, 99th percentile {high:.3f} %, worst {worst:.2f} %", flush=True)


def networks() -> None:
    cases, model = peers.real_data() / "cases", jp.NearSurface()
    errors: dict[str, list[np.ndarray]] = {"exact": [], "fast": []}
    for seed in range(len(YEARS) * len(KINDS)):
        scene = *random_network(100 + seed, 5, 24, KINDS[seed % 5]), usable_hours(cases / YEARS[seed % 4], 8, seed)
        expected = by_scipy(*scene)
        errors["exact"].append(relative_errors(jp.concentration(model, *scene, "exact"), expected))
        errors["fast"].append(relative_errors(on_the_matrix_path(model, *scene), expected))
    for method, parts in errors.items():
        report(f"{method} against SciPy", np.concatenate(parts))


def motorway() -> None:
    cases = peers.real_data() / "cases"
    roads = jp.read_sources(cases / "a22/source_6.txt", lane_width=3.75)
    scene = roads, jp.read_receptors(cases / "a22/receptor_6.txt")[::30], jp.read_met(cases / YEARS[0])[:744]
    fast, exact = (jp.run(*scene, method=method)["concentration"].dropna("time") for method in ("fast", "exact"))
    report("fast against exact, a22 for a month", relative_errors(fast, exact))


def years() -> None:
    """All hours at the sample's receptors and at some up to 30 km away, and `exact` in a draw of the hours."""
    cases = peers.real_data() / "cases"
    roads, homes = jp.read_sources(City.real().sources), jp.read_receptors(City.real().receptors)[::25]
    far = np.geomspace(9e3, 35e3, 8) * np.exp(2.4j * np.arange(8))
    homes = homes.replace(x=np.r_[homes.x, far.real], y=np.r_[homes.y, far.imag], z=1.5)
    network = Network(roads, homes)
    near = network.distances(network.pairs())[0].reshape(len(homes), -1).min(axis=1) < 2e3
    for year in YEARS[1:]:
        met = jp.read_met(cases / year)
        fast, good = jp.run(roads, homes, met).concentration.to_numpy()[..., 0], np.flatnonzero(usable(met))
        print(f"{year}: {np.isfinite(fast[good]).all(axis=1).sum():,} of {len(good):,} usable hours are finite")
        hours = np.random.default_rng(0).choice(good, 96, replace=False)
        exact = jp.run(roads, homes, met[hours], method="exact").concentration.to_numpy()[..., 0]
        for label, rows in (("within 2 km", near), ("beyond", ~near)):
            report(f"  {rows.sum()} receptors {label}", relative_errors(fast[hours][:, rows], exact[:, rows]))


def main() -> None:
    parts = {part.__name__: part for part in (networks, motorway, years)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=f"of {', '.join(parts)}")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
