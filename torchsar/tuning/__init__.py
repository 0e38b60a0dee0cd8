"""Choosing a method's settings from the data."""
