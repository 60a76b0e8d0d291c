"""Losses declared in CVXPY. Only the modules that are imported on first use load it.

`loss` is the public face. `compiler` traces the function (`tracing`), proves it convex
(`convexity`), and turns it into NumPy steps (`translation`, `program`) that run on all `records`.
For a private solve, `continuation` and `rounding` keep each record's term finite and accurate,
and `refusals` rejects a model that would leak the data.
"""
