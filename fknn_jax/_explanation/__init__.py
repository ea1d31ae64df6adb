"""Explaining a fitted model: which parts of the curves it uses, and why it predicts as it does."""
