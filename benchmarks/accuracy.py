"""Both road methods in float32, against SciPy on random networks under real weather, and on real roads."""

import argparse
from itertools import product

import numpy as np

import jaxplume as jp
from benchmarks import peers
from benchmarks.city import City, freeway
from jaxplume.integrate.geometry import Network
from jaxplume.physics.weather import usable
from tests.support.aermet import CITIES, beside_a_road, plain_weather
from tests.support.scenes import (
    by_scipy,
    by_the_table,
    random_network,
    relative_errors,
    table_scene,
    usable_hours,
    wide_network,
)
from tests.support.sweeps import SITES, WEATHERS, swept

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
        errors["fast"].append(relative_errors(by_the_table(model, *scene), expected))
    for method, parts in errors.items():
        report(f"{method} against SciPy", np.concatenate(parts))


def wide_roads() -> None:
    """Random networks whose scenes know nothing of the weather, and the freeway, each in hours of all four years."""
    cases, model, (roads, homes) = peers.real_data() / "cases", jp.NearSurface(), freeway()
    sites = {"random wide roads": [wide_network(seed, 12, 128) for seed in range(8)]}
    sites["the freeway"] = [(jp.read_sources(roads), jp.read_receptors(homes)[::14])]
    for label, own in sites.items():
        errors = []
        for seed, site in enumerate(own):
            scene = table_scene(*site)
            for met in (usable_hours(cases / year, 32, seed) for year in YEARS):
                errors.append(
                    relative_errors(scene.concentration(model, met), jp.concentration(model, *site, met, "exact"))
                )
        report(f"fast against exact, {label}", np.concatenate(errors))


def motorway() -> None:
    cases = peers.real_data() / "cases"
    roads = jp.read_sources(cases / "a22/source_6.txt", lane_width=3.75)
    scene = roads, jp.read_receptors(cases / "a22/receptor_6.txt")[::30], jp.read_met(cases / YEARS[0])[:744]
    fast, exact = (jp.run(*scene, method=method)["concentration"].dropna("time") for method in ("fast", "exact"))
    report("fast against exact, a22 for a month", relative_errors(fast, exact))


def years() -> None:
    """The sample's receptors, and eight up to 30 km away. `exact` judges a draw of hours and the lowest lids."""
    cases, far = peers.real_data() / "cases", np.geomspace(9e3, 35e3, 8) * np.exp(2.4j * np.arange(8))
    roads = jp.read_sources(cases / "los-angeles/sample/Source_Example.txt")
    homes = jp.read_receptors(cases / "los-angeles/sample/Receptor_Example.txt")
    homes = homes.replace(x=np.r_[homes.x, far.real], y=np.r_[homes.y, far.imag], z=1.5)
    network = Network(roads, homes)
    near = network.distances(network.pairs())[0].reshape(len(homes), -1).min(axis=1) < 2e3

    def values(met: jp.Weather, method: str = "fast") -> np.ndarray:
        return jp.run(roads, homes, met, method=method, progress=False).concentration.to_numpy()[..., 0]

    for year in YEARS:
        met = jp.read_met(cases / year)
        met = met[np.flatnonzero(usable(met))]
        fast = values(met)
        print(f"{year}: {np.isfinite(fast).all(axis=1).sum():,} of {len(met):,} usable hours are finite")
        suspects = np.argsort(met.mixing_height)[:16]
        hours = np.r_[np.random.default_rng(0).choice(len(met), 48, replace=False), suspects]
        errors = _errors(fast[hours], values(met[hours], "exact"))
        for label, columns in (("within 2 km", near), ("beyond", ~near)):
            high, worst = 100 * np.nanpercentile(errors[:48, columns], 99), 100 * np.nanmax(errors[:, columns])
            print(f"  {columns.sum()} receptors {label}: 99th percentile of the draw {high:.2f} %, worst {worst:.2f} %")


def heights() -> None:
    """The city, with each link's own height and initial spread, and receptors on three floors."""
    (roads, homes, _), rng = City.real().records(), np.random.default_rng(1)
    height, sigma_z0 = rng.uniform(1.3, 3.4, len(roads)), rng.uniform(1.2, 3.2, len(roads))
    roads = roads.replace(height=height, sigma_z0=sigma_z0, height2=None)
    homes = homes.replace(z=rng.choice([1.5, 4.0, 10.0], len(homes)))
    for year in YEARS:
        met = usable_hours(peers.real_data() / "cases" / year, 2048, 0)
        fast = jp.run(roads, homes, met, progress=False).concentration[:48, ::25]
        exact = jp.run(roads, homes[::25], met[:48], method="exact", progress=False).concentration
        report(year, relative_errors(fast, exact))


def _errors(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`relative_errors` in their places, with NaN for what does not count."""
    return np.abs(values / np.where(reference > 1e-3 * reference.max(axis=1, keepdims=True), reference, np.nan) - 1)


def sweeps() -> None:
    """Each hard site in each hard weather, with constants from half to twice. Only the table's own hours are judged."""
    for seed, (site, kind) in enumerate(product(SITES, WEATHERS)):
        errors, mean_error, covered = swept(site, kind, seed)
        report(f"{site}, {kind}: {covered:.0%} covered, means within {mean_error:.2%}", errors)


def fluxes() -> None:
    """Weather without its fluxes, against AERMET's own file."""
    for city in CITIES:
        theirs, ours = plain_weather(peers.real_data(), city)
        both = jp.NearSurface().usable(theirs) & jp.NearSurface().usable(ours)
        signs = np.mean(np.sign(ours.obukhov_length[both]) == np.sign(theirs.obukhov_length[both]))
        means, levels = 100 * np.abs(beside_a_road(ours) / beside_a_road(theirs) - 1).reshape(2, -1).max(axis=1)
        print(f"{city}: sign of L {100 * signs:.1f} %, means {means:.2f} %, percentiles {levels:.2f} %", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (networks, wide_roads, motorway, years, heights, sweeps, fluxes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=f"of {', '.join(parts)}")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
