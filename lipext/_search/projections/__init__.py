"""Guesses of projections onto a set in cone form. The domain's certificate checks each one.

`batch` serves a polyhedron, or its part within a ball. Any other set gets a rough answer from
`quadrics` or `interior_point`, which `polish` refines on the cones' tangents. `centering` finds
a central point.
"""
