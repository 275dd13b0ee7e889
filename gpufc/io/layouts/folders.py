"""A folder's listing, and the files in and above it that belong to a scan."""

import os
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

from gpufc.errors import InputError
from gpufc.io.names import ENTITIES, entities_of, split_extension, unpadded
from gpufc.io.runs import SPATIAL_ENTITIES

Entities = Mapping[str, str]
_Index = dict[frozenset[tuple[str, str]], list[tuple[Entities, str]]]

# Endings, in order of preference.
_CONFOUNDS = ("_desc-confounds_timeseries.tsv", "_desc-confounds_regressors.tsv", "_confounds.tsv")
_MASKS = ("_desc-brain_mask.nii.gz", "_desc-brain_mask.nii", "_brainmask.nii.gz")
_SCANS = ("_bold.nii.gz", "_bold.nii", "_bold.dtseries.nii")
NO_MASK = (
    "The pipeline's brain mask is not beside the scan, so voxels outside the brain count in the "
    "parcels and in the global signal. Fetch the mask, or name one with --mask or in a manifest."
)
_NUMBERED = ("run", "echo", "res", "cohort")


def plain(entities: Entities) -> dict[str, str]:
    """Return entities with run-01 as run-1: fMRIPrep has spelled both for one run."""
    return {key: unpadded(value) if key in _NUMBERED else value for key, value in entities.items()}


def run_key(entities: Entities) -> frozenset[tuple[str, str]]:
    """Return what all files of a run share. Versions differ in which carry echo and part-mag."""
    pairs = plain(entities).items()
    return frozenset(
        (key, value)
        for key, value in pairs
        if key not in ("desc", "echo") and (key, value) != ("part", "mag")
    )


def without(entities: Entities, *keys: str) -> dict[str, str]:
    return {key: value for key, value in entities.items() if key not in keys}


def in_order(entities: Entities) -> tuple[tuple[str, str], ...]:
    """Return the entities that have a value in BIDS's order, with unknown ones before the space."""
    before_space = ENTITIES.index("space") - 0.5
    order = {key: ENTITIES.index(key) if key in ENTITIES else before_space for key in entities}
    return tuple(
        (key, entities[key]) for key in sorted(order, key=order.__getitem__) if entities[key]
    )


class Folder:
    """The names in a folder, listed once. No file is opened, and no link is followed."""

    def __init__(self, path: str, parent: "Folder | None" = None) -> None:
        self.path, self.parent = path, parent
        self._children: dict[str, Folder] = {}
        try:
            with os.scandir(path) as entries:
                self.names = {entry.name for entry in entries if entry.name[0] != "."}
        except (FileNotFoundError, NotADirectoryError):
            self.names = set()
        except OSError as error:
            raise InputError(
                f"The folder {path} cannot be listed: {error.strerror}. Check its permissions."
            ) from None

    @classmethod
    def at(cls, path: str, known: dict[str, "Folder"]) -> "Folder":
        """Return a folder with its parents, up to the root of its BIDS dataset."""
        if path not in known:
            above, name = os.path.split(path)
            inherits = name == "func" or name.startswith(("sub-", "ses-"))
            known[path] = cls(path, cls.at(above, known) if inherits else None)
        return known[path]

    def child(self, name: str) -> "Folder":
        if name != "anat":  # that one is asked for again by each run
            return Folder(os.path.join(self.path, name), self)
        if name not in self._children:
            self._children[name] = Folder(os.path.join(self.path, name))
        return self._children[name]

    def file(self, *names: str) -> str | None:
        """Return the path of the first of these names that is here."""
        return next((os.path.join(self.path, name) for name in names if name in self.names), None)

    def confounds(self, entities: Entities) -> str | None:
        wanted = without(entities, "desc", *SPATIAL_ENTITIES)
        return self._companion(self._confounds, wanted, entities)

    def mask(self, entities: Entities) -> str | None:
        return self._companion(self._masks, without(entities, "desc"), entities)

    def sidecars(self, name: str, entities: Entities) -> tuple[str, ...]:
        """Return the JSON files that apply to a scan, the most specific first."""
        stem, extension = split_extension(name)
        candidates = [f"{stem}.json"]
        if extension == ".dtseries.nii":
            candidates.insert(0, f"{stem}.dtseries.json")
        found = [os.path.join(self.path, file) for file in candidates if file in self.names]
        match_exactly = self._has_rival_run(entities)
        pairs = (entities if match_exactly else plain(entities)).items()
        folder = self if "sub" in entities else None
        while folder:
            for subject in (entities["sub"], None):
                found += [
                    path
                    for exact, normalised, path in folder._sidecars.get(subject, ())
                    if (exact if match_exactly else normalised).items() <= pairs
                ]
            folder = folder.parent
        return tuple(dict.fromkeys(found))

    def _companion(self, index: _Index, wanted: Entities, scan: Entities) -> str | None:
        candidates = index.get(run_key(wanted), [])
        if exact := [path for entities, path in candidates if entities == wanted]:
            return exact[0]
        for entities, path in candidates:
            if entities.get("run") != wanted.get("run") and self._has_rival_run(scan):
                continue
            if "echo" not in wanted or entities.get("echo") in (None, wanted["echo"]):
                return path
        return None

    def _has_rival_run(self, scan: Entities) -> bool:
        """Tell whether run-1 and run-01 are two scans here, which must not share files."""
        others = self._scans.get(run_key(scan), ()) if "run" in scan else ()
        return any(entities["run"] != scan["run"] for entities, _ in others)

    @cached_property
    def _confounds(self) -> _Index:
        return self._index(_CONFOUNDS)

    @cached_property
    def _masks(self) -> _Index:
        return self._index(_MASKS)

    @cached_property
    def _scans(self) -> _Index:
        return self._index(_SCANS)

    def _index(self, endings: tuple[str, ...]) -> _Index:
        index: _Index = defaultdict(list)
        names = sorted(name for name in self.names if name.endswith(endings))
        for ending in endings:
            for name in (name for name in names if name.endswith(ending)):
                entities = entities_of(name.removesuffix(ending))
                if entities.pop("desc", "preproc") == "preproc":
                    index[run_key(entities)].append((entities, os.path.join(self.path, name)))
        return index

    @cached_property
    def _sidecars(self) -> dict[str | None, list[tuple[Entities, Entities, str]]]:
        """The sidecars by subject, so that one folder of thousands is searched quickly."""
        index: dict[str | None, list[tuple[Entities, Entities, str]]] = defaultdict(list)
        names = [name for name in self.names if name.endswith("_bold.json") or name == "bold.json"]
        for name in sorted(names, key=lambda name: (-name.count("_"), name)):
            # A word that is no entity would make the file apply to every scan.
            entities = entities_of(name)
            if len(entities) == name.count("_"):
                entry = (entities, plain(entities), os.path.join(self.path, name))
                index[entities.get("sub")].append(entry)
        return index
