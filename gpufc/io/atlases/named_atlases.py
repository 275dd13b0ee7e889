"""Atlases by name, from a dataset or through TemplateFlow (Ciric et al. 2022)."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gpufc.errors import InputError, suggest
from gpufc.io.atlases.atlas_datasets import dataset_atlases, fitting_image
from gpufc.io.names import same_template
from gpufc.io.runs import Run

# TemplateFlow's atlas, desc and suffix.
NAMED = {
    **{
        f"schaefer{n}{ending}": ("Schaefer2018", f"{n}Parcels{networks}Networks", "dseg")
        for n in (100, 200, 300, 400, 500, 600, 800, 1000)
        for ending, networks in (("", 7), ("x17", 17))
    },
    **{f"difumo{n}": ("DiFuMo", f"{n}dimensions", "probseg") for n in (64, 128, 256, 512, 1024)},
}
_TEMPLATES = ("MNI152NLin6Asym", "MNI152NLin2009cAsym")
log = logging.getLogger("gpufc")


def resolve_atlas(spec: str, runs: Sequence[Run], datasets: Sequence[str] = ()) -> str:
    """Return NAME=PATH for a name, in the template that the runs are in; else the spec itself."""
    if os.path.lexists(spec) or not spec.isalnum():
        return spec
    offline = dataset_atlases(datasets)
    for name, images in offline.items():
        if spec.lower() in (name.lower(), name.lower().removesuffix("parcels")):
            return f"{name}={fitting_image(name, images, runs)}"
    if (name := spec.lower()) not in NAMED:
        hint = "" if offline else " For 4S, Glasser, Gordon or Tian, give --atlas-dataset."
        raise InputError(
            f"The atlas '{spec}' is neither a file nor a name. "
            f"{suggest(spec, [*offline, *NAMED])}{hint}"
        )
    template = _template_of_runs(name, runs)
    atlas, desc, suffix = NAMED[name]
    folder = _cache_folder() / f"tpl-{template}"
    ending = f"atlas-{atlas}_desc-{desc}_{suffix}"
    image = folder / f"tpl-{template}_res-02_{ending}.nii.gz"
    table = folder / f"tpl-{template}_{ending}.tsv"
    # TemplateFlow leaves an empty file for all that it has not fetched, and is slow to start.
    if not _is_fetched(image) or (table.exists() and not _is_fetched(table)):
        try:
            from templateflow import api

            api.get(template, resolution=[2, None], atlas=atlas, desc=desc, suffix=suffix)
            if not _is_fetched(image):
                raise FileNotFoundError
        except Exception as error:  # of requests, DataLad or the file system
            raise InputError(
                f"The atlas {name} is not in TemplateFlow's cache ({image}), and cannot be fetched "
                f"({type(error).__name__}). Run this once with --dry-run on a machine that has a "
                "network and the same TEMPLATEFLOW_HOME, or give the atlas as a file."
            ) from None
    return f"{name}={image}"


def _is_fetched(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _cache_folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_path("templateflow")).absolute()


def _template_of_runs(name: str, runs: Sequence[Run]) -> str:
    usable = [run for run in runs if run.form != "surface"]
    if not usable:
        raise InputError(
            f"TemplateFlow has {name} as a volume, and runs such as {runs[0].bold} are CIFTI or "
            "GIFTI. Give the atlas as a .dlabel.nii or .label.gii file."
        )
    counts = Counter(
        template for template in _TEMPLATES for run in usable if same_template(template, run.space)
    )
    if not counts and any(run.space is None and run.form == "volume" for run in usable):
        log.warning("The runs name no space, so %s is taken in %s.", name, _TEMPLATES[0])
    return max(_TEMPLATES, key=counts.__getitem__)
