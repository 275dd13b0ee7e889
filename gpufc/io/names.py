"""What file names say: BIDS entities and templates. And labels that are safe in a name."""

import hashlib
import os
import re
import unicodedata
from collections.abc import Collection, Iterable

from gpufc.errors import InputError, join_some, suggest

# In the order that BIDS gives them.
ENTITIES = (
    *("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part"),
    *("proc", "space", "cohort", "res", "den"),
)

_LABEL_LENGTH = 64  # several labels must fit in a file name of 255 bytes
_SAFE = re.compile(rf"[A-Za-z0-9+]{{1,{_LABEL_LENGTH}}}")
SERIES_TABLES = (".tsv", ".csv", ".1d", ".txt", ".npy")
IMAGE_PAIRS = (".hdr", ".img", ".hdr.gz", ".img.gz")
_EXTENSION = re.compile(
    r"(\.([dp]tseries|dlabel|dscalar|func|label|shape))?"
    r"\.((nii|hdr|img)(\.gz)?|gii|json|[ct]sv|1d|txt|npy)$",
    re.IGNORECASE,
)
_SIDE = re.compile(r"(?<![A-Za-z0-9])(?:[LR]|[lr]h|[LR]H|[Ll]eft|[Rr]ight)(?![A-Za-z0-9])")
_SIDES = (("L", "R"), ("lh", "rh"), ("LH", "RH"), ("left", "right"), ("Left", "Right"))
_KNOWN_TEMPLATES = (
    *(f"MNI152NLin{v}{s}" for v in ("6", "2009a", "2009b", "2009c") for s in ("Asym", "Sym")),
    *("MNI152Lin", "MNI305", "MNIColin27", "MNIInfant", "MNIPediatricAsym", "OASIS30ANTs"),
)
_TEMPLATES = {name.lower(): name for name in _KNOWN_TEMPLATES} | {"fslmni152": "MNI152NLin6Asym"}
_VAGUE = ("mni", "mni152", "standard", "template")
_NATIVE = (
    *("t1w", "t2w", "anat", "fsnative", "individual"),
    *("native", "orig", "scanner", "func", "bold", "boldref", "sbref", "run", "session"),
)


def split_extension(name: str) -> tuple[str, str]:
    """Return a file's stem, and its extension in lower case, such as ".dtseries.nii"."""
    match = _EXTENSION.search(name)
    return (name[: match.start()], match[0].lower()) if match else (name, "")


def hemispheres(path: str) -> tuple[str, ...]:
    """Return the left and right files of a GIFTI pair, given either; any other path stands alone.

    >>> hemispheres("sub-01_hemi-R_bold.func.gii")
    ('sub-01_hemi-L_bold.func.gii', 'sub-01_hemi-R_bold.func.gii')
    """
    folder, name = os.path.split(path)
    sides = list(_SIDE.finditer(name)) if name.lower().endswith(".gii") else []
    if not sides:
        return (path,)
    last = sides[-1]
    pair = next(pair for pair in _SIDES if last[0] in pair)
    start, stop = last.span()
    return tuple(os.path.join(folder, name[:start] + side + name[stop:]) for side in pair)


def image_files(path: str) -> tuple[str, ...]:
    """Return every file of an image, given any.

    Those are a GIFTI pair's hemispheres; or a header, its data, and SPM's .mat where there is one.

    >>> image_files("rest.img")
    ('rest.hdr', 'rest.img')
    """
    found = re.fullmatch(r"(.*)\.(hdr|img)(\.gz)?", path, re.IGNORECASE | re.DOTALL)
    if not found:
        return hemispheres(path)
    stem, given, zipped = found.groups("")

    def beside(ending: str) -> str:
        # Either file may be gzipped alone.
        ending = ending.upper() if given.isupper() else ending
        spellings = [f"{stem}.{ending}{gz}" for gz in (zipped, "", ".gz")]
        return next(filter(os.path.lexists, spellings), spellings[0])

    pair = (path, beside("img")) if given.lower() == "hdr" else (beside("hdr"), path)
    return (*pair, f"{stem}.mat") if os.path.lexists(f"{stem}.mat") else pair


def split_labels(spec: str) -> tuple[str, list[tuple[int, int]]]:
    """Split a region such as "aseg.nii.gz:10,49,1000-2999" into its path and ranges of labels."""
    path, _, listed = spec.rpartition(":")
    if not path or not re.fullmatch(r"\d{1,15}(-\d{1,15})?(,\d{1,15}(-\d{1,15})?)*", listed):
        return spec, []
    ranges = [word.split("-") for word in listed.split(",")]
    return path, [(int(ends[0]), int(ends[-1])) for ends in ranges]


def entities_of(name: str) -> dict[str, str]:
    """Return the key-value pairs of a file's name, in order, with safe values.

    >>> entities_of("sub-01_task-rest_desc-preproc_bold.nii.gz")
    {'sub': '01', 'task': 'rest', 'desc': 'preproc'}
    """
    entities = {}
    for word in split_extension(name)[0].split("_"):
        key, _, value = word.partition("-")
        if value and key.isascii() and key.isalpha():
            entities[key] = safe_label(value)
    return entities


def safe_label(text: str) -> str:
    """Return text as ASCII letters, digits and "+"; never empty, and never long.

    >>> safe_label("../Zoë_07")
    'Zoe07'
    """
    if _SAFE.fullmatch(text):
        return text
    kept = [c for c in unicodedata.normalize("NFKD", text) if c.isalnum() or c == "+"]
    # Other alphabets are spelled by number, so that different names stay different.
    label = "".join(c if c.isascii() else f"u{ord(c):x}" for c in kept)
    if 0 < len(label) <= _LABEL_LENGTH:
        return label
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
    return label[: _LABEL_LENGTH - 8] + digest[:8]


def folder_word(text: str) -> str:
    """Return a column's name as a part of a folder's, with its underscores and hyphens."""
    if re.fullmatch(r"[A-Za-z0-9_-]{1,64}", text):
        return text
    return safe_label(text.replace(":", "X"))


def unpadded(label: str) -> str:
    """Return a number without its leading zeros, and any other label as it is."""
    if not label.isdecimal():
        return label
    return label.lstrip("0") or "0"


def match_label(asked: object, labels: Collection[str], key: str, what: str, where: str) -> str:
    """Return the label that a user means by "sub-01", "01" or, if only one fits, "1"."""
    label = safe_label(str(asked).strip().removeprefix(f"{key}-"))
    if label in labels:
        return label
    fits = sorted(known for known in labels if unpadded(known).lower() == unpadded(label).lower())
    if len(fits) > 1:
        raise InputError(
            f"In {where}, the {what} '{asked}' may be {join_some(fits)}. Write it in full."
        )
    if not fits:
        listed = (
            f"It has: {join_some(sorted(labels), 20)}." if labels else f"Its runs name no {what}."
        )
        hint = suggest(label, labels)
        hint = f" {hint}" if hint.endswith("?") else ""
        raise InputError(f"{where} has no {what} '{asked}'. {listed}{hint}")
    return fits[0]


def template_of(name: str) -> str | None:
    """Return the template that a file's name states, with any cohort after a "+".

    >>> template_of("Schaefer2018_100Parcels_7Networks_order_FSLMNI152_2mm.nii.gz")
    'MNI152NLin6Asym'
    """
    name = os.path.basename(name)
    entities = entities_of(name)
    stated = entities.get("space") or entities.get("tpl")
    if stated is None or stated.lower() in _VAGUE:
        letters = re.sub(r"[^a-z0-9]", "", name.lower())
        found = {template for word, template in _TEMPLATES.items() if word in letters}
        # A name with two, such as that of a warped atlas, does not say which it is in.
        if len(found) != 1:
            return None
        stated = found.pop()
    stated = _TEMPLATES.get(stated.lower(), stated)
    return f"{stated}+{entities['cohort']}" if "cohort" in entities else stated


def is_native(space: str | None) -> bool:
    """Tell whether a space is one person's own. BIDS leaves the scanner's space unnamed."""
    return space is None or space.lower() in _NATIVE


def same_template(a: str | None, b: str | None) -> bool:
    """Tell whether two spaces can be one. A plain "MNI", or no cohort, contradicts none."""
    if a is None or b is None:
        return a is b
    name_a, cohort_a = _name_and_cohort(a)
    name_b, cohort_b = _name_and_cohort(b)
    if name_a in _VAGUE or name_b in _VAGUE:
        return all(name in _VAGUE or name.startswith("mni") for name in (name_a, name_b))
    return name_a == name_b and (cohort_a == cohort_b or not cohort_a or not cohort_b)


def _name_and_cohort(space: str) -> tuple[str, str]:
    name, _, cohort = space.lower().partition("+")
    name = re.sub(r"^fsaverage\d$", "fsaverage", name)  # densities are told apart by their meshes
    return "t1w" if name == "anat" else _TEMPLATES.get(name, name).lower(), unpadded(cohort)


def names_with(part: str, names: Iterable[str]) -> list[str]:
    """Return the results' names that have every entity of a part, such as "sub-01_ses-2"."""
    wanted = set(part.split("_"))
    return [name for name in names if wanted <= set(name.split("_"))]
