"""Cross-validated prediction from connectomes."""
