"""From cells or named arrays to curves: what each row and column is."""
