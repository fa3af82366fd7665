"""Both road methods in float32, against SciPy on random networks under real weather, and on a real motorway."""

import numpy as np

import jaxplume as jp
from benchmarks import peers
from tests.scenes import by_scipy, on_the_matrix_path, random_network, relative_errors, usable_hours

YEARS = ["atlanta/atlanta17.SFC", "met/DEN_2016.SFC", "met/HOUSTON_ADJU.SFC", "met/LOVETT.SFC"]
KINDS = ["plain", "bare", "wide", "sloping", "mixed"]


def report(label: str, errors: np.ndarray) -> None:
    high, worst = 100 * np.percentile(errors, [99, 100])
    print(f"{label}: {len(errors):,} values, 99th percentile {high:.3f} %, worst {worst:.2f} %", flush=True)


def main() -> None:
    cases, model = peers.real_data() / "cases", jp.NearSurface()
    errors: dict[str, list[np.ndarray]] = {"exact": [], "fast": []}
    for seed in range(len(YEARS) * len(KINDS)):
        scene = *random_network(100 + seed, 5, 24, KINDS[seed % 5]), usable_hours(cases / YEARS[seed % 4], 8, seed)
        expected = by_scipy(*scene)
        errors["exact"].append(relative_errors(jp.concentration(model, *scene, "exact"), expected))
        errors["fast"].append(relative_errors(on_the_matrix_path(model, *scene), expected))
    for method, parts in errors.items():
        report(f"{method} against SciPy", np.concatenate(parts))

    roads = jp.read_sources(cases / "a22/source_6.txt", lane_width=3.75)
    scene = roads, jp.read_receptors(cases / "a22/receptor_6.txt")[::30], jp.read_met(cases / YEARS[0])[:744]
    fast, exact = (jp.run(*scene, method=method)["concentration"].dropna("time") for method in ("fast", "exact"))
    report("fast against exact, a22 for a month", relative_errors(fast, exact))


if __name__ == "__main__":
    main()
