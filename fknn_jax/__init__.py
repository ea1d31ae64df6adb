"""Classify curves with nearest-neighbour ensembles."""
