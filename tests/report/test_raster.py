"""Painted figures, as Pillow reads them back."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from gpufc.report.raster import Sheet


@pytest.mark.parametrize(("width", "height"), [(1, 1), (7, 1), (1, 5), (331, 200)])
def test_a_sheets_png_has_its_pixels(width, height):
    pixels = np.random.default_rng(0).integers(256, size=(height, width, 3), dtype=np.uint8)
    sheet = Sheet(width, height)
    sheet.paste(Image.fromarray(pixels), (0, 0), (width, height), is_smooth=False)
    Image.open(io.BytesIO(sheet.png())).verify()  # the checksums
    assert_array_equal(Image.open(io.BytesIO(sheet.png())), pixels)
