"""The fit of a convex program on raw data, whose weights need no bounds.

`pipeline` plans the stages and runs them. `coordinates` makes the columns alike, `start` finds a
first point, and `rounds` localizes from there. `totals` heeds the constraints on means.
"""
