"""`python -m jaxplume` is the `jaxplume` command."""

from jaxplume.cli import script

script()
