import os

import pytest

from gpufc.commands.common.inputs import find_runs
from gpufc.errors import InputError
from gpufc.io.layouts import choose_spaces
from gpufc.io.names import is_native, safe_label, same_template, template_of

BOLD, MASK = "_desc-preproc_bold.nii.gz", "_desc-brain_mask.nii.gz"
TABLE = "_desc-confounds_timeseries.tsv"
FSL, ICBM = "MNI152NLin6Asym", "MNI152NLin2009cAsym"


def touch(root, *paths):
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).touch()
    return root


def tree(root, *names):
    return touch(root, *(f"{name.split('_')[0]}/func/{name}" for name in names))


def in_spaces(root, subject, *spaces):
    words = (f"_space-{space}" if space else "" for space in spaces)
    return tree(root, *(f"sub-{subject}_task-rest{word}{BOLD}" for word in words))


def names(runs):
    return [run.name for run in runs]


def chosen(root, template, form="volume", **options):
    return choose_spaces(find_runs(root, **options), form=form, template=template, what="atlas.nii")


@pytest.mark.parametrize(
    ("listing", "count"),
    [
        ("openneuro-ds000228/fmriprep_listing.txt", 775),
        ("openneuro-ds005239/listing.txt", 227),
        ("openneuro-ds005625/listing.txt", 2),
        ("fmriprep-ci/ds210_outputs.txt", 1),
        ("nibabies-ci/bcp_full_outputs.txt", 2),
    ],
)
def test_real_listings(data, tmp_path, listing, count):
    lines = (data / listing).read_text().split()
    runs = find_runs(touch(tmp_path, *(line for line in lines if "." in os.path.basename(line))))
    assert len(runs) == len(set(names(runs))) == count
    for run in runs:
        stem = run.bold.partition("_space-")[0].removesuffix(BOLD).removesuffix("_hemi-L")
        mask = run.bold.replace(BOLD, MASK)
        # ds005239 lacks a few files, which must not be taken from another run.
        assert run.confounds == (stem + TABLE if os.path.exists(stem + TABLE) else None)
        assert run.mask == (mask if run.form == "volume" and os.path.exists(mask) else None)
        sidecar = (
            run.bold.removesuffix(".gz").removesuffix(".nii").removesuffix(".func.gii") + ".json"
        )
        assert run.sidecars[:1] == (sidecar,) * os.path.exists(sidecar)


def test_roots(tmp_path):
    root = in_spaces(tmp_path / "é x/derivatives/fmriprep", "01", FSL)
    tree(tmp_path / "é x", "sub-01_task-rest_bold.nii.gz")
    touch(root, "task-rest_bold.json")
    [run] = find_runs(root)
    assert run.sidecars == (f"{root}/task-rest_bold.json",)
    for path in (root.parent, root.parent.parent, root / "sub-01", root / "sub-01/func", run.bold):
        assert find_runs(path) == [run]
    in_spaces(root.with_name("fmriprep-23.2"), "01", FSL)
    with pytest.raises(InputError, match="several sets"):
        find_runs(root.parent)
    with pytest.raises(InputError, match="look raw"):
        find_runs(tmp_path / "é x/sub-01")


def test_only_runs_are_found(tmp_path):
    others = ["part-phase" + BOLD, "part-mag" + BOLD[:-3], "desc-denoised_bold.dtseries.nii"]
    tree(tmp_path, *(f"sub-1_{name}" for name in others), f"sub-1_part-mag{BOLD}", f"sub-1{TABLE}")
    touch(tmp_path, f"sub-1/func/._sub-1{BOLD}", ".DS_Store", "sub-1.html", "sub-2")
    (tmp_path / f"sub-1/func/sub-1_run-2{BOLD}").symlink_to("../../.git/annex/absent")
    magnitude, link = find_runs(tmp_path)
    assert (magnitude.name, link.name) == ("sub-1_part-mag", "sub-1_run-2")
    assert magnitude.bold.endswith(BOLD) and link.bold.endswith(BOLD)
    assert (magnitude.confounds, link.confounds) == (f"{tmp_path}/sub-1/func/sub-1{TABLE}", None)


def test_padded_run_numbers(tmp_path):
    files = [f"sub-1_run-1_space-{FSL}{BOLD}", f"sub-1_run-01{TABLE}", "sub-1_run-01_bold.json"]
    tree(tmp_path, *files, "sub-1_run-01_space-fsLR_bold.dtseries.nii")
    [run] = chosen(tmp_path, FSL)
    assert run.confounds and run.sidecars
    tree(tmp_path, f"sub-1_run-01_space-{FSL}{BOLD}")
    padded, bare = chosen(tmp_path, FSL)
    assert padded.confounds and not bare.confounds and not bare.sidecars


def test_sidecars_go_from_specific_to_general(tmp_path):
    stem = "sub-1/func/sub-1_task-a_space-fsLR_bold"
    wanted = [f"{stem}.dtseries.json", f"{stem}.json", "sub-1/sub-1_bold.json", "task-a_bold.json"]
    touch(tmp_path, f"{stem}.dtseries.nii", *wanted, "task-b_bold.json", "old_bold.json")
    assert find_runs(tmp_path)[0].sidecars == tuple(f"{tmp_path}/{name}" for name in wanted)


def test_echoes(tmp_path):
    tree(tmp_path, *(f"sub-1_echo-{n}{BOLD}" for n in "123"))
    [run] = find_runs(tmp_path)
    assert "combination is missing" in run.fault
    assert names(find_runs(tree(tmp_path, f"sub-1_space-T1w{BOLD}"))) == ["sub-1_space-T1w"]


def test_filters(tmp_path, monkeypatch):
    for subject in ("01", "02", "002"):
        in_spaces(tmp_path, subject, None)
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(path) or scandir(path))
    assert names(find_runs(tmp_path, participants=["sub-01", "01", "1"])) == ["sub-01_task-rest"]
    assert listed == [str(tmp_path / name) for name in ("", "sub-01", "sub-01/func")]
    for options, message in (
        ({"participants": ["2"]}, "may be 002, 02"),
        ({"participants": ["7"]}, "002, 01, 02"),
        ({"tasks": ["rset"]}, "Did you mean 'rest'"),
        ({"space": "T1w"}, "Choose from: native"),
        ({"mask": "mask.nii"}, "--mask belongs to one scan"),
    ):
        with pytest.raises(InputError, match=message):
            find_runs(tmp_path, **options)


def test_one_scan(tmp_path):
    touch(tmp_path, "my scan.nii", "my scan.json", "c.tsv", f"sub-1{BOLD}", f"sub-1{MASK}")
    [run] = find_runs(tmp_path / "my scan.nii", tr=2.0)
    assert (run.name, run.tr, run.sidecars) == ("sub-myscan", 2.0, (f"{tmp_path}/my scan.json",))
    [run] = find_runs(tmp_path / f"sub-1{BOLD}", confounds=tmp_path / "c.tsv")
    assert (run.confounds, run.mask) == (f"{tmp_path}/c.tsv", f"{tmp_path}/sub-1{MASK}")
    with pytest.raises(InputError, match="does not exist"):
        find_runs(tmp_path / "absent.nii")


def test_store(tmp_path):
    from gpufc.store.scans import create_scan_store

    create_scan_store(tmp_path)
    with pytest.raises(InputError, match="holds no runs"):
        find_runs(tmp_path)
    for name in ("sub-01_space-T1w", f"sub-01_space-{FSL}", "sub-02_space-T1w"):
        (tmp_path / "volume" / name).mkdir()
    [run] = find_runs(tmp_path, participants=["1"], space="T1w", tr=2.0)
    assert (run.name, run.stored, run.tr) == ("sub-01_space-T1w", True, 2.0)


def test_the_space_that_fits(tmp_path):
    in_spaces(tmp_path, "1", None, "T1w", ICBM, f"{FSL}_res-02", FSL)
    assert chosen(tmp_path, ICBM)[0].entity("space") == ICBM
    assert chosen(tmp_path, None, space="native")[0].entity("space") is None
    assert chosen(tmp_path, FSL, space=f"{FSL}:res-2")[0].entity("res") == "02"
    assert chosen(tmp_path, FSL, space=f"{FSL}:res-native")[0].entity("res") is None
    with pytest.raises(InputError, match=f"--space: {ICBM}, {FSL}:res-02, {FSL}:res-native"):
        chosen(tmp_path, None)


def test_runs_that_do_not_fit(tmp_path):
    in_spaces(tmp_path, "1", None, "T1w")
    with pytest.raises(InputError, match=f"Registration.*--output-spaces {FSL}.*GenericLabel"):
        chosen(tmp_path, FSL)
    with pytest.raises(InputError, match="--cifti-output"):
        chosen(tmp_path, None, "surface")
    in_spaces(tmp_path, "2", "T1w", FSL)
    assert [run.entity("space") for run in chosen(tmp_path, FSL)] == ["T1w", FSL]
    assert chosen(tmp_path, None, participants=["2"])[0].entity("space") == FSL


def test_a_scan_that_states_no_space_may_fit(tmp_path):
    assert chosen(touch(tmp_path, "scan.nii") / "scan.nii", FSL)


def test_cohorts(tmp_path):
    in_spaces(tmp_path, "1", "MNIInfant+1", "MNIInfant_cohort-2")
    assert chosen(tmp_path, "MNIInfant+2")[0].entity("cohort") == "2"
    assert chosen(tmp_path, None, space="MNIInfant:cohort-1")[0].entity("space") == "MNIInfant+1"


@pytest.mark.parametrize(
    ("name", "template"),
    [
        (f"Tian_S1_3T_{ICBM}_2mm.nii.gz", ICBM),
        ("Schaefer_FSLMNI152_2mm.nii.gz", FSL),
        ("tpl-MNIInfant_cohort-2_dseg.nii.gz", "MNIInfant+2"),
        ("a_space-fsLR.dlabel.nii", "fsLR"),
        (f"{FSL}/aal116MNI.nii.gz", None),
        ("a_space-MNI_dseg.nii", None),
    ],
)
def test_template_of(name, template):
    assert template_of(name) == template


def test_spaces_and_labels():
    assert is_native("T1w") and is_native(None) and not is_native(FSL)
    assert same_template("FSLMNI152", FSL) and same_template("MNI", FSL)
    assert not same_template(FSL, ICBM) and not same_template("MNI", "T1w")
    labels = {safe_label(text) for text in ("", "..", "张", "李", "a" * 300, "a" * 301)}
    assert len(labels) == 6
    assert all(label.isascii() and label.isalnum() and len(label) <= 64 for label in labels)
