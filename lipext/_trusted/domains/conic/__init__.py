"""Sets given in cone form, which must find their own geometry and prove each projection.

In the order of construction: `presolve` simplifies the rows, and finds the affine hull and a point
inside. `extent` bounds the variables through dual solutions and `propagation`, and sharpens the
diameter. Then `conic_set` takes guesses from `_search.projections` until it proves one.
Onto a polyhedron, or its part within a ball, `rational` can also project exactly.
"""
