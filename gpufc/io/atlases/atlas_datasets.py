"""Atlases by name from BIDS atlas datasets, such as XCP-D's and AtlasPack."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from gpufc.errors import InputError, join_some
from gpufc.io.names import entities_of, same_template
from gpufc.io.runs import Run

_IMAGE = re.compile(
    r".*(?:^|_)atlas-([A-Za-z0-9]+)_.*(?:dseg|probseg)(?:\.dlabel\.nii|\.nii|\.nii\.gz)"
)


def dataset_atlases(folders: Sequence[str]) -> dict[str, list[Path]]:
    """Return the images of each atlas by its name, from the first dataset that has it."""
    found: dict[str, list[Path]] = {}
    for folder in folders:
        root, images = Path(os.path.abspath(os.path.expanduser(folder))), defaultdict(list)
        for top in (root, root / "sourcedata/atlases", root / "atlases"):  # XCP-D's outputs
            for path in sorted([*top.glob("tpl-*/**/*"), *top.glob("atlas-*/*")]):
                if match := _IMAGE.fullmatch(path.name):
                    images[match[1]].append(path)
        if not images:
            raise InputError(
                f"{folder} has no atlas such as tpl-X/tpl-X_atlas-A_dseg.nii.gz. Give the top "
                "folder of a BIDS atlas dataset."
            )
        found = images | found
    return found


def _template(path: Path) -> str:
    entities = entities_of(path.name)
    return entities.get("tpl") or entities.get("space") or ""


def fitting_image(name: str, images: Sequence[Path], runs: Sequence[Run]) -> Path:
    """Return the image that most runs can use: a volume before CIFTI, and the finest first."""

    def fits(path: Path, run: Run) -> bool:
        if path.name.endswith(".dlabel.nii"):
            return run.form == "surface"
        return run.form != "surface" and (
            not run.space or same_template(_template(path), run.space)
        )

    counts = {path: sum(fits(path, run) for run in runs) for path in images}
    best = min(
        images, key=lambda path: (-counts[path], path.name.endswith(".dlabel.nii"), path.name)
    )
    if not counts[best]:
        raise InputError(
            f"The dataset has {name} only in {join_some(sorted(set(map(_template, images))))}, and "
            f"runs such as {runs[0].bold} are in none of those. Resample it, and give that file."
        )
    if not runs[0].space and len({_template(path) for path in images if counts[path]}) > 1:
        raise InputError(f"The runs name no space, and {name} is in several. Give one file of it.")
    return best
