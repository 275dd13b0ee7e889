"""Atlases, masks and seeds that are not what they seem."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpufc
from gpufc.errors import InputError
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.atlases.seed_files import parse_seeds
from gpufc.io.images.masks import read_mask, read_region
from gpufc.scan.data.geometry import Grid
from tests.io.test_atlases import painted, place
from tests.studies import AFFINE, runs_table, save
from tests.surfaces import save_gifti

LABELS = np.pad(np.kron(np.arange(1, 7).reshape(1, 2, 3), np.ones((8, 4, 4))), 2).astype(np.int16)
GRID = Grid(LABELS.shape, AFFINE)
SHIFTED = Grid(LABELS.shape, AFFINE + np.eye(4, k=3))


def with_table(folder, rows, file="a.tsv"):
    rows = rows if isinstance(rows, dict) else {key: f"area{key}" for key in rows}
    (folder / file).write_text("index\tname\n" + "".join(f"{k}\t{v}\n" for k, v in rows.items()))
    return save(LABELS, folder / "a.nii")


def gifti_atlas(folder, name, size=12):
    for side in "LR":
        labels, names = [np.arange(size) % 2 + 1 + 2 * (side == "R")], dict(enumerate("?ABCD"))
        path = save_gifti(folder / f"{name}.{side}.label.gii", labels, side, ["label"], names)
    return path


@pytest.mark.parametrize(
    "rows",
    [
        [0, 1, 4, 5],
        [0, 1, 2],
        range(2, 8),
        [2, 3, 6, 7],
        {1: "Background"} | {key: f"area{key}" for key in range(2, 8)},
    ],
)
def test_shifted_tables_are_refused(tmp_path, rows):
    with pytest.raises(InputError, match=r"a\.tsv.*shifted"):
        load_atlas(with_table(tmp_path, rows))


@pytest.mark.parametrize("zero", ["Background", "Unknown", "Unlabeled", "Medial_Wall", "n/a"])
@pytest.mark.parametrize("keys", [range(1, 7), [1, 2, 5], range(1, 8), range(1, 300)])
def test_a_background_row_shifts_nothing(tmp_path, zero, keys):
    atlas = load_atlas(with_table(tmp_path, {0: zero} | {key: f"area{key}" for key in keys}))
    assert atlas.parcels.names[4] == "area5" and "shifted" not in " ".join(atlas.notes)


def test_a_parcel_at_zero_gets_a_note(tmp_path):
    assert "names 0 'area0'" in load_atlas(with_table(tmp_path, range(7))).notes[0]


def test_sources_of_names_that_disagree(tmp_path):
    path = with_table(tmp_path, range(1, 7))
    (tmp_path / "a.txt").write_text("".join(f"LH_Area{n}\n" for n in range(1, 7)))
    assert not load_atlas(path).notes
    (tmp_path / "a.txt").write_text("".join(f"area{n}\n" for n in (2, 1, 3, 4, 5, 6)))
    assert "a.txt disagree on the names of 2 of 6" in load_atlas(path).notes[0]
    (tmp_path / "given").write_text("B\nA\nC\nD\n")
    atlas = load_atlas(gifti_atlas(tmp_path, "b"), labels=tmp_path / "given")
    assert atlas.parcels.names == (*"BACD",) and "1 is 'B' in the former" in atlas.notes[0]


@pytest.mark.parametrize("count", [2, 4, 12])
@pytest.mark.parametrize("step", [1, 10])
def test_stacks_of_labels_are_refused(tmp_path, count, step):
    volumes = [step * np.where(LABELS, LABELS % (2 + n % 5) + 1, 0) for n in range(count)]
    with pytest.raises(InputError, match=f"{count} volumes of labels"):
        load_atlas(save(np.stack(volumes, -1), tmp_path / "a.nii"))


@pytest.mark.parametrize("peak", [100, 255])
@pytest.mark.parametrize("shape", ["graded", "shares"])
def test_probabilities_in_whole_numbers(tmp_path, peak, shape):
    places = np.moveaxis(np.indices(LABELS.shape), 0, -1)
    if shape == "graded":
        maps = [np.exp(-((places - [6, 6, z]) ** 2).sum(-1) / 12) for z in range(2, 14, 2)]
    else:
        maps = [np.where(n == LABELS, 0.75, 0.05) * (LABELS > 0) for n in range(1, 7)]
    values = np.rint(peak * np.stack(maps, -1)).astype(np.uint8)
    atlas = load_atlas(save(values, tmp_path / "a.nii"))
    assert_array_equal(place(atlas, GRID).weights.toarray().T, values.reshape(-1, 6, order="F"))
    assert "volumes of labels" not in " ".join(atlas.notes)


@pytest.mark.parametrize(("top", "steps"), [(7, 255), (116, 255), (200, 255), (9170, 32767)])
def test_labels_that_were_scaled(tmp_path, top, steps):
    labels = np.where(LABELS == 6, top, LABELS)
    values = np.float32(np.rint(labels * (steps / top)) * (top / steps))
    atlas = load_atlas(save(values, tmp_path / "a.nii"))
    assert_array_equal(painted(place(atlas, GRID)), labels.ravel("F"))
    assert "rounded" in atlas.notes[0]
    with pytest.raises(InputError, match="not whole numbers"):
        load_atlas(save(0.9 * values + 0.1 * np.roll(values, 1, 2), tmp_path / "b.nii"))


@pytest.mark.parametrize(
    "name",
    [
        *("a_MNI152_T1_2mm", "aMNI", "amni", "mni_icbm152_a", "ICBM_a", "a_Talairach", "a+tlrc"),
        *("a_space-MNI_dseg", "tpl-MNI152NLin6Asym/a", "tpl-NKI/a", "MNI152/a", "T1w_to_MNI"),
    ],
)
def test_a_template_by_any_name_on_a_native_run(tmp_path, name):
    path = save(LABELS, tmp_path / f"{name}.nii")
    atlas = load_atlas(path)
    with pytest.raises(InputError, match=r"T1w.*Registration"):
        place(atlas, SHIFTED, "T1w")
    for spec in (str(path), f"{path}:1,2"):
        with pytest.raises(InputError, match=r"T1w.*Registration"):
            read_region(spec, SHIFTED, "T1w", "bold.nii")
    assert "taken as registered" in atlas.notes_on(place(atlas, GRID, "T1w"), None)[0]


@pytest.mark.parametrize(
    ("name", "space", "noted"),
    [
        *((name, "T1w", False) for name in ("omni", "OMNI_a", "insomnia", "lemniscus", "frontal")),
        *((name, "T1w", False) for name in ("a_MNI_to_T1w", "mni2func", "aMNI_space-T1w")),
        ("aMNI_warped", "T1w", True),
        ("sub-01/aMNI", "T1w", True),
        ("aMNI", "MNI152NLin2009cAsym", False),
        ("aMNI", "MNIInfant+1", True),
        ("Talairach", "MNI152NLin6Asym", True),
        ("a_MNI_to_T1w", "MNI152NLin6Asym", True),
    ],
)
def test_names_that_are_accepted(tmp_path, name, space, noted):
    atlas = load_atlas(save(LABELS, tmp_path / f"{name}.nii"))
    assert bool(atlas.notes_on(place(atlas, SHIFTED, space), None)) == noted


def test_meshes_of_one_size(tmp_path):
    for name, own, other in (
        ("fsaverage", "fsaverage", "fsLR"),
        ("164k_fs_LR", "fsLR", "fsaverage"),
    ):
        atlas = load_atlas(gifti_atlas(tmp_path, name, 163_842))
        assert not place(atlas, atlas.geometry, own).notes
        with pytest.raises(InputError, match="163,842 vertices, but in other places"):
            place(atlas, atlas.geometry, other)
    resampled = load_atlas(gifti_atlas(tmp_path, "from_fsaverage", 32_492))
    assert not place(resampled, resampled.geometry, "fsLR").notes


@pytest.mark.parametrize(
    ("mask", "word"),
    [
        (LABELS > 0, ""),
        (LABELS >= 0, ""),
        (LABELS == 0, "inverted"),
        (np.indices(LABELS.shape).sum(0) < 2, "almost empty"),
    ],
)
def test_doubtful_masks(tmp_path, caplog, mask, word):
    path, notes = str(save(mask.astype(np.uint8), tmp_path / "mask.nii")), []
    assert_array_equal(read_mask(path, GRID, "bold.nii", notes), np.flatnonzero(mask.ravel("F")))
    assert len(notes) == bool(word) and word in " ".join(notes)
    read_mask(path, GRID, "bold.nii")
    assert caplog.messages == notes


@pytest.mark.parametrize("rows", ["Total,4,6,8", "TOTAL:,,,", "Mean,2,3,4\nSD,1,1,1", "Sum,4,6,8"])
def test_a_summary_row_is_no_seed(tmp_path, rows):
    (path := tmp_path / "s.csv").write_text(f"name,x,y,z\nSuM,1,2,3\nmax,3,4,5\n{rows}\n")
    [seeds] = parse_seeds([str(path)], 6)
    assert seeds.names == ("SuM", "max") and seeds.spheres == ((1, 2, 3, 6), (3, 4, 5, 6))
    assert "line 4" in seeds.notes[0]


def test_doubtful_spheres_are_named(study):
    values = study.runs[0].values
    scan = study.folder / "sub-01_space-T1w_bold.nii"
    nib.Nifti1Image(values, AFFINE).to_filename(scan)
    rows = "name,x,y,z,radius\ngood,9,9,9,1\nsmall,7.5,7.5,7.5,1\nfar,90,0,0,5\n"
    (seeds := study.folder / "s.csv").write_text(rows)
    gpufc.seed(scan, study.out, seed=seeds, denoise="none", device="cpu", workers=1)
    said = runs_table(study.out).to_csv()
    assert "empty: small. Widen" in said and "empty: far. Give" in said and "native space" in said
    expected = values[3, 3, 3] - values[3, 3, 3].mean(dtype=float)
    assert_allclose(study.results.series("sub-01")[:, 0], expected, atol=2e-3)
