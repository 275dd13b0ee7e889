"""Where tasks run: devices, shares of a machine, clusters and SLURM."""
