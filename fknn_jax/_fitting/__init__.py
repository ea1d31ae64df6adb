"""Fitting a model. `fit.py` has the public function, and `pipeline.py` runs the steps."""
