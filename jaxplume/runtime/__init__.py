"""How JAX is driven: pytrees, loops, compiled steps and devices. It knows nothing about plumes."""
