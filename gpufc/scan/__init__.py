"""Methods within one scan. They take and return arrays, and never touch a file."""
