"""Ensembles and their members, each of which is one k-nearest-neighbour vote."""
