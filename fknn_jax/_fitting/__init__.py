"""Fitting a model. `fit.py` is the front door, and `pipeline.py` lists the steps."""
