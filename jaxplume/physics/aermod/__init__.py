"""Roads, stacks, volumes and areas as EPA's AERMOD 24142 computes them, with no buildings.

The stacks are those of Cimorelli et al. (2005) and Weil, Corio and Brower (1997), with the plume rise of Briggs
(1975, 1984). All else is read from the program. Where it differs from the papers, this follows it. All units are SI.

- `hours` screens the weather, `profiles` extends it upwards, and `column` looks those profiles up;
- `mast` has what is measured at several heights, and `city` what a city does to the air;
- `source` is a stack's top and its buoyant rise, which volumes and areas lack;
- `convective` and `stable` each give a `Section` of its plume at some distance;
- `road_air` is the weather of a road in the open, in a city or behind a barrier, and `roads` its spreads;
- `obstacles` has barriers, cuttings and terrain, and `streamline` the share of a plume that goes around a hill;
- `model` combines the coherent and the random plume.
"""
