"""What a format makes of a file, before anyone decides which of its numbers are curves."""

from typing import NamedTuple

import numpy as np

from fknn_jax.io._dataset import Dataset
from fknn_jax.io._table import Table

Arrays = dict[str, np.ndarray]
"""The variables of MATLAB, NumPy or R, by name."""


class Declared(NamedTuple):
    """A table whose file declares the type of each column, as ARFF does."""

    table: Table
    types: list[str]
    classes: list[list[str]]
    """The values that each nominal column may have."""
    weights: list[str]


Content = Table | Declared | Arrays | Dataset
"""A `Dataset` if the format itself says what the curves are."""
