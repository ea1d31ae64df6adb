"""General utilities for arrays, compilation, threads, devices and argument checks.

Nothing in this package depends on the statistical method.
"""
