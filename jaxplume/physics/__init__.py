"""The equations, and the pytrees that they take. JAX only: no files, no tables, no plots."""
