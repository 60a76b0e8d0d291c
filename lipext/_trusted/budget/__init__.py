"""Budgets that several fits share, in memory or in a file."""
