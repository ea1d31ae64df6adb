"""Parsers that turn a file's bytes into a table of text, named arrays or finished curves."""
