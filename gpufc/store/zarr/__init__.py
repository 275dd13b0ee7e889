"""Zarr arrays in folders and on S3, for both kinds of store."""
