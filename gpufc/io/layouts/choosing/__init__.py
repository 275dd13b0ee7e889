"""Which of the runs that were found are taken, and what is added to them."""
