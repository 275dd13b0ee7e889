"""The one reader of images: NIfTI, Analyze and CIFTI-2, gzipped or not; GIFTI; regional series."""

from gpufc.io.images.frames import read_frames, read_values
from gpufc.io.images.header import Image, open_nifti
from gpufc.io.names import SERIES_TABLES

__all__ = ["Image", "open_image", "read_frames", "read_values"]


def open_image(path: str) -> Image:
    """Read an image's header; GIFTI pairs and tables, which cannot be streamed, are read whole."""
    if path.lower().endswith(".gii"):
        from gpufc.io.images.gifti import open_pair

        return open_pair(path)
    if path.lower().endswith(SERIES_TABLES):
        from gpufc.io.images.series_tables import open_regional

        return open_regional(path)
    return open_nifti(path)
