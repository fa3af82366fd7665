r"""The table by wind direction, in which geometry and weather separate.

A plume is $A(x)\,G(y; \sqrt{(s x)^2 + \sigma_{y0}^2})$, and weather and constants enter only through its strength A
and its opening s. So it is a weighted sum of fixed functions of x and y, and so is its meander. The integrals of those
functions along the roads depend on the wind's direction alone. Each hour is then one product:

$$C(r, h) = \sum_c B(\theta_h, r, c)\, W(h, c).$$

- `basis` holds the functions, which are the columns c, and `weights` gives and checks each hour's W.
- `stretches` cuts the links up. `direct` and `polar` integrate the nearest and the other stretches, which gives B.
- `layout` holds the stretches of one zone, which is a range of distance, and `table` multiplies B by W.
- `design` chooses the zones, and a basis for each that is just fine enough. It draws on `survey`, `peak` and
  `combinations`.
"""
