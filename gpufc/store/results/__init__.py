"""results.zarr: every array in an OUT folder."""
