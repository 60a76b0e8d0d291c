"""Domains: projections onto convex sets, with bounds on their errors."""
