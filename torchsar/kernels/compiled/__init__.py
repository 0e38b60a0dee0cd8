"""The loops in Numba. They take NumPy arrays and check nothing; most do `part` of `parts` shares of the work."""
