"""Members and ensembles."""
