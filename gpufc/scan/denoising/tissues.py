"""White matter, CSF and global signals, taken from the scan where no table has them."""

import numpy as np

from gpufc.errors import InputError
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid, Regions
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.regressors import base_of, split_entry
from gpufc.scan.denoising.strategy import Strategy

_TISSUE_OF = {"white_matter": "wm", "csf": "csf"}


def signals_to_measure(
    strategy: Strategy, confounds: Confounds, geometry: Geometry, anatomy: Anatomy
) -> tuple[dict[str, str | None], list[str]]:
    """Return the signals to take from the scan, each with its tissue (None: all), and notes."""
    needed = {base_of(split_entry(entry)[0]) for entry in strategy.regressors}
    confounds = confounds.without_empty()
    useless = {name: "is constant" for name in needed if confounds.is_constant(name)}
    useless |= dict.fromkeys(confounds.empty, "is all n/a")
    absent = (needed - confounds.columns.keys()) | (needed & useless.keys())
    notes = []
    signals: dict[str, str | None] = {
        name: tissue
        for name, tissue in _TISSUE_OF.items()
        if name in absent and tissue in anatomy.tissues
    }
    from_grey = strategy.global_from == "gm" and "global_signal" in needed
    if from_grey and "gm" in anatomy.tissues:
        signals["global_signal"] = "gm"
    elif from_grey and isinstance(geometry, Grayordinates):
        signals["global_signal"] = None
    elif from_grey:
        notes.append("There is no grey-matter map (--gm), so the table's global signal is used.")
    elif "global_signal" in absent and not isinstance(geometry, Regions):
        signals["global_signal"] = None
    notes += [
        f"The confounds column '{name}' {useless[name]}, so that signal is taken from the scan."
        for name in signals
        if name in useless
    ]
    return signals, notes


def tissue_signal(voxels: Voxels, tissue: str | None, usable: np.ndarray) -> np.ndarray:
    """Return the mean of the usable voxels of a tissue. White matter is eroded by one voxel."""
    if tissue is None:
        return voxels.mean(usable)
    inside = np.zeros(voxels.geometry.size, bool)
    inside[voxels.anatomy.tissues[tissue]()] = True
    eroded = ""
    if tissue == "wm" and isinstance(voxels.geometry, Grid):
        from scipy.ndimage import binary_erosion

        inside = binary_erosion(inside.reshape(voxels.geometry.shape[::-1]))
        eroded = ", once eroded"
    chosen = inside.ravel()[voxels.elements] & usable
    if not chosen.any():
        raise InputError(
            f"The {tissue} map has no usable voxel above 0.5 within the brain mask{eroded}. Check "
            "that it is registered to the run, or give the signal in a confounds table."
        )
    return voxels.mean(chosen)
