r"""The table by wind direction, in which geometry and weather separate.

A plume is $A(x)\,G(y; \sqrt{(s x)^2 + \sigma_{y0}^2})$, and weather and constants enter only through its strength A
and its opening s. So it is a weighted sum of fixed functions of x and y, and so is its meander. The integrals of those
functions along the roads depend on the wind's direction alone. Each hour is then one product:

$$C(r, h) = \sum_c B(\theta_h, r, c)\, W(h, c).$$

A few words have one meaning here:

- The *opening* of a plume is sigma_y / x. A *shape* is a Gaussian of one fixed opening, or one of meander's functions.
- A *ring* is a distance at which the functions are interpolated, and a *section* is a run of neighbouring rings.
- A *prototype* is a release, and a *level* is a receptor's height, from a few of which all others are mixed.
- A *row* is a receptor and a group of sources.
- A *turn* is a fraction of a degree. Narrow plumes are stored at several, since whole degrees would miss them.

A link is integrated direction by direction within 14 of its widths for means, and within 30 to 56 for hours, which
holds its width exactly. Farther away it is gathered on a polar grid and convolved. Quadrature takes a link whose axis
runs through the receptor, and without meander all that are near it. AERMOD's volumes and areas come as the rays of
`integrate/areas/`.

Each module does one step:

- `basis` holds the functions, and `weights` gives each hour's weights on them.
- `combinations` finds the few mixes of those functions that plumes need, and `columns` arranges them as the c.
- `projection` gives and checks each hour's W.
- `stretches` cuts the links up. `direct` and `polar` integrate the nearest and the other stretches.
- `layout` builds B from those, and `table` multiplies B by W.
- `draft` chooses the basis by `survey`, `peak` and `angles`, and prices the table.
- `design` holds what is settled once a draft pays.
"""
