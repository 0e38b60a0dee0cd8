"""Whole default solves on Gotcha, beside the last release's."""

from .release import at_own_defaults as run

__all__ = ["run"]
