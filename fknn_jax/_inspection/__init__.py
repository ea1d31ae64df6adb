"""Evaluating a fitted model: error measures, cross-validation, stability and prediction sets."""
