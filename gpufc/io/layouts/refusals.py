"""What to tell a user whose INPUT holds nothing that gpufc reads."""

import logging
import os
import re
from collections.abc import Sequence
from typing import NoReturn

from gpufc.errors import InputError, join_some
from gpufc.io.layouts.bids_tree import asked_subjects, folders_below, pipeline_root
from gpufc.io.layouts.fmriprep import PIPELINE
from gpufc.io.layouts.folders import Folder

_FOLDERS = (
    "a folder of fMRIPrep, NiBabies, HCP, ABCD-HCP, ciftify, UK Biobank, XCP-D or giga_connectome"
)
KINDS = (
    f"{_FOLDERS}, a scan store, a manifest (.tsv, .csv), or a scan (.nii, .nii.gz, .hdr with "
    ".img, .func.gii, or a table of regional series)"
)
_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".tar.zst", ".7z")
_UNPACK = "Unpack with `unzip`, `tar -xf` or `7z x`, and give the folder that comes out."
_HDF5 = (
    "is an HDF5 file, as older versions of giga_connectome write, and gpufc does not read those. "
    "Run a version that writes TSV; or save each *_timeseries dataset with h5py and numpy.save, "
    "and list the .npy files in a manifest."
)
_PERSON = re.compile(r"(sub-[A-Za-z0-9]+|(?:HC[AD])?\d{6,})(?![A-Za-z0-9])")
log = logging.getLogger("gpufc")


def check_file(path: str) -> None:
    """Refuse a file that is neither a scan nor a manifest."""
    if path.lower().endswith(_ARCHIVES):
        raise InputError(f"{path} is an archive, and gpufc reads only unpacked files. {_UNPACK}")
    if path.lower().endswith((".h5", ".hdf5")):
        raise InputError(f"{path} {_HDF5}")
    if path.lower().endswith((".gz", ".mgz", ".json", ".npz", ".mat")):
        raise InputError(f"{path} is not a kind of file that gpufc reads. Give {KINDS}.")


def warn_of_archives(top: Folder) -> None:
    """Name the people who are still packed, beside others who are not."""
    people = {name: match[1] for name in top.names if (match := _PERSON.match(name))}
    unpacked = {person for name, person in people.items() if "." not in name}
    packed = sorted(
        name
        for name, person in people.items()
        if name.lower().endswith(_ARCHIVES) and person not in unpacked
    )
    if packed:
        log.warning(
            "%d archive(s) in %s are left out: %s. Unpack them to include their runs.",
            *(len(packed), top.path, join_some(packed)),
        )


def refuse_folder(top: Folder, participants: Sequence[str]) -> NoReturn:
    root = pipeline_root(top, PIPELINE)
    if participants and (asked := asked_subjects(root, participants)):
        root = root.child(asked[0])
    files = {name: folder.path for folder in folders_below(root) for name in folder.names}

    def first(pattern: str) -> str | None:
        name = min(filter(re.compile(pattern).search, files), default=None)
        return name and os.path.join(files[name], name)

    if hdf5 := first(r"atlas-.*\.h5$"):
        raise InputError(f"{hdf5} {_HDF5}")
    if archive := first(f"(?i)({'|'.join(map(re.escape, _ARCHIVES))})$"):
        advice = f"It has archives, such as {archive}. {_UNPACK}"
    else:
        advice = f"Give {_FOLDERS}, or list scans in a manifest."
    if first(r"_desc-(denoised|residual)\w*_bold\."):
        advice = (
            "It has XCP-D's denoised scans, but no regional series. Run XCP-D with --atlases, or "
            "list the scans in a manifest and pass --atlas and --denoise none."
        )
    elif first(r"_boldref\.nii|_desc-hmc_xfm\.txt$"):
        advice = (
            "It has references and transforms only, as fMRIPrep leaves with --level minimal or "
            "resampling. Run fMRIPrep with --level full, or fetch the scans if it was."
        )
    elif first(r"^(?!.*_desc-).*_bold\.nii(\.gz)?$"):
        advice = "Its scans look raw: preprocess them first, and give fMRIPrep's output folder."
    raise InputError(
        f"{root.path} holds no preprocessed runs (func/*_desc-preproc_bold.nii.gz or "
        f"*_bold.dtseries.nii). {advice}"
    )
