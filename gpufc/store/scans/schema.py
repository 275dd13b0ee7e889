"""The layout of a scan store, which is Zarr 3.

::

    STORE/                      attributes: format, version
      <form>/<run>/             attributes: a `ScanRecord`
        bold                    frames x elements of the mask, as stored in the image
        mask                    int64: the elements; absent if all are stored
        confounds               float64, columns x frames; absent if there are none
        members                 int64: each structure's vertices or voxels in turn; CIFTI only
        tissue-<name>           int64: the elements of wm, csf or gm, where the run has a map
        points-<structure>      float64, vertices x 3, where the run has a surface
        triangles-<structure>   int64, triangles x 3
        atlas                   float64, weights x 3: parcel, element, weight of its own atlas
        parcels                 float64, parcels x 4: the size and centroid of each

The form is volume, surface or regions.
A run's path gives its entities and its form, so listing a store opens no file per run. Each array
is one shard of checksummed chunks. A run is written under a hidden name by one job and renamed
into place, so a run that can be seen was finished.
"""

from dataclasses import dataclass
from typing import Any

FORMAT, VERSION = "gpufc-scans", 1
FORMS = ("volume", "surface", "regions")
BOLD, MASK, CONFOUNDS, MEMBERS = "bold", "mask", "confounds", "members"


def axes_of(array: str) -> int:
    return 1 if array in (MASK, MEMBERS) or array.startswith("tissue-") else 2


@dataclass(frozen=True)
class ScanRecord:
    """The attributes of a run's group."""

    signature: str  # of the files that the run came from
    tr: float | None
    slope: float  # a value is stored * slope + intercept
    intercept: float
    geometry: dict[str, Any]  # shape, affine; structures (name, count, mesh_size); or regions
    confounds: dict[str, Any] | None  # source, columns, components
    sources: list[str]
    notes: list[str]
    shard_bytes: dict[str, int]  # by array; tells a store that was copied in part
    atlas: dict[str, Any] | None  # name, labels, names, networks
