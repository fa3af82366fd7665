"""Random forms and damage for each parser, for some minutes. It prints every distinct fault."""

import argparse
import faulthandler
import random
import sys
import tempfile
import time
import traceback
from pathlib import Path

from tests.support.decks import AREAS, FULL
from tests.support.downloads import DOWNLOADS
from tests.support.readers import DOCUMENTS, READERS, outcome, try_at_random

PARSERS = {
    "tables": [name for name, reader in READERS.items() if reader.file.endswith(".csv")],
    "rows": [name for name, reader in READERS.items() if not reader.file.endswith(".csv")],
    "downloads": [*DOWNLOADS],
    "decks": [*FULL, *["full.inp"] * len(FULL)],
    "areas": [*AREAS, "areas.inp", "mast.pfl"],
    "geojson": ["geojson"],
    "control": ["control"],
    "fit": ["fit"],
}


def fuzz(names: list[str], seconds: float, seed: int, folder: Path) -> int:
    """The number of faults. A trial that hangs ends the process with a traceback."""
    readers, rng, faults, trials = READERS | DOCUMENTS, random.Random(seed), set(), 0
    clean = {name: outcome(readers[name], readers[name].text, folder) for name in names}
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        name, trials = rng.choice(names), trials + 1
        faulthandler.dump_traceback_later(60, exit=True)
        try:
            try_at_random(readers[name], rng, folder, clean[name])
        except Exception as error:
            if (key := (name, traceback.extract_tb(error.__traceback__)[-1][:2])) not in faults:
                faults.add(key)
                print(key, repr(error)[:300], (folder / readers[name].file).read_bytes()[-400:], sep="\n", flush=True)
    faulthandler.cancel_dump_traceback_later()
    print(f"{', '.join(clean)}: {trials:,} trials, {len(faults)} faults", flush=True)
    return len(faults)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parsers", nargs="*", default=PARSERS, help=f"of {', '.join(PARSERS)}")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(sum(fuzz(PARSERS[name], 60 * given.minutes, given.seed, Path(folder)) for name in given.parsers) > 0)


if __name__ == "__main__":
    main()
