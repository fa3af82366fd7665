"""The matrix path of the method `fast`, in which geometry and weather separate.

The ground around each receptor is cut into the zones of `grid`. In each zone the concentration is a product of two
matrices, over a Fourier series in the wind's direction. One holds the emissions, and is built once. The other holds
each hour's unit plume.

- `near` and `far` are the two bases in which emissions and plumes meet. The near one takes a road's width exactly.
- `prototypes` picks a few releases, between which all real ones are interpolated.
- `spreading` puts the links into a basis.
- `field` multiplies the two matrices.
"""
