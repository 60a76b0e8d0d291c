"""Sets given in cone form, which must find their own geometry and prove each projection.

In the order of construction: `presolve` simplifies the rows, `interior` finds the affine hull and
a point inside, `extent` bounds the variables through dual solutions, and `enclosure` sharpens the
diameter. Then `polish` refines Clarabel's projections and `certificate` proves them.
A polyhedron, or its part within a ball, needs no Clarabel for that: `batch` guesses many
projections at once, and `rational` computes one exactly.
"""
