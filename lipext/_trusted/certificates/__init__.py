"""What proves a gap: bounds on each extension and on the objective. Privacy rests on this."""
