"""Linear models across people, and their p-values."""
