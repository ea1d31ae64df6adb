"""Reading and scoring a fitted model."""
