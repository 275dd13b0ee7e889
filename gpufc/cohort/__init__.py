"""Methods across people. They take and return arrays, and never touch a file."""
