"""The penalised, nonnegative logit. Nothing here knows of curves."""
