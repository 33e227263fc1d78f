"""Rows that are joined by random effects, which are integrated out numerically.

The effects are b = Lu, with u ~ N(0, I). Given them, the *units* of the data are independent: its
rows, or its clusters if another joint correlates those. A unit feels the effects through a few
*inputs*, so the integrand is exp h(u), with h = Σ F(inputs of a unit) − u'u/2.

`mode` finds the top of h and its curvature H. `quadrature` integrates about it, with the nodes of
`rules`; with one node that is Laplace's approximation. `gradient` differentiates the result.
"""
