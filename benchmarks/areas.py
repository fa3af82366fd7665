"""All reference cases of volumes, areas, urban stacks and measured profiles. It fails if one misses a tolerance."""

import sys

import numpy as np

import jaxplume as jp
from tests.support.decks import area_deck, errors_in, passive_shortcuts
from tests.support.scenes import tables_preferred

CASES = {
    "volume": (["road", "vent", "shed"], []),
    "line": ([], ["main", "bare", "raised"]),
    "area": ([], ["boxes", "bay", "wedge", "pond"]),
    "urban": (["tall", "low", "shed", "farm"], ["street"]),
    "profiles": (["tall", "low", "shed"], ["street"]),
    "terrain": (["shed", "urban"], ["valley", "bay"]),
}
"""The groups of each case that are stacks or volumes, and those that are areas."""

TOLERANCES = {
    ("exact", "points", "expected"): (np.inf, np.inf, np.inf, 0.1, np.inf),
    ("exact", "areas", "converged"): (0.02, np.inf, 0.2, 1, np.inf),
    ("exact", "areas", "expected"): (0.2, 6, np.inf, np.inf, 1),
    ("fast", "points", "expected"): (np.inf, np.inf, 1, 3, np.inf),
    ("fast", "areas", "converged"): (np.inf, np.inf, 1, 3, np.inf),
    ("table", "points", "expected"): (np.inf, np.inf, 1, 3, np.inf),
    ("table", "areas", "converged"): (np.inf, np.inf, 1, 3, np.inf),
}
"""In percent, for the median, the 95th and the 99th percentile, the worst and the summed error."""


def holds(case: str) -> bool:
    """The method "fast" takes the shortcuts of a large job: first all but the table, and then that too."""
    deck = area_deck(case)
    inputs = deck.sources, deck.receptors, deck.met
    with passive_shortcuts():
        results = {name: jp.run(*inputs, **deck.options, method=name, progress=False) for name in ("exact", "fast")}
        with tables_preferred():
            results["table"] = jp.run(*inputs, **deck.options, progress=False)
    print(results["table"].attrs["plan"])
    passed = True
    for (method, kind, name), limits in TOLERANCES.items():
        if groups := CASES[case][kind == "areas"]:
            errors, summed = errors_in(case, name, results[method], "aermod-areas", groups)
            found = 100 * np.append(np.percentile(errors, [50, 95, 99, 100]), summed)
            passed &= bool(np.all(found < limits))
            print(f"{case:9}{method:6}{kind:7}{name:10}", *(f"{each:8.4f}" for each in found), flush=True)
    return passed


if __name__ == "__main__":
    jp.enable_compilation_cache()
    print("The median, the 95th and the 99th percentile, the worst and the summed error, in percent:")
    sys.exit(not all([holds(case) for case in sys.argv[1:] or CASES]))
