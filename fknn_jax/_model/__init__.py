"""The fitted model: its fields, its predictions, and its file format."""
