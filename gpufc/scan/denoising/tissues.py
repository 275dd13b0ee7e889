"""White matter, CSF and global signals, taken from the scan where no table has them."""

from collections.abc import Collection

import numpy as np
from scipy.sparse import csr_array

from gpufc.errors import InputError
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.geometry import Geometry, Grid
from gpufc.scan.data.means import BRAIN, ScanSignals
from gpufc.scan.denoising.regressors import base_of, split_entry
from gpufc.scan.denoising.strategy import Strategy

_TISSUE_OF = {"white_matter": "wm", "csf": "csf"}


def signals_to_measure(
    strategy: Strategy, confounds: Confounds, form: str, tissues: Collection[str]
) -> tuple[dict[str, str], list[str]]:
    """Return the signals to take from the scan, each with its tissue or BRAIN, and notes."""
    needed = {base_of(split_entry(entry)[0]) for entry in strategy.regressors}
    confounds = confounds.without_empty()
    useless = {name: "is constant" for name in needed if confounds.is_constant(name)}
    useless |= dict.fromkeys(confounds.empty, "is all n/a")
    absent = (needed - confounds.columns.keys()) | (needed & useless.keys())
    notes = []
    signals = {
        name: tissue for name, tissue in _TISSUE_OF.items() if name in absent and tissue in tissues
    }
    from_grey = strategy.global_from == "gm" and "global_signal" in needed
    if from_grey and "gm" in tissues:
        signals["global_signal"] = "gm"
    elif from_grey and form == "surface":
        signals["global_signal"] = BRAIN
    elif from_grey:
        notes.append("There is no grey-matter map (--gm), so the table's global signal is used.")
    elif "global_signal" in absent and form != "regions":
        signals["global_signal"] = BRAIN
    notes += [
        f"The confounds column '{name}' {useless[name]}, so that signal is taken from the scan."
        for name in signals
        if name in useless
    ]
    return signals, notes


def measurable_tissues(confounds: Confounds, anatomy: Anatomy) -> list[str]:
    """Return the tissues whose signal any strategy could take from the scan."""
    strategy = Strategy(regressors=(*_TISSUE_OF, "global_signal"), global_from="gm")
    signals, _ = signals_to_measure(strategy, confounds, "volume", anatomy.tissues)
    return [tissue for tissue in signals.values() if tissue != BRAIN]


def tissue_weights(tissue: str, geometry: Geometry, anatomy: Anatomy) -> csr_array:
    """Return one row of weights over the elements. White matter is eroded by one voxel."""
    elements = anatomy.tissues[tissue]()
    if tissue == "wm" and isinstance(geometry, Grid):
        from scipy.ndimage import binary_erosion

        inside = np.zeros(geometry.size, bool)
        inside[elements] = True
        elements = np.flatnonzero(binary_erosion(inside.reshape(geometry.shape[::-1])))
    return csr_array((np.ones(len(elements)), elements, [0, len(elements)]), (1, geometry.size))


def tissue_signal(signals: ScanSignals, tissue: str, keep: np.ndarray) -> np.ndarray:
    """Return the mean of the usable voxels of a tissue, or of BRAIN."""
    if fault := signals.tissues.get(tissue):
        raise InputError(fault)
    means, [weight] = signals.means(tissue, keep).over_usable(keep)
    if weight > 0:
        return means[:, 0]
    if tissue == BRAIN:
        raise InputError(
            "Every series is constant or has a value that is not finite in a kept frame. Check "
            "the scan and its mask, and censor or drop any frame that is damaged."
        )
    eroded = ", once eroded" if tissue == "wm" and signals.form == "volume" else ""
    raise InputError(
        f"The {tissue} map has no usable voxel above 0.5 within the brain mask{eroded}. Check "
        "that it is registered to the run, or give the signal in a confounds table."
    )
