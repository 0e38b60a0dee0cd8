"""The kinds of thing that a method gives beside its image. Each knows how to be tiled, drawn and written."""

from torchsar.products.covariance import CovarianceMap
from torchsar.products.kinds import Curve, ImagePart, Map, PerTile, Product, Scalar
from torchsar.products.point_table import PointTable

__all__ = ["CovarianceMap", "Curve", "ImagePart", "Map", "PerTile", "PointTable", "Product", "Scalar"]
