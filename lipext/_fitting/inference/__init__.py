"""Standard errors within the same ε. docs/guide/intervals.md describes the method."""
