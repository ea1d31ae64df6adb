"""One HTML page, which says what a model found."""
