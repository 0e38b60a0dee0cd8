"""Reading radar files and writing results. One module per format."""

from torchsar.formats.reading import read

__all__ = ["read"]
