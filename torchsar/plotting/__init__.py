"""Figures and grey scales. Nothing here knows of methods or results."""
