"""The scaling and the orientation of Analyze 7.5 images, as SPM extended that format."""

from typing import TYPE_CHECKING

import numpy as np

from gpufc.io.images.stream import damaged, file_status

if TYPE_CHECKING:
    from nibabel import Spm2AnalyzeHeader

_FLIP_X = np.diag([-1.0, 1, 1, 1])
_COUNT_FROM_ONE = np.array([[1.0, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]])


def analyze_scaling(header: "Spm2AnalyzeHeader") -> tuple[float, float]:
    slope, intercept = header.get_slope_inter()
    return float(slope or 1), float(intercept or 0)


def analyze_affine(
    path: str, header: "Spm2AnalyzeHeader", matrix_file: str | None
) -> tuple[np.ndarray, str]:
    """Return the affine, and a note on where it comes from."""
    if matrix_file:
        affine, taken = _spm_matrix(matrix_file), f"from {matrix_file}"
    else:
        header["pixdim"][1:4] = np.abs(header["pixdim"][1:4])
        affine, taken = header.get_origin_affine(), "as LAS, about SPM's origin or else the centre"
    return affine, (
        f"{path} is Analyze 7.5, which states no orientation, so that is taken {taken}. Left and "
        "right may be swapped: check them, and convert the image to NIfTI."
    )


def _spm_matrix(path: str) -> np.ndarray:
    from scipy.io import loadmat

    file_status(path)
    try:
        content = loadmat(path, variable_names=("mat", "M"))
        name = "mat" if "mat" in content else "M"
        matrix = np.array(content[name], np.float64).reshape(4, 4, -1)[..., 0]
    except Exception as error:  # MATLAB's formats fail in many ways
        raise damaged(path, f"it holds no matrix of SPM's ({error})") from None
    return (matrix if name == "mat" else _FLIP_X @ matrix) @ _COUNT_FROM_ONE  # M lacks the flip
