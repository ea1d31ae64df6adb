"""Combine files of curves, and any separate files of class labels or grids, into a `Dataset`."""
