"""`glm` on families, repeat visits and tasks; and what it says of the model that it fits."""

import logging

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpufc
from benchmarks.inference import fitted
from tests import surfaces
from tests.studies import one, read_tsv, run_regional


class Cohort:
    """Simulated series of 24 people, in 12 families, with two sessions of two tasks each."""

    def __init__(self, folder):
        rng, self.out = np.random.default_rng(0), folder / "out"
        runs = pd.MultiIndex.from_product(
            [[f"{k:02}" for k in range(24)], ["1", "2"], ["film", "rest"]],
            names=["subject", "session", "task"],
        ).to_frame(index=False)
        series = rng.normal(size=(96, 40, 6))
        series[..., :2] += (
            rng.normal(size=(96, 40, 1)) * np.repeat(rng.random(24), 4)[:, None, None]
        )
        for number, x in enumerate(series):
            np.save(folder / f"{number}.npy", x)
        runs.assign(bold=[f"{k}.npy" for k in range(96)], tr=2).to_csv(
            folder / "runs.csv", index=False
        )
        gpufc.run(
            folder / "runs.csv", self.out, denoise="none", tables=False, device="cpu", workers=1
        )
        edges = [np.arctanh(np.corrcoef(x.T)[np.triu_indices(6, 1)]) for x in series]
        self.edges = np.reshape(edges, (24, 2, 2, -1))
        self.people = pd.DataFrame(
            {"participant_id": range(24), "family": np.arange(24) // 2, "site": np.arange(24) % 3}
        ).assign(iq=rng.normal(100, 15, 24).round(), income=rng.normal(size=12).repeat(2))
        self.visits = pd.concat(
            [self.people.assign(session_id=k, age=self.people.iq / 3 + k) for k in (1, 2)]
        )

    def glm(self, **options):
        options = {"participants": self.people, "device": "cpu", "workers": 1} | options
        [self.summary] = gpufc.glm(self.out, **options).itertuples()
        return read_tsv(self.summary.file)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return Cohort(tmp_path_factory.mktemp("designs"))


def test_task_is_a_term_within_people(cohort, caplog):
    found, of_tasks = (
        cohort.glm(participants=None, formula="task", test="task"),
        cohort.edges.mean(1),
    )
    assert_allclose(found.t, stats.ttest_rel(of_tasks[:, 1], of_tasks[:, 0]).statistic, atol=1e-4)
    assert cohort.summary.compares == "task: rest - film, within people"
    assert "sessions 1, 2 are averaged" in caplog.text and "tasks" not in caplog.text
    found = cohort.glm(participants=cohort.visits, formula="task * session", test="task:session")
    change = np.diff(np.diff(cohort.edges, axis=1), axis=2)[:, 0, 0]
    assert_allclose(found.p, stats.ttest_1samp(change, 0).pvalue, atol=1e-4)
    assert (cohort.summary.rows, cohort.summary.people, set(found.n)) == (96, 24, {24})


def test_families_and_what_is_said_of_the_model(cohort, caplog):
    caplog.set_level(logging.INFO, "gpufc")
    model = {"formula": "income + C(site) + age", "test": "income", "participants": cohort.visits}
    plain = cohort.glm(
        **model | {"participants": cohort.people, "formula": "income"}, permutations=20
    )
    found = cohort.glm(**model, family="family", permutations=99, correction="nbs", threshold=2)
    assert list(found) == [*plain, "component"]
    design = read_tsv(one(cohort.out / "group/glm-income", "*_design.tsv"))
    assert list(design)[:4] == ["participant_id", "session", "family", "Intercept"]
    columns = {name.replace("C(site)[T.", "site")[:6]: design[name].to_numpy() for name in design}
    rows = cohort.edges.mean(axis=2).reshape(48, -1)
    again = fitted(rows, columns, "income + age + `site1.` + `site2.`", "income", family="family")
    assert_allclose(found.t, again.test.statistic, atol=1e-4)
    for words in (
        "48 rows of 24 people, with sandwich errors from 12 clusters",
        "5 column(s): Intercept, income, C(site)",
        "The levels of site, with their rows: 0 (16), 1 (16), 2 (16).",
    ):
        assert words in caplog.text
    page = (cohort.out / "report.html").read_text()
    assert "24 people (48 rows)" in page and "Cameron et al. 2008</td>" in page
    with pytest.raises(gpufc.InputError, match="give that column as --family"):
        cohort.glm(formula="income", test="income", blocks="family", permutations=99)


def test_a_mixed_model_adds_its_shares_last(cohort, caplog):
    model = {"formula": "iq + (1|family/participant_id)", "test": "iq"}
    found = cohort.glm(**model, permutations=30)
    shares = found.iloc[:, -3:]
    assert list(shares) == ["share_family", "share_family:participant_id", "share_residual"]
    assert_allclose(shares.sum(axis=1), 1, atol=1e-5)
    assert shares.share_residual.idxmin() == 0 and cohort.summary.errors == "mixed"
    assert "of its fixed terms alone" in caplog.text
    marginal = cohort.glm(
        participants=cohort.visits, formula="iq", test="iq", family="family", permutations=30
    )
    assert_allclose(found.p_fwe, marginal.p_fwe)
    cohort.glm(participants=cohort.visits, formula="iq + (1|site)", test="iq")
    assert "rests on 3 groups" in caplog.text and "Add (1|participant_id)" in caplog.text
    cohort.glm(formula="task + session + (1|participant_id)", test="task")
    assert "have their own slopes" in caplog.text


def test_n_counts_those_who_inform_the_test(cohort, caplog):
    visits = cohort.visits[:30]  # six people come back
    assert set(cohort.glm(participants=visits, formula="age", test="age").n) == {24}
    found = cohort.glm(participants=visits, formula="C(participant_id) + age", test="age")
    change = np.diff(cohort.edges[:6].mean(axis=2), axis=1)[:, 0]
    assert_allclose(found.p, stats.ttest_1samp(change, 0).pvalue, atol=1e-4)
    assert set(found.n) == {6} and "Only 6 of the 24 people inform" in caplog.text
    assert "in those of 6 people (12 rows)" in (cohort.out / "report.html").read_text()


def test_a_test_that_can_find_little_says_so(cohort, caplog):
    dx = (np.arange(24) // 2 % 2 == 0) ^ np.isin(np.arange(24), [0, 2, 4])
    people = cohort.people.assign(dx=dx)
    for options, words in (
        ({"formula": "dx", "blocks": "family", "permutations": 99}, "only 8 different shuffles"),
        ({"formula": "dx", "permutations": 9}, "no p can be under 0.05"),
        ({"formula": "1", "measure": "tangent"}, "can find nothing"),
        ({"formula": "iq", "family": "site"}, "degrees of freedom, since few"),
        ({"formula": "iq", "robust": True, "blocks": "site", "permutations": 20}, "is not used"),
    ):
        caplog.clear()
        cohort.glm(participants=people, test=options["formula"], **options)
        assert words in caplog.text


def test_codes_for_missing_values(cohort, caplog):
    people = cohort.people.assign(iq=np.r_[999, -999, cohort.people.iq[2:]])
    cohort.glm(participants=people, formula="iq", test="iq")
    assert "add --missing 999" in caplog.text and "add --missing -999" in caplog.text
    caplog.clear()
    found = cohort.glm(participants=people, formula="iq", test="iq", missing=[999, "iq=-999"])
    expected = stats.pearsonr(cohort.edges[2:].mean(axis=(1, 2)), people[["iq"]][2:]).statistic
    assert_allclose(found.r, expected, atol=1e-5)
    assert "add --missing" not in caplog.text and "This replaces" in caplog.text


def test_every_command_takes_a_row_for_each_session(cohort, caplog):
    given = {"participants": cohort.visits, "device": "cpu"}
    options = {"target": "age", "model": "cpm", "covariate": "C(site)", "edge_p": 0.5, "workers": 1}
    for session, years in ((None, 1.5), ("2", 2)):
        gpufc.predict(cohort.out, **given, **options, session=session)
        design = read_tsv(one(cohort.out / "group/predict-age", "*_design.tsv"))
        assert_allclose(design.age, cohort.people.iq / 3 + years)
        assert list(design)[-2:] == ["C(site)[T.1]", "C(site)[T.2]"]
    assert caplog.text.count("'age' differs between the rows of 24 people") == 1
    moved = cohort.visits.assign(site=np.r_[2, cohort.visits.site[1:]], fd=cohort.visits.age)
    given |= {"participants": moved, "covariate": "C(site)", "fd_column": "fd", "missing": 999}
    compared = gpufc.compare(cohort.out, **given)
    assert compared.people[0] == 23 and "differ in 'C(site)'" in caplog.text
    swept = gpufc.sweep(cohort.out, cohort.out, grid={"base": ["none"]}, workers=1, **given)
    assert_allclose(
        swept[["qcfc_median", "icc_median"]], compared[["qcfc_median", "icc_median"]], 1e-4
    )


def test_what_one_session_lacks_is_a_gap_in_the_persons_mean(tmp_path, caplog):
    series = np.random.default_rng(0).normal(size=(12, 2, 40, 4))
    series[:3, 1, :, 0] = 0
    runs = {f"{k:02}_ses-{s}": series[k, s] for k, s in np.ndindex(12, 2)}
    out = run_regional(tmp_path, {name: x for name, x in runs.items() if name != "11_ses-1"})
    people = pd.DataFrame({"participant_id": range(12), "x": np.arange(12) % 2, "session": 0})
    visits = pd.concat([people, people.assign(session=1)])
    for table in people, visits:
        options = {"participants": table, "formula": "x", "test": "x", "between": True}
        assert read_tsv(gpufc.glm(out, **options).file[0]).n.tolist() == [9, 9, 9, 12, 12, 12]
        assert read_tsv(out / "group/glm-x/missing.tsv").subject.tolist() == [0, 1, 2]
    assert "not all of the same sessions" in caplog.text
    assert caplog.text.count("another session than some results of 11 people") == 1
    options = {"formula": "x ~ session", "test": "session", "contrast": "ses-1 - ses-0"}
    assert gpufc.glm(out, participants=people, **options).rows[0] == 23
    assert "'x ~' is not used" in caplog.text
    with pytest.raises(gpufc.InputError, match="Leave out --between"):
        gpufc.glm(out, formula="session", test="session", between=True)


def test_tfce_finds_a_nucleus_beside_the_cortex(tmp_path):
    rng, nucleus = np.random.default_rng(0), np.ones((3, 3, 3), bool)
    points, _ = surfaces.sphere(400)
    models = nib.cifti2.BrainModelAxis
    axis = models.from_surface(np.arange(400), 400, "CortexLeft")
    axis += models.from_mask(nucleus, "ThalamusLeft", np.diag([2.0, 2, 2, 1]))
    smoothing = np.exp(-np.square(points[:, None] - points).sum(axis=2) / points.var() / 0.5)
    maps = np.hstack([rng.normal(size=(16, 400)) @ smoothing, 0.9 + rng.normal(size=(16, 27))])
    for k, values in enumerate(maps):
        header = nib.cifti2.ScalarAxis(["map"]), axis
        nib.Cifti2Image(values[None].astype("f4"), header).to_filename(
            tmp_path / f"{k}.dscalar.nii"
        )
    table = pd.DataFrame(
        {"subject": range(16), "map": [tmp_path / f"{k}.dscalar.nii" for k in range(16)]}
    )
    options = {"formula": "1", "test": "1", "permutations": 99, "correction": "tfce", "workers": 1}
    mesh = surfaces.save_sphere(tmp_path / "left.surf.gii", 400, "L")
    summary = gpufc.glm(
        tmp_path / "out", participants=table, maps="map", left_surface=mesh, **options
    )
    *_, p_fwe, _, _, _ = nib.load(summary.file[0]).get_fdata()
    assert (p_fwe[400:] < 0.05).mean() > 0.5 and not (p_fwe[:400] < 0.05).any()
