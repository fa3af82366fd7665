"""AERMOD's areas and volumes, whose plumes do not rise.

Such a plume is Gaussian across the wind, and its strength and its width depend on the distance alone.

- `outlines` cuts an area into convex *patches* of four corners. NumPy does this once, with no weather.
- `kernel` gives the strength and the width at any distance, in full or from a table.
- `patches` integrates that over a patch.
- `passive` is the part of a scene, which sorts the pairs of a source and a receptor by the work that they need.

In a large job on flat ground, the table by wind direction takes them instead:

- `networks` cuts them into rays, which the table takes as it takes the stretches of roads.
- `step` is the part of a scene that adds what the table leaves out.
"""
