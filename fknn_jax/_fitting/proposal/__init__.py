"""Proposing the members of the default fit."""
