"""From the bytes of a file to its cells, its named arrays or its curves."""
