"""Building the default ensemble, which `fit` uses when it is given none."""
