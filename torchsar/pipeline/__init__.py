"""From data to a result: the plan, its partitions, and `reconstruct`."""
