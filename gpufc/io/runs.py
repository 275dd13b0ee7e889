"""A run as it is found: names and paths only, small enough to send to a worker."""

import os
from dataclasses import dataclass

# These entities tell apart the forms of one acquisition.
SPATIAL_ENTITIES = ("space", "cohort", "res", "den", "proc")
LAG_REGIONS = ("lag_from", "lag_to")
# The fields that name a file, which are also the columns of a manifest.
COMPANIONS = (
    *("confounds", "motion", "mask", "wm", "csf", "gm", "atlas"),
    *("left_surface", "right_surface", "extra_confounds", *LAG_REGIONS),
)


@dataclass(frozen=True, slots=True)
class Run:
    """One scan in one space, and the files that belong to it.

    Paths are absolute, and links are not resolved.
    """

    # In the order of the file's name, from "sub" on, without "desc". Values hold only ASCII
    # letters, digits and "+", so that a name never leads outside a folder.
    entities: tuple[tuple[str, str], ...]
    bold: str  # the image or table; of a GIFTI pair, the left; for an ingested run, the store
    form: str  # "volume", "surface" (CIFTI or GIFTI) or "regions"
    sidecars: tuple[str, ...] = ()  # JSON files that apply, the most specific first
    tr: float | None = None  # given by the user, in seconds; wins over sidecars and headers
    confounds: str | None = None
    mask: str | None = None
    motion: str | None = None
    motion_format: str | None = None
    signals: tuple[tuple[str, str], ...] = ()  # confounds that have a file each, by name
    wm: str | None = None  # a mask, a probability map, or PATH:LABELS
    csf: str | None = None
    gm: str | None = None
    atlas: str | None = None  # already registered to this run
    atlas_labels: str | None = None
    atlas_name: str | None = None  # in the results, where `atlas` or `bold` does not say it all
    # Where the atlases of a run are looked for that no two people can share, as it is native.
    atlas_folder: str | None = None
    # Where it has several atlases or regional series of its own: the run with each of them.
    per_atlas: tuple["Run", ...] = ()
    parts: tuple[str, ...] = ()  # of a concatenation: the scans whose frames it holds again
    denoised_by: str | None = None  # the pipeline that has removed its confounds already
    left_surface: str | None = None
    right_surface: str | None = None
    extra_confounds: str | None = None  # a second table, whose columns join the first's
    lag_from: str | None = None  # its own regions for `gpufc lag`: a mask, or PATH:LABELS
    lag_to: str | None = None
    subject_guessed: bool = False  # from the file's name, which other people's files may share
    subject_origin: tuple[str, str, str] | None = None  # of a guess, once OUT has been consulted
    notes: tuple[str, ...] = ()  # what its folder alone shows the user should know
    fault: str | None = None  # what its names alone show to be wrong; the run fails with this
    means_in: str | None = None  # where an OUT that was given as INPUT keeps its means
    stored: bool = False  # `bold` is a scan store, which holds everything under `name`

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities)

    def entity(self, key: str) -> str | None:
        return dict(self.entities).get(key)

    @property
    def space(self) -> str | None:
        """The space with its cohort, if known. fMRIPrep leaves the scanner's unnamed."""
        space, cohort = self.entity("space"), self.entity("cohort")
        if space is None and self.form == "volume":
            return "scanner" if "_desc-preproc_" in os.path.basename(self.bold) else None
        return f"{space}+{cohort}" if space and cohort else space
