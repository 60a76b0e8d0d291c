"""Reads the user's tables into chunks of numbers. Only names and dtypes shape the result."""
