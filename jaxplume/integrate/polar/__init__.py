"""The matrix path of the `fast` method, in which geometry and weather separate.

The ground around each receptor is cut into zones, each a set of rings. For each zone:

- `releases` and `prototypes` pick a few kinds of link, between which all real ones are interpolated;
- `emissions` spreads the links onto the rings and stores them as Fourier series in bearing, once;
- `kernel` evaluates each hour's unit plume on the same rings, and turns it into the wind;
- `product` multiplies the two.
"""
