"""A rural stack as EPA's AERMOD 24142 computes it, with one level of wind and no buildings.

The model is that of Cimorelli et al. (2005) and Weil, Corio and Brower (1997), with the plume rise of Briggs
(1975, 1984). Where the program and the papers differ, this follows the program. All units are SI.

- `hours` screens the weather, and `profiles` extends it upwards;
- `source` is the stack's top and its buoyant rise;
- `convective` and `stable` each give a `Section` of the plume at some distance;
- `model` combines the coherent and the random plume.
"""
