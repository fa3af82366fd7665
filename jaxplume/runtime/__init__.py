"""How JAX is driven: pytrees, loops, devices and the cache of compiled code. It knows nothing about plumes."""
