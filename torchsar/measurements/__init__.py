"""Data as an operator and samples on a grid."""
