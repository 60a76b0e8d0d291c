"""Losses: each record's value and subgradient, and the analysis of a declared one."""
