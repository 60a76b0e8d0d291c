"""Standard errors within the same ε. docs/reference/coverage.md describes the method."""
