"""Plots of a model, of its validation and of single predictions.

Each function draws on the Matplotlib axes `ax`, or on a new figure, and returns the axes. The plots
need the `plot` extra. Matplotlib is imported on first use.
"""

from fknn_jax.plot._case import evidence, neighbours
from fknn_jax.plot._feature import feature
from fknn_jax.plot._model import channels, curves, importance
from fknn_jax.plot._path import path
from fknn_jax.plot._regression import predicted, residuals
from fknn_jax.plot._stability import stability
from fknn_jax.plot._validation import calibration, confusion, roc

__all__ = [
    "calibration",
    "channels",
    "confusion",
    "curves",
    "evidence",
    "feature",
    "importance",
    "neighbours",
    "path",
    "predicted",
    "residuals",
    "roc",
    "stability",
]
