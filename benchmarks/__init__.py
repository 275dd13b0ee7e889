"""Speed beside the peers, on simulated data. Run `python -m benchmarks --help`."""
