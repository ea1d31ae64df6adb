"""Judging a fitted model: scores, validation, stability and prediction sets."""
