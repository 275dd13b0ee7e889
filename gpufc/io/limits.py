"""The largest inputs that are accepted. Each limit lies well above real use."""

from gpufc.errors import InputError

FRAMES = 200_000
ELEMENTS = 2**27  # voxels or grayordinates in one frame: 512 x 512 x 512
PARCELS = 50_000
HEADER_BYTES = 2**28  # with extensions, such as CIFTI's XML
WHOLE_VALUES = 2**27  # in an image that is held whole: a mask, or all the maps of an atlas
GIFTI_BYTES = 2**32
TABLE_CELLS = 2**25
TR_SECONDS = (0.01, 60.0)


def check_limit(path: str, count: int, limit: int, what: str) -> None:
    """Refuse a file that claims more of something than the limit."""
    if count > limit:
        raise InputError(
            f"{path} claims {count:,} {what}, and the limit is {limit:,}. "
            "Check that it is the right file, and that it is not damaged."
        )
