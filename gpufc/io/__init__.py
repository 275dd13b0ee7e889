"""Other people's files: folder layouts, images, tables and atlases."""
