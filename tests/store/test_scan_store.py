import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace

import numpy as np
import pytest
import zarr

from gpufc.engine.reading import open_scan
from gpufc.errors import InputError
from gpufc.io.runs import Run
from gpufc.store.scans import (
    create_scan_store,
    is_scan_store,
    stored_record,
    stored_runs,
    sweep_scans,
    write_scan,
)
from gpufc.store.zarr import shards
from tests.io.test_images import DTSERIES, VALUES, save, save_dtseries, values_of

ENTITIES = (("sub", "01"), ("task", "rest"), ("run", "02"))
NAME = "sub-01_task-rest_run-02"


def stored_signature(store, name):
    return (record := stored_record(store, name)) and record.signature


@pytest.fixture
def store(tmp_path):
    create_scan_store(tmp_path / "scans.zarr")
    return tmp_path / "scans.zarr"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "CHUNK_BYTES", 2500)
    mask = save(tmp_path / "mask.nii", (VALUES[..., 0] > 990).astype(np.uint8))
    rows = "".join(f"{i / 7}\t{i or 'n/a'}\n" for i in range(23))
    (tmp_path / "c.tsv").write_text("csf\tframewise_displacement\n" + rows)
    bold = save(tmp_path / "a.nii.gz", unit="unknown")
    return Run(ENTITIES, str(bold), "volume", confounds=str(tmp_path / "c.tsv"), mask=str(mask))


def ingest(store, run, signature="first"):
    scan = open_scan(run)
    write_scan(store, run, scan, signature)
    return scan


def check_round_trip(store, run):
    scan, [found] = ingest(store, run), stored_runs(store)
    assert found == Run(ENTITIES, str(store), run.form, stored=True)
    assert stored_signature(store, NAME) == "first"
    back = open_scan(found)
    readers = dict.fromkeys(["read", "read_series", "read_into", "is_raw", "inflate"])
    np.testing.assert_equal(asdict(replace(back, **readers)), asdict(replace(scan, **readers)))
    elements = np.arange(scan.geometry.size) if scan.mask is None else scan.mask
    for some in (elements, elements[1::3]):
        np.testing.assert_array_equal(values_of(back, some), values_of(scan, some))
    group = zarr.open_group(store, mode="r")[f"{run.form}/{NAME}"]
    stored = np.concatenate([block.copy() for block in scan.read(elements)])
    np.testing.assert_array_equal(group["bold"][:], stored, strict=True)
    if scan.mask is not None:
        np.testing.assert_array_equal(group["mask"][:], scan.mask)
    if scan.confounds:
        np.testing.assert_array_equal(group["confounds"][:], list(scan.confounds.columns.values()))
    return group


@pytest.mark.parametrize(
    "options", [{}, {"dtype": "i2", "order": ">"}, {"dtype": "f8"}, {"dtype": "u1"}]
)
def test_a_volume_comes_back_equal(store, run, options):
    save(run.bold, unit="unknown", **options)
    check_round_trip(store, run)
    assert sum(path.is_file() for path in (store / "volume" / NAME).rglob("*")) == 7


def test_an_empty_background_is_compressed(store, run):
    values = VALUES.copy()
    values[:, :, 1:], values[0, 0, 0] = 0, np.nan
    save(run.bold, values, tr=0)
    group = check_round_trip(store, replace(run, mask=None, confounds=None))
    assert "Blosc" in str(group["bold"].compressors)


def test_a_dtseries_replaces_a_volume_of_its_name(store, run, tmp_path):
    ingest(store, run, "old")
    path = save_dtseries(tmp_path / "a.dtseries.nii", VALUES.reshape(23, -1))
    check_round_trip(store, replace(run, bold=str(path), form="surface", mask=None))


def test_real_runs(store, data, tmp_path):
    """The BOLD is paired with the first 260 rows of another study's confounds."""
    table = next(data.glob("openneuro-ds005239/*confounds_timeseries.tsv"))
    (tmp_path / table.name).write_text("".join(table.read_text().splitlines(True)[:261]))
    shutil.copy(table.with_suffix(".json"), tmp_path)
    stem = f"{data}/rapidtide/sub-RAPIDTIDETEST"
    files = {"mask": f"{stem}_brainmask.nii.gz", "confounds": str(tmp_path / table.name)}
    check_round_trip(store, Run(ENTITIES, f"{stem}.nii.gz", "volume", **files))
    check_round_trip(store, Run(ENTITIES, str(data / DTSERIES), "surface"))


def test_a_given_tr_wins(store, run):
    ingest(store, run)
    scan = open_scan(replace(stored_runs(store)[0], tr=3.0))
    assert scan.tr == 3 and "store says 2 s" in scan.notes[-1]


def test_a_failed_write_leaves_what_was_there(store, run, tmp_path):
    broken = tmp_path / "broken.nii.gz"
    broken.write_bytes((tmp_path / "a.nii.gz").read_bytes()[:-8] + bytes(8))
    for before in (None, "first"):
        with pytest.raises(InputError, match="damaged"):
            ingest(store, replace(run, bold=str(broken)), "second")
        assert stored_signature(store, NAME) == before
        assert len(stored_runs(store)) == bool(before)
        assert not list(store.rglob(".*"))
        ingest(store, run)


def test_a_run_being_written_is_not_seen(store, run, tmp_path):
    scan = open_scan(run)

    def read(elements):
        yield from scan.read(elements)
        shutil.copytree(store, tmp_path / "killed")

    write_scan(store, run, replace(scan, read=read), "first")
    killed = tmp_path / "killed"
    assert list(killed.rglob(".*")) and not stored_runs(killed)
    assert stored_signature(killed, NAME) is None
    sweep_scans(killed, [run])
    assert not list(killed.rglob(".*"))


@pytest.mark.parametrize(
    "key", ["bold/0.0", "mask/0", "confounds/0.0", "bold/zarr.json", "zarr.json"]
)
@pytest.mark.parametrize("fault", ["remove", "cut", 30, -9])
def test_damage_is_an_error(store, run, key, fault):
    mask, path = ingest(store, run).mask, store / "volume" / NAME / key
    content = bytearray(path.read_bytes())
    if isinstance(fault, int):
        content[fault] ^= 0x80
    path.write_bytes(content[:-5] if fault == "cut" else content)
    if fault == "remove":
        path.unlink()
    if isinstance(fault, str):
        assert stored_signature(store, NAME) is None
    with pytest.raises(InputError, match=r"damaged.*gpufc ingest"):
        values_of(open_scan(stored_runs(store)[0]), mask)


def test_a_chunk_that_zarr_has_dropped_is_an_error(store, run):
    scan = ingest(store, run)
    bold = zarr.open_array(store / "volume" / NAME / "bold")
    bold[: bold.chunks[0]] = np.nan
    with pytest.raises(InputError, match="damaged"):
        values_of(open_scan(stored_runs(store)[0]), scan.mask)


def test_several_jobs_at_once(tmp_path, run):
    def job(number):
        create_scan_store(tmp_path / "new")
        ingest(tmp_path / "new", replace(run, entities=(("sub", str(number)),)))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(job, range(8)))
    assert [one.name for one in stored_runs(tmp_path / "new")] == [f"sub-{n}" for n in range(8)]


def test_other_folders_and_newer_stores_are_refused(store, tmp_path, run):
    assert is_scan_store(store) and not is_scan_store(tmp_path) and not is_scan_store(run.bold)
    with pytest.raises(InputError, match="other things"):
        create_scan_store(tmp_path)
    with pytest.raises(InputError, match="is a file"):
        create_scan_store(run.bold)
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["version"] = 2
    (store / "zarr.json").write_text(json.dumps(metadata))
    for action in (create_scan_store, stored_runs):
        with pytest.raises(InputError, match="Upgrade"):
            action(store)
