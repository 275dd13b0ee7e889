import pytest

from gpufc.commands.common.inputs import find_runs
from gpufc.errors import InputError


def runs_of(folder, content, encoding="utf-8", **options):
    (folder / "runs.csv").write_text(content, encoding)
    return find_runs(folder / "runs.csv", **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_spreadsheet_form(tmp_path, encoding):
    content = (
        "Subject list\n\nSubject; BOLD ;TR;Run;Confounds;mask;age\n"
        "sub-02;données\\b.dtseries.nii;0,72;2.0;;NA;30\n;;;;;;\n"
        "01;a b.nii.gz;;;../c.tsv;/data/m.nii;31\n"
    )
    a, b = runs_of(tmp_path, content, encoding)
    assert (a.name, a.form, a.tr, a.mask) == ("sub-01", "volume", None, "/data/m.nii")
    assert (a.bold, a.confounds) == (f"{tmp_path}/a b.nii.gz", f"{tmp_path.parent}/c.tsv")
    assert (b.name, b.form, b.tr, b.mask) == ("sub-02_run-2", "surface", 0.72, None)
    assert b.bold == f"{tmp_path}/données/b.dtseries.nii"


def test_entities_and_sidecars_of_the_scan_are_kept(tmp_path):
    stem = "sub-01_task-rest_acq-mb_run-01_space-T1w_desc-preproc_bold"
    (tmp_path / f"{stem}.json").touch()
    [run] = runs_of(tmp_path, f"bold,subject,session,run\n{stem}.nii.gz,1,pre,1\n")
    assert run.name == "sub-01_ses-pre_task-rest_acq-mb_run-01_space-T1w"
    assert run.sidecars == (f"{tmp_path}/{stem}.json",)


def test_filters_and_safe_labels(tmp_path):
    content = "bold,subject,task,tr\na.nii,../P_1,rest,2\nb.nii,../P_1,movie,2\nc.nii,2,rest,2\n"
    [run] = runs_of(tmp_path, content, participants=["P_1"], tasks=["rest"], tr=3.0)
    assert (run.name, run.tr) == ("sub-P1_task-rest", 3.0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bold,subject\n", "no rows"),
        ("bold,age\na.nii,3\n", "no column 'subject'"),
        ("bold,participant_id\na.nii,1\n", "Did you mean 'subject'"),
        ("bold,subject,confound\na.nii,1,c\n", "Did you mean 'confounds'"),
        ("bold,subject,TR (s)\na.nii,1,2\n", "Did you mean 'tr'"),
        ("bold,subject\na.nii,\n", "line 2, has no subject"),
        ("bold,subject\na.nii,1\n\nb.nii,sub-1\n", "lines 2 and 4, are both"),
        ("bold,subject,run\na.nii,1_11,1\nb.nii,11_1,2\n", "cannot be told from"),
        ("bold,subject\na.nii,..\n", "no letter or digit"),
        ("bold,subject\na.nii,1.23E+11\n", "rounded"),
        ("bold,subject,tr\na.nii,1,2 s\n", "line 2, column 'tr'"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=f"runs.csv.*{message}"):
        runs_of(tmp_path, content)
