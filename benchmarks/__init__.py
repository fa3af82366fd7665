"""Run each from the top of a checkout, such as `python -m benchmarks.speed --help`."""
