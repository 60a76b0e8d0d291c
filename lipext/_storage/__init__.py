"""The versioned JSON in which models are published. docs/guide/saving.md describes the format."""
