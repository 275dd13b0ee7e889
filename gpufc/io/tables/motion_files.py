"""The motion files of FSL, SPM, AFNI and HCP, under fMRIPrep's names and in its units."""

import numpy as np

from gpufc.errors import InputError, check_choice
from gpufc.io.tables.delimited import read_table
from gpufc.scan.data.confounds import MOTION

# Where each of MOTION lies, radians per unit of rotation, and the numbers of columns.
FORMATS = {
    "fsl": ((3, 4, 5, 0, 1, 2), 1.0, (6,)),
    "spm": ((0, 1, 2, 3, 4, 5), 1.0, (6,)),
    "afni": ((4, 5, 3, 1, 2, 0), np.pi / 180, (6, 9)),  # roll, pitch, yaw, dS, dL, dP
    "hcp": ((0, 1, 2, 3, 4, 5), np.pi / 180, (6, 12)),
}


def check_format(path: str, motion_format: str | None) -> str:
    if motion_format is None:
        raise InputError(
            f"{path} does not say in which order and units its motion parameters are. Name the "
            f"program that wrote it with --motion-format or a manifest's motion_format column: "
            f"{', '.join(FORMATS)}."
        )
    check_choice("motion format", motion_format.lower(), FORMATS)
    return motion_format.lower()


def read_motion(path: str, motion_format: str | None) -> dict[str, np.ndarray]:
    """Return translations in mm and rotations in radians."""
    name = check_format(path, motion_format)
    order, radians, widths = FORMATS[name]
    values = read_table(path, header=None).matrix()
    if values.shape[1] not in widths:
        raise InputError(
            f"{path} has {values.shape[1]} columns, and a motion file of {name.upper()} has "
            f"{' or '.join(map(str, widths))}. Check the file and the motion format."
        )
    if values.shape[1] == 9:  # 3dvolreg -dfile counts frames first
        values = values[:, 1:]
    motion = values[:, order] * [1, 1, 1, radians, radians, radians]
    turn = np.abs(np.nan_to_num(motion[:, 3:])).max(initial=0)
    if turn > np.pi / 4:
        raise InputError(
            f"Read as {name.upper()}'s, {path} turns the head by {np.degrees(turn):.0f} degrees. "
            "Check the motion format."
        )
    return dict(zip(MOTION, motion.T, strict=True))
