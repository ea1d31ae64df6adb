"""Read curves, with their labels and grid, from files."""

from fknn_jax.io._dataset import Dataset
from fknn_jax.io._read import read

__all__ = ["Dataset", "read"]
