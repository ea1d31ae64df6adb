"""Explaining a fitted model: its features, their importance, and single predictions."""
