"""`python -m jaxplume` is the `jaxplume` command."""

import sys
from pathlib import Path

# Python looks in the working folder first, where a user's own calibrate.py would be taken for ours.
if sys.path and Path(sys.path[0]).resolve() == Path.cwd() != Path(__file__).resolve().parent.parent:
    del sys.path[0]

from jaxplume.cli import script

script()
