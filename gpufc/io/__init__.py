"""Files: datasets, images, tables, atlases and Zarr stores."""
