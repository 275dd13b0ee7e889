"""The one reader of images: NIfTI-1, NIfTI-2 and CIFTI-2, plain or gzipped."""

from gpufc.io.images.frames import read_frames, read_values
from gpufc.io.images.header import Image, open_image

__all__ = ["Image", "open_image", "read_frames", "read_values"]
