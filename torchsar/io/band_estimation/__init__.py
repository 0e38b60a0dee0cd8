"""Estimating from an image's pixels what its file does not state of its band."""
