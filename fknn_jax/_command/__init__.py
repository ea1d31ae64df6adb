"""The command-line program `fknn`, also run as `python -m fknn_jax`.

It reads a file of curves, fits and validates a model, and can write an HTML report, the model and
predictions for new curves.
"""
