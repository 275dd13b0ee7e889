"""The names and networks of an atlas's parcels, from the files that come with atlases."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gpufc.errors import InputError, join_some
from gpufc.io.atlases.name_checks import check_numbering
from gpufc.io.names import split_extension
from gpufc.io.tables.delimited import Table, read_table
from gpufc.io.text import read_text
from gpufc.scan.data.parcellation import Parcels

_ENDINGS = (
    ".tsv",
    ".csv",
    ".txt",
    "_dseg.tsv",
    "_label.txt",
    "_labels.txt",
    "_labelkey.txt",
    "_lut.txt",
)
# In order of preference: CAB-NP's key has both INDEX, which only counts rows, and KEYVALUE.
_NUMBER = (
    *("keyvalue", "index", "id", "roi label", "roi_id", "label_id", "key", "value", "number"),
    "component",
)
_NAME = (
    *("name", "roi name", "roi_name", "label_name", "label", "region", "parcel", "abbreviation"),
    "difumo_names",
)
_NETWORK = ("network", "network_label", "network_name", "yeo_networks7")
_BACKGROUND = re.compile(r"background.*|unknown|\?\?\?|clear label", re.IGNORECASE)
_KEY_AND_COLOUR = re.compile(r"\d+(\s+\d+){4}")  # a key, then red, green, blue and alpha
_NETWORK_IN_NAME = (
    re.compile(r"(?:\d+[Nn]etworks_)?[LR]H_([A-Za-z]+)(?:_\w+)?_\d+"),  # Schaefer
    re.compile(r"\d+[Nn]etworks_[LR]H_([A-Za-z]+)(?:_\w+)?"),
    re.compile(r"([A-Za-z-]+\d?)-\d\d_(?:L|R|LR)-[A-Za-z]+"),  # CAB-NP
)


@dataclass(frozen=True)
class ParcelName:
    text: str
    network: str = ""


def image_stem(path: str) -> str:
    return split_extension(os.path.basename(path))[0]


def find_label_files(atlas: str) -> tuple[str, ...]:
    """Return the file beside an atlas that names its labels, then any file that numbers them."""
    folder, stem = os.path.dirname(atlas), image_stem(atlas)
    if found := label_files_beside(atlas):
        return with_numbers(found[0])
    return _inherited_table(folder, stem) if stem.endswith(("dseg", "probseg")) else ()


def label_files_beside(atlas: str) -> list[str]:
    """Return the files whose names say that they name an atlas's labels, the likeliest first."""
    folder, stem = os.path.dirname(atlas), image_stem(atlas)
    beside = {name.lower(): name for name in _listing(folder)}
    wanted = [stem + ending for ending in _ENDINGS]
    wanted += [os.path.basename(atlas).removesuffix(".gz") + ".txt"]  # as MRIcron has it
    wanted += [stem.removesuffix("MNI") + "NodeNames.txt"]  # as xcpEngine has it
    return [os.path.join(folder, beside[name.lower()]) for name in wanted if name.lower() in beside]


def with_numbers(path: str) -> tuple[str, ...]:
    """Return a file of names, and the NodeIndex file of a NodeNames one."""
    index = path.removesuffix("NodeNames.txt") + "NodeIndex.1D"
    return (path, index) if path.endswith("NodeNames.txt") and os.path.lexists(index) else (path,)


def _listing(folder: str) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except OSError as error:
        raise InputError(
            f"{folder} cannot be searched for label names: {error.strerror}. Check its permissions."
        ) from None


def _inherited_table(folder: str, stem: str) -> tuple[str, ...]:
    """BIDS: the nearest table, up to the dataset's root, whose entities the image has too."""
    folders = [folder]
    while not os.path.exists(os.path.join(folders[-1], "dataset_description.json")):
        if (parent := os.path.dirname(folders[-1])) == folders[-1]:
            del folders[1:]  # not in a dataset
            break
        folders.append(parent)
    for searched in folders:
        fits = {
            name: name.count("_")
            for name in _listing(searched)
            if name.endswith("seg.tsv") and set(name[:-4].split("_")) <= set(stem.split("_"))
        }
        best = [name for name, count in fits.items() if count == max(fits.values())]
        if len(best) > 1:
            raise InputError(
                f"In {searched}, {join_some(best)} fit {stem} equally well. "
                f"Copy the right one beside the atlas as {stem}.tsv."
            )
        if best:
            return (os.path.join(searched, best[0]),)
    return ()


def read_label_names(
    files: Sequence[str], labels: Sequence[int], atlas: str
) -> tuple[dict[int, ParcelName], list[str]]:
    """Return the names by label, but for 0, and notes. `labels` are the atlas's, ascending."""
    path = files[0]
    lines = [line.strip() for line in read_text(path).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    if not lines:
        raise InputError(f"{path} should name the labels of {atlas}, but is empty. Remove it.")
    numbers: Sequence[str] | None
    if len(files) > 1:
        numbers = read_text(files[1]).split()
        names = [ParcelName(line) for line in lines]
        if len(numbers) != len(names):
            raise InputError(
                f"{path} has {len(names)} names, and {files[1]} has {len(numbers)} numbers. "
                "Give both a line per parcel."
            )
    elif len(lines) % 2 == 0 and all(map(_KEY_AND_COLOUR.fullmatch, lines[1::2])):
        # Workbench's list: each name is followed by a line of its key and colour.
        numbers = [line.split()[0] for line in lines[1::2]]
        names = [ParcelName(line) for line in lines[::2]]
    elif any(_is_header(line) for line in lines[:3]):
        numbers, names = _read_names_table(path)
    elif all(re.match(r"-?\d+[\s,;]+\S", line) for line in lines):
        numbers, names = _parse_numbered_lines(lines)
    elif re.search("[\t;]", lines[0]) or lines[0].count(",") > 1:
        raise InputError(
            f"{path} should name the labels of {atlas}, but its columns are not known. "
            "Head them 'index', 'name' and, if you like, 'network'."
        )
    else:
        numbers = None
        names = [ParcelName(line) for line in lines]
    if numbers is None:
        return _by_position(path, names, labels, atlas), []
    return _by_number(path, numbers, names, labels, atlas)


def _is_header(line: str) -> bool:
    cells = [cell.strip(' "').lower() for cell in re.split("[\t,;]", line)]
    return any(cell in _NAME for cell in cells) and not cells[0].isdigit()


def _read_names_table(path: str) -> tuple[list[str] | None, list[ParcelName]]:
    table = read_table(path, expect=_NAME, header=True)
    name_column = table.find(*_NAME)
    number_column = table.find(*_NUMBER)
    network_column = table.find(*_NETWORK)
    if name_column is None:
        raise InputError(f"{path} has no column of names. Head its columns 'index' and 'name'.")
    texts = _cells(table, name_column)
    if number_column is None:
        label_column = table.find("label")
        if (
            label_column is not None
            and label_column != name_column
            and all(cell.isdigit() for cell in _cells(table, label_column))
        ):
            number_column = label_column
        elif len(table.columns) > 1 + (network_column is not None):
            raise InputError(f"{path} has no column of label numbers. Head that column 'index'.")
    networks = [""] * len(texts) if network_column is None else _cells(table, network_column)
    numbers = None if number_column is None else _cells(table, number_column)
    return numbers, list(map(ParcelName, texts, networks))


def _cells(table: Table, column: str) -> list[str]:
    return [cell or "" for cell in table.text(column)]


def _parse_numbered_lines(lines: Sequence[str]) -> tuple[list[str], list[ParcelName]]:
    """Lines of a number and a name, which may be followed by a colour, as in FreeSurfer's."""
    numbers, names = [], []
    for line in lines:
        number, rest = re.split(r"[\s,;]+", line, maxsplit=1)
        numbers.append(number)
        names.append(ParcelName(re.sub(r"([\s,;]+[\d.]+){3,4}$|\t.*", "", rest).strip('"')))
    return numbers, names


def _by_position(
    path: str, names: list[ParcelName], labels: Sequence[int], atlas: str
) -> dict[int, ParcelName]:
    if names and _BACKGROUND.fullmatch(names[0].text):
        names = names[1:]
    if len(names) == len(labels):
        return dict(zip(labels, names, strict=True))
    if len(names) == labels[-1]:  # numbered from 1, with some parcels empty
        return dict(enumerate(names, 1))
    raise InputError(
        f"{path} lists {len(names)} names, and {atlas} has {len(labels)} labels, from {labels[0]} "
        f"to {labels[-1]}. Give a name per label, or a table with the columns 'index' and 'name'."
    )


def _by_number(
    path: str, numbers: Sequence[str], names: list[ParcelName], labels: Sequence[int], atlas: str
) -> tuple[dict[int, ParcelName], list[str]]:
    named: dict[int, ParcelName] = {}
    for text, name in zip(numbers, names, strict=True):
        if not (whole := re.fullmatch(r"(-?\d{1,18})(\.0*)?", text)):
            raise InputError(f"{path} gives '{text}' as a label. Use whole numbers.")
        if named.setdefault(int(whole[1]), name) != name:
            raise InputError(f"{path} names the label {text} twice. Keep one row for it.")
    texts = {label: name.text for label, name in named.items()}
    notes = check_numbering(path, texts, atlas, labels) if named else []
    if named.keys().isdisjoint(labels):
        raise InputError(
            f"{path} names none of the labels of {atlas} ({join_some(labels)}). "
            "Give the atlas's own table."
        )
    return {label: name for label, name in named.items() if label > 0}, notes


def make_parcels(labels: Sequence[int], names: Mapping[int, ParcelName]) -> Parcels:
    """Name each label, by its number if need be. Names that repeat get the number added."""
    given = [names.get(label, ParcelName("")) for label in labels]
    texts = [_one_line(name.text) or str(label) for label, name in zip(labels, given, strict=True)]
    networks = [_one_line(name.network) or _network_in(name.text) for name in given]
    while len(counts := Counter(texts)) < len(texts):
        texts = [
            text if counts[text] == 1 else f"{text}_{label}"
            for text, label in zip(texts, labels, strict=True)
        ]
    return Parcels(tuple(labels), tuple(texts), tuple(networks))


def _one_line(text: str) -> str:
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return "" if text.lower() == "n/a" else text


def _network_in(name: str) -> str:
    matches = (pattern.fullmatch(name.strip()) for pattern in _NETWORK_IN_NAME)
    return next((match[1] for match in matches if match), "")
