"""From data to a result: `reconstruct`, and the ways in which it divides its work."""
