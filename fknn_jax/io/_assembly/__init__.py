"""Combine the curves of one or more files, and labels and grids from others, into a `Dataset`."""
