"""Standard errors within the same ε. docs/intervals.md describes the method."""
