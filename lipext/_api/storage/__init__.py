"""The versioned JSON in which models are published. docs/reference/format.md has the keys."""
