"""Means over many hours at very many receptors, by convolution.

A mean needs only the mean of the hours' unit plumes. That kernel is split smoothly by distance.

- `kernels` sums the hours, and gives the kernel on rings for each prototype, width and heading of a link.
- `close` integrates its nearest part along the links, from tables, for the pairs that `bands` finds.
- `tiles` convolves the rest with the emissions, on ever coarser grids.
- `check` estimates the error of all that, for a model and its weather.
- `convolution` joins them into a part of a scene, and `atlas` decides whether that pays and is accurate.
"""
