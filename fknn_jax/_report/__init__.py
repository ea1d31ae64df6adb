"""Writing a self-contained HTML report on a fitted and cross-validated model."""
