"""Estimating and removing phase errors."""
