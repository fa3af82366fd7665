"""From one point source to a network. JAX and NumPy only."""
