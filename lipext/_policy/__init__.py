"""Every heuristic. It sees public and released values alone, so it cannot cost privacy."""
