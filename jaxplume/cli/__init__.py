"""The command line. It imports JAX only once there is work to do."""

from jaxplume.cli.app import main, script

__all__ = ["main", "script"]
