"""`python -m fknn_jax`: from a file to a printed result, a page, a model or predictions."""
