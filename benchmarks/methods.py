"""The four road methods on one job, once compiled: their time beside that of `exact`, and their errors."""

import time

import numpy as np

import jaxplume as jp
from benchmarks import peers
from jaxplume.integrate.scenes.plan import METHODS
from tests.support import lines
from tests.support.scenes import relative_errors, usable_hours


def main() -> None:
    cases = peers.real_data() / "cases"
    roads = jp.read_sources(cases / "los-angeles/Source_Example.txt")
    receptors = jp.read_receptors(cases / "los-angeles/Receptor_Example.txt")[::50]
    met = usable_hours(cases / "atlanta/atlanta17.SFC", 128, 0)
    for name in ("near-surface", "briggs-rural"):
        seconds, values = {}, {}
        for method in 2 * METHODS:
            started = time.perf_counter()
            values[method] = np.asarray(jp.concentration(jp.load_model(model=name), roads, receptors, met, method))
            seconds[method] = time.perf_counter() - started
        for method, found in values.items():
            summed = np.abs(found - values["exact"]).sum() / values["exact"].sum()
            high, worst = np.percentile(relative_errors(found, values["exact"]), [99, 100])
            share = seconds[method] / seconds["exact"]
            print(f"{name}, {method}: {seconds[method]:.2f} s, {share:.2f} of exact;", end=" ")
            print(f"error summed {summed:.3%}, 99th percentile {high:.2%}, worst {worst:.1%}")

    print("Summed error [%] on a straight line at 45, 60, 70, 80, 85 and 89 degrees, and the worst of -90 to 90")
    angles, shown = np.arange(-90, 91), np.array([45, 60, 70, 80, 85, 89]) + 90
    for length in (200.0, 4000.0):
        for letter in "BDF":
            scene = jp.BriggsRural(), *lines.scene(length, length / 40), lines.weather(angles, letter)
            exact = np.squeeze(jp.concentration(*scene, "exact"))
            for method in ("horst-venkatram", "briant"):
                errors = np.asarray(lines.summed_error(jp.concentration(*scene, method), exact), float)
                print(f"{length:g} m, rural {letter}, {method}: {errors[shown].round(2).tolist()}, {errors.max():.1f}")


if __name__ == "__main__":
    main()
