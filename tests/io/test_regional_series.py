"""Headers, columns and axes of regional series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpufc
from gpufc.errors import InputError
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.images import open_image
from gpufc.io.images.series_axes import sign_of_transposition
from gpufc.io.tables.structural import read_structural
from tests.studies import save

NOISE = np.random.default_rng(0).normal(size=(60, 6))
RAW = 10 * NOISE + [900, 1200, 700, 1100, 1000, 800]
NAMES = ["Vis", "Mot", "Aud", "Att", "Lim", "Def"]


def written(folder, values, header=None):
    path = folder / "series.tsv"
    pd.DataFrame(values, columns=header).to_csv(path, sep="\t", index=False, header=bool(header))
    return str(path)


def six_parcels(folder, labels=range(1, 7)):
    (folder / "six.txt").write_text("\n".join(NAMES))
    return load_atlas(save(np.array(labels, np.int16).reshape(1, 2, 3), folder / "six.nii"))


def matched(atlas, path):
    placed = atlas.on(open_image(path).geometry, space=None, mask=None, scan=path)
    return placed.weights.toarray().argmax(axis=0).tolist(), " ".join(atlas.notes_on(placed, None))


@pytest.mark.parametrize("values", [NOISE, RAW, RAW.round()], ids=["scores", "raw", "whole"])
@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize(
    "labels",
    [
        range(6),
        range(1, 7),
        [4, 1, 6, 2, 5, 3],
        [4001, 4002, 4101, 4102, 5001, 5002],
        [17, 53, 10, 49, 18, 54],
    ],
)
def test_a_row_of_labels_is_no_frame(tmp_path, values, kind, labels):
    image = open_image(written(tmp_path, values, [*map(kind, labels)]))
    assert image.geometry.names == tuple(map(str, labels))
    assert_allclose(image.held, values)


@pytest.mark.parametrize(
    "values",
    [
        RAW.round(),
        np.sort(RAW).round(),
        np.vstack([1.3 * RAW[0], RAW]).round(),
        *(np.vstack([x[0].round(), x]) for x in (RAW, np.sort(RAW), 30 * NOISE, 1000 + 30 * NOISE)),
        np.vstack([np.zeros(6), NOISE]),
    ],
)
def test_a_frame_of_whole_numbers_stays(tmp_path, values):
    np.savetxt(path := tmp_path / "a.txt", values, "%.10g")
    assert_allclose(open_image(str(path)).held, values)


def test_a_row_that_may_be_either_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"series\.tsv.*header of labels or a frame"):
        open_image(written(tmp_path, 30 * NOISE, [17, 53, 10, 49, 18, 54]))


@pytest.mark.parametrize(
    ("header", "parcels", "note"),
    [
        (NAMES[::-1], [5, 4, 3, 2, 1, 0], ""),
        (["mot", "VIS", *NAMES[2:]], [1, 0, 2, 3, 4, 5], ""),
        ([1.0, 2.0, 4.0, 5.0, 6.0], [0, 1, 3, 4, 5], ""),
        ([1, 2, 3, 4, 5], [0, 1, 2, 3, 4], "only count the columns"),
        (["Mean_1", "Mean_2", "Mean_4", "Mean_5", "Mean_6"], [0, 1, 3, 4, 5], "by their numbers"),
        ([0, 1, 2, 3, 4, 5], [0, 1, 2, 3, 4, 5], "count from 0"),
        ([5, 0, 1, 2, 3, 4], [5, 0, 1, 2, 3, 4], "count from 0"),
        ([*"abcdef"], [0, 1, 2, 3, 4, 5], "by position"),
        ([*NAMES[:5], "DMN"], [0, 1, 2, 3, 4, 5], "(DMN)"),
    ],
)
def test_columns_find_their_parcels(tmp_path, header, parcels, note):
    found, said = matched(six_parcels(tmp_path), written(tmp_path, RAW[:, : len(header)], header))
    assert found == parcels and note in said and bool(said) == bool(note)


@pytest.mark.parametrize(
    "header",
    [None, ["V1", "V2", "V3", "V4", "V5"], [*NAMES[1:], "Sub"], [*range(2, 8)], [*range(5)]],
)
def test_columns_that_cannot_be_matched(tmp_path, header):
    path = written(tmp_path, RAW[:, : len(header) if header else 5], header)
    with pytest.raises(InputError, match=r"series\.tsv.*six\.nii"):
        matched(six_parcels(tmp_path), path)


def test_a_blank_column_keeps_its_place(tmp_path):
    path = written(tmp_path, RAW * [1, 1, np.nan, 1, 1, 1])
    assert matched(six_parcels(tmp_path, range(10, 70, 10)), path)[0] == [0, 1, 3, 4, 5]


@pytest.mark.parametrize("header", [None, [1, 2, 3, 4, 5]])
def test_a_store_knows_whether_there_was_a_header(tmp_path, header):
    gpufc.ingest(written(tmp_path, RAW[:, :5], header), tmp_path / "store")
    options = {"atlas": six_parcels(tmp_path).path, "denoise": "none", "device": "cpu"}
    summary = gpufc.run(tmp_path / "store", tmp_path / "out", workers=1, **options)
    assert (summary.ok, summary.failed) == ((1, 0) if header else (0, 1))


@pytest.mark.parametrize("values", [RAW, NOISE - NOISE.mean(axis=0), NOISE.cumsum(axis=0)])
def test_regions_in_rows(tmp_path, values):
    np.save(array := tmp_path / "a.npy", values.T)
    for path in (str(array), written(tmp_path, values.T)):
        assert "transposed" in open_image(path).notes[0]
        with pytest.raises(InputError, match="transpose it"):
            matched(six_parcels(tmp_path), path)


@pytest.mark.parametrize("header", [True, False])
def test_a_first_column_of_names(tmp_path, header):
    pd.DataFrame(RAW.T, NAMES).to_csv(path := tmp_path / "a.csv", header=header)
    with pytest.raises(InputError, match=r"a\.csv.*column of names.*transpose"):
        open_image(str(path))


def test_the_axes_of_real_series(data):
    for file in data.glob("[as]*/*.npz"):
        for stored in np.load(file).values():
            frames = (stored.T if "stages" in file.name else stored).astype(float)
            assert sign_of_transposition(frames) is None
            assert sign_of_transposition(frames.T)


def test_a_structural_matrix_is_matched_by_its_names(tmp_path):
    atlas, counts = six_parcels(tmp_path), np.abs(NOISE.T @ NOISE)
    table = pd.DataFrame(counts, NAMES, NAMES)
    table.to_csv(tmp_path / "a.csv")
    table.iloc[::-1, ::-1].to_csv(tmp_path / "b.csv")
    assert_array_equal(*(read_structural(str(tmp_path / n), atlas)[0] for n in ("a.csv", "b.csv")))
    table.iloc[:, ::-1].rename(columns=str.upper).to_csv(tmp_path / "c.csv")
    assert_allclose(read_structural(str(tmp_path / "c.csv"), None)[0], counts)
    table.assign(Total=1).to_csv(tmp_path / "d.csv")
    with pytest.raises(InputError, match=r"d\.csv differ in their names \(total\)"):
        read_structural(str(tmp_path / "d.csv"), None)
