"""Checking the user's input, and converting it to the arrays that the library works with."""
