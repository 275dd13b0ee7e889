"""One module per command, and the scheduling that they share."""
