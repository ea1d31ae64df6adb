"""From checked cases to a model."""
