"""Every heuristic. It sees public and released values only, so a mistake costs accuracy alone."""
