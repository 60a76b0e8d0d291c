"""Public penalties. They use no record, so they are not extended, and cost no ε."""
