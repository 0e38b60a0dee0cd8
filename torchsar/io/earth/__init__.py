"""Where a file's pixels lie on the Earth, and how high the ground is there."""
