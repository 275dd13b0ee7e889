import subprocess
from concurrent.futures import ThreadPoolExecutor
from shutil import which

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel import cifti2

from gpufc.errors import InputError
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.images import open_image, read_values
from gpufc.io.images.masks import read_mask
from gpufc.scan.data.geometry import Grayordinates, Grid, Structure
from tests.io.test_images import AFFINE, DTSERIES, save

LABELS = np.zeros((8, 6, 4), np.int16)
LABELS[:4, :3], LABELS[4:, :3], LABELS[:, 4:] = 2, 5, 9
GRID = Grid(LABELS.shape, AFFINE)
SCHAEFER = "schaefer/Schaefer2018_100Parcels_7Networks_order"
TIAN = "tian/Schaefer2018_400Parcels_7Networks_order_Tian_Subcortex_S1"


def place(atlas, geometry=GRID, space=None, mask=None):
    return atlas.on(geometry, space=space, mask=mask, scan="bold.nii")


def painted(placed):
    return np.array(placed.parcels.labels) @ placed.weights


@given(
    order=st.permutations(range(3)),
    signs=st.tuples(*[st.sampled_from([1, -1])] * 3),
    zoom=st.sampled_from([0.5, 1, 1.5, 2]),
    shift=st.tuples(*[st.sampled_from([0, 0.5, -0.5, 0.25])] * 3),
    angle=st.sampled_from([0, 0.3, np.pi / 4]),
)
def test_orientation_never_matters(tmp_path_factory, order, signs, zoom, shift, angle):
    folder = tmp_path_factory.mktemp("atlas")
    turn = nib.eulerangles.euler2mat(angle)
    affine = nib.affines.from_matvec(turn * [0.7, 2, 2.4], [-90.3, 126.1, -72.7])
    labels = np.random.default_rng(0).integers(0, 20, (8, 7, 6), np.int16)
    image = nib.Nifti1Image(labels, affine)
    image.to_filename(folder / "a.nii")
    image.as_reoriented(np.c_[order, signs]).to_filename(folder / "b.nii")
    shape = tuple(int(n / zoom) for n in labels.shape)
    target = Grid(shape, affine @ nib.affines.from_matvec(np.eye(3) * zoom, shift))
    a, b = (place(load_atlas(folder / name), target) for name in ("a.nii", "b.nii"))
    np.testing.assert_array_equal(painted(a), painted(b))
    np.testing.assert_allclose(a.sizes, b.sizes, rtol=1e-5)
    np.testing.assert_allclose(a.centroids_mm, b.centroids_mm, atol=1e-4)


def test_sizes_count_what_the_grid_lacks(tmp_path):
    atlas = load_atlas(save(tmp_path / "a.nii.gz", LABELS[..., None]))
    placed = place(atlas, Grid((6, 6, 4), AFFINE))
    assert atlas.parcels.names == ("2", "5", "9") and placed.weights.has_sorted_indices
    np.testing.assert_array_equal(placed.weights.sum(axis=1), [48, 24, 48])
    np.testing.assert_array_equal(placed.sizes, [48, 48, 64])
    np.testing.assert_allclose(placed.centroids_mm[0], [-4, -6, -5])


def test_a_parcel_lost_in_resampling_keeps_its_column(tmp_path):
    labels = LABELS.copy()
    labels[1, 1, 1] = 3
    coarse = Grid((4, 3, 2), AFFINE @ np.diag([2, 2, 2, 1]))
    placed = place(load_atlas(save(tmp_path / "a.nii", labels)), coarse)
    assert placed.parcels.labels == (2, 3, 5, 9) and placed.weights.sum(axis=1)[1] == 0


@pytest.mark.parametrize(
    ("values", "dtype", "factor"),
    [
        (LABELS - 1e-4, None, 1),
        (np.where(LABELS, LABELS, np.nan), None, 1),
        (LABELS.astype(np.uint8) * 25, None, 25),
        (LABELS.astype(np.uint32) * 400_000_000, None, 400_000_000),
        (LABELS * 1019.0, "i2", 1019),
    ],
)
def test_labels_however_they_are_stored(tmp_path, values, dtype, factor):
    placed = place(load_atlas(save(tmp_path / "a.nii", values, dtype=dtype)))
    np.testing.assert_array_equal(painted(placed), LABELS.ravel("F").astype(int) * factor)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (LABELS * 0.3, "not whole numbers"),
        (np.where(LABELS, LABELS, np.inf), "not whole numbers"),
        (LABELS - 1, "negative"),
        (LABELS * 0, "no labels"),
        (np.stack([LABELS] * 2, -1), "2 volumes"),
        (np.arange(64000, dtype=np.int32).reshape(40, 40, 40), "the limit is"),
    ],
)
def test_images_that_are_no_atlases(tmp_path, values, message):
    with pytest.raises(InputError, match=message):
        load_atlas(save(tmp_path / "a.nii", values))


def test_names_of_atlases(tmp_path):
    for file, name in [
        ("tpl-MNI_atlas-AAL_dseg.nii", "AAL"),
        ("seg-4S_dseg.nii.gz", "4S"),
        ("CC200.nii", "CC200"),
    ]:
        assert load_atlas(save(tmp_path / file, LABELS)).name == name
    assert load_atlas(f"mine={tmp_path}/CC200.nii").name == "mine"
    assert load_atlas(save(tmp_path / "k=3 é..nii", LABELS)).name.isalnum()


def test_caching_follows_the_files(tmp_path):
    path = save(tmp_path / "a.nii", LABELS)
    with ThreadPoolExecutor(4) as pool:
        placed = list(
            pool.map(lambda _: place(load_atlas(path), Grid(GRID.shape, AFFINE.copy())), range(8))
        )
    assert all(parcellation is placed[0] for parcellation in placed)
    digests = [load_atlas(path).digest]
    assert load_atlas(save(tmp_path / "b.nii.gz", LABELS, dtype="f4")).digest == digests[0]
    (tmp_path / "a.txt").write_text("A\nB\nC\n")
    digests.append(load_atlas(path).digest)
    digests.append(load_atlas(save(path, LABELS[::-1], dtype="i4")).digest)
    assert len(set(digests)) == 3


def test_refusals(tmp_path):
    atlas = load_atlas(save(tmp_path / "space-MNI152NLin6Asym_dseg.nii", LABELS))
    assert place(atlas, space="MNI152NLin6Asym") is place(atlas)
    for options in [
        {"space": "MNI152NLin2009cAsym"},
        {"space": "T1w"},
        {"geometry": Grid(GRID.shape, AFFINE + 14 * np.eye(4, k=3))},
        {"mask": np.flatnonzero(LABELS.ravel("F") == 0)},
    ]:
        with pytest.raises(InputError, match=r"bold\.nii.*Registration comes first.*antsApply"):
            place(atlas, **options)
    with pytest.raises(InputError, match="dlabel"):
        place(atlas, Grayordinates((Structure("CORTEX_LEFT", np.arange(4), 4),), None))
    place(atlas, Grid((8, 6, 1), AFFINE))  # a slab
    place(load_atlas(save(tmp_path / "space-T1w_dseg.nii", LABELS)), space="T1w")


@pytest.mark.parametrize(
    "files",
    [
        {"aMNI.tsv": "index\tname\n9\tC c\n0\tBackground\n2\tA\n5\tB\n"},
        {"aMNI.csv": "\ufeffROI Label;ROI Name;R\r\n2;A;1\r\n5;B;1\r\n9;C c;1\r\n"},
        {"aMNI.csv": "2,A\n5,B\n9,C c\n"},
        {"aMNI.csv": "label,name\n2,A\n5,B\n9,C c\n"},
        {"aMNI.tsv": "name\nA\nB\nC c\n"},
        {"aMNI.txt": "A\nB\n\nC c\n"},
        {"aMNI_labels.txt": "Background\nA\nB\nC c"},
        {"aMNI_label.txt": "A\n2 1 2 3 255\nB\n5 1 2 3 255\nC c\n9 1 2 3 255\n"},
        {"aMNI_LUT.txt": "# No.\n0 Unknown 0 0 0 0\n2  A  1 2 3 0\n5 B 1 2 3 0\n9 C c 1 2 3 0"},
        {"aMNI_LabelKey.txt": "INDEX\tKEYVALUE\tLABEL\n1\t2\tA\n2\t5\tB\n3\t9\tC c\n"},
        {"aNodeNames.txt": "C c\nA\nB\n", "aNodeIndex.1D": "9\n2\n5\n"},
    ],
)
def test_names_from_a_file_beside(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-8")
    parcels = load_atlas(save(tmp_path / "aMNI.nii.gz", LABELS)).parcels
    assert (parcels.labels, parcels.names) == ((2, 5, 9), ("A", "B", "C c"))


def test_an_inherited_table(tmp_path):
    (tmp_path / "anat").mkdir()
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "dseg.tsv").write_text("index\tname\n2\tgeneral\n")
    (tmp_path / "atlas-Y_dseg.tsv").write_text("index\tname\n2\tother\n")
    rows = "index\tname\tnetwork\n2\tA\tVis\n5\tA\tn/a\n7\t17Networks_LH_ContA_PFCl_1\tn/a\n"
    (tmp_path / "atlas-X_dseg.tsv").write_text(rows)
    atlas = load_atlas(save(tmp_path / "anat/atlas-X_res-2_dseg.nii", LABELS))
    assert atlas.parcels.names == ("A_2", "A_5", "17Networks_LH_ContA_PFCl_1", "9")
    assert atlas.parcels.networks == ("Vis", "", "ContA", "")
    assert "labels 9 of" in atlas.notes[0]


def test_a_general_lookup_table_adds_no_columns(tmp_path):
    (tmp_path / "lut").write_text("".join(f"{n} region{n} 1 2 3 0\n" for n in range(99)))
    atlas = load_atlas(save(tmp_path / "a.nii", LABELS), labels=tmp_path / "lut")
    assert atlas.parcels.names == ("region2", "region5", "region9") and atlas.notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A\nB\n", "2 names.*3 labels"),
        ("A\nB\nC\nD\n", "4 names.*3 labels"),
        ("Background\nA\nB\n", "2 names"),
        ("", "empty"),
        ("1 A\n4 B\n8 C\n", "from 1 to 8"),
        ("20 A\n", "none of the labels"),
        ("2 A\n2 B\n", "twice"),
        ("index\tname\n2.5\tA\n", "whole numbers"),
        ("x\ty\n2\tA\n5\tB\n", "columns"),
    ],
)
def test_names_that_do_not_fit(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=rf"a\.txt.*{message}"):
        load_atlas(save(tmp_path / "a.nii", LABELS))


def test_a_dlabel_is_matched_by_structure_and_vertex(tmp_path):
    surface = cifti2.BrainModelAxis.from_surface
    models = surface([4, 0, 2], 6, "CortexRight") + surface([1, 2, 3], 6, "CortexLeft")
    table = {
        key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", "A", "B", "empty", "second"])
    }
    maps = np.array([[1, 2, 2, 0, 1, 1], [4] * 6], np.float32)
    path = tmp_path / "a.dlabel.nii"
    cifti2.Cifti2Image(maps, (cifti2.LabelAxis(["1", "2"], [table] * 2), models)).to_filename(path)
    atlas = load_atlas(path)
    assert atlas.parcels.names == ("A", "B", "empty") and "2 maps" in atlas.notes[0]
    left, right = np.array([0, 1, 2]), np.array([0, 2, 4, 5])
    run = Grayordinates(
        (Structure("CORTEX_LEFT", left, 6), Structure("CORTEX_RIGHT", right, 6)), None
    )
    placed = place(atlas, run)
    assert painted(placed).tolist() == [0, 0, 1, 2, 2, 1, 0] and placed.sizes.tolist() == [3, 2, 0]
    assert np.isnan(placed.centroids_mm).all()
    with pytest.raises(InputError, match=r"mesh of 6 .* one of 7.*-cifti-resample"):
        place(atlas, Grayordinates((Structure("CORTEX_LEFT", left, 7),), None))
    with pytest.raises(InputError, match="volume atlas"):
        place(atlas)


def test_a_real_volume_as_in_nilearn(data):
    from nilearn.image import resample_to_img

    path, target = data / f"{SCHAEFER}_FSLMNI152_2mm.nii.gz", data / "xcpengine/aal116MNI.nii.gz"
    expected = resample_to_img(path, target, "nearest").get_fdata().ravel("F")
    placed = place(load_atlas(path), open_image(str(target)).geometry)
    np.testing.assert_array_equal(painted(placed), expected)


def test_a_template_atlas_on_a_real_native_run(data):
    bold = open_image(str(data / "rapidtide/sub-RAPIDTIDETEST.nii.gz"))
    mask = read_mask(str(data / "rapidtide/sub-RAPIDTIDETEST_brainmask.nii.gz"), bold.geometry, "")
    place(
        load_atlas(data / "rapidtide/sub-RAPIDTIDETEST_synthseg.nii.gz"), bold.geometry, mask=mask
    )
    with pytest.raises(InputError, match="oblique"):
        place(load_atlas(data / f"{TIAN}_MNI152NLin6Asym_2mm.nii.gz"), bold.geometry, mask=mask)
    unstated = load_atlas(data / "abide/CC200.nii.gz")
    assert "Only 61%" in unstated.notes_on(place(unstated, bold.geometry, mask=mask), mask)[0]


def test_real_names(data):
    aal = load_atlas(data / "xcpengine/aal116MNI.nii.gz").parcels
    assert (len(aal.labels), aal.labels[0], aal.labels[-1]) == (116, 2001, 9170)
    assert aal.names[0] == "Precentral_L"
    cabnp = load_atlas(next(data.glob("cabnp/*.dlabel.nii"))).parcels
    assert (len(cabnp.labels), len(set(cabnp.networks))) == (718, 12)
    assert all(map(str.startswith, cabnp.names, cabnp.networks))
    table = next(data.glob("schaefer/*-100ParcelsAllNetworks_dseg.tsv"))
    volume = load_atlas(data / f"{SCHAEFER}_FSLMNI152_2mm.nii.gz", labels=table).parcels
    surface = load_atlas(data / f"{SCHAEFER}.dlabel.nii").parcels
    assert volume.names[0] == "LH_Vis_1" and volume.networks == surface.networks
    thousand = load_atlas(next(data.glob("schaefer/*1000Parcels*.dlabel.nii"))).parcels
    assert (len(thousand.labels), len(set(thousand.networks))) == (1000, 17)
    with pytest.raises(InputError, match="16 names"):
        load_atlas(data / f"{TIAN}.dlabel.nii", labels=data / "tian/Tian_Subcortex_S1_3T_label.txt")


@pytest.mark.skipif(not which("wb_command"), reason="needs Connectome Workbench")
@pytest.mark.parametrize("run", [DTSERIES, "nitest-cifti2/*.dtseries.nii"])
@pytest.mark.parametrize(
    "atlas",
    [f"{SCHAEFER}.dlabel.nii", f"{TIAN}.dlabel.nii", "cabnp/*.nii", "nitest-cifti2/*.dlabel.nii"],
)
def test_real_dlabels_as_in_workbench(data, tmp_path, run, atlas):
    run, atlas, out = next(data.glob(run)), next(data.glob(atlas)), tmp_path / "a.dlabel.nii"
    command = ["wb_command", "-cifti-create-dense-from-template", run, out, "-cifti", atlas]
    subprocess.run(command, check=True, capture_output=True)
    placed = place(load_atlas(atlas), open_image(str(run)).geometry)
    theirs = open_image(str(out))
    ours = dict(zip(placed.parcels.labels, placed.parcels.names, strict=True)) | {0: "???"}
    expected = [theirs.label_tables[0][int(label)] for label in read_values(theirs)[0]]
    assert [ours[int(label)] for label in painted(placed)] == expected
