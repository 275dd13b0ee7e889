"""What XCP-D's and nilearn's users need of whole commands."""

import json
import shutil
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.connectome import ConnectivityMeasure
from scipy import ndimage, stats

import gpufc
from benchmarks.plain import svr_loop
from gpufc.commands.common.inputs import find_runs
from gpufc.commands.common.tangents import TangentSpace
from gpufc.engine import run_source
from gpufc.scan.denoising.strategy import Strategy
from tests import oracles
from tests.studies import BAND, SPACE, Study, one, read_tsv, run_regional, runs_table, save
from tests.surfaces import save_dtseries, save_sphere, sphere


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    if "group" not in request.node.name:
        monkeypatch.setattr("gpufc.report.map_figures.brain_maps", lambda *_, **__: "A figure.")


def local(study, **options):
    return gpufc.local(study.root, study.out, **{"device": "cpu", "workers": 1, **options})


def filled(x, confounds, keep):
    """XCP-D's steps: fill, detrend and filter everything, then fit on the kept frames alone."""
    both = oracles.fill(
        np.hstack([x, (confounds - confounds.mean(0)) / confounds.std(0)])[keep], keep
    )
    both = oracles.residual(both, np.vander(np.linspace(-1, 1, len(keep)), 2))
    both = oracles.bandpass(both, 2.0, 0.01, 0.08, 2, "constant")
    y, design = both[:, : x.shape[1]], np.column_stack([np.ones(len(keep)), both[:, x.shape[1] :]])
    return y - design @ np.linalg.lstsq(design[keep], y[keep])[0]


def test_despiked_means_are_stored_like_any_others(study, device, monkeypatch):
    [run] = study.runs
    run.values[..., [2, 50, 51, 120]] += 900
    run.write()
    strategy = study.strategy(base="linc", drop_frames=4)
    study.run(denoise=strategy, device=device, aggregate=["mean", "eigen"], level="voxel")
    voxels = [gpufc.despike(run.voxels(label)[4:]) for label in range(1, 7)]
    means = np.column_stack([x.mean(axis=1, dtype="f8") for x in voxels])
    expected = oracles.clean(means, 2.0, run.design()[4:], **BAND)
    oracles.assert_within_sd(study.results.series("sub-01", variant="mineVoxel"), expected)
    eigen = oracles.eigenvariate(oracles.clean(voxels[0], 2.0, run.design()[4:], **BAND))
    oracles.assert_within_sd(study.results.series("sub-01", variant="mineEigenVoxel")[:, 0], eigen)
    monkeypatch.setattr(run_source, "read_scan", None)
    study.run(denoise=study.strategy(base="baseline", despike=True, drop_frames=4), device=device)
    expected = oracles.clean(means, 2.0, None, **BAND)
    oracles.assert_within_sd(study.results.series("sub-01", variant="mine"), expected)


@pytest.mark.parametrize("threshold", [False, 0.14])
def test_maps_parcel_means_and_filled_frames_from_one_read(study, threshold, device, monkeypatch):
    [run], reads, read = study.runs, [], run_source.read_scan
    monkeypatch.setattr(run_source, "read_scan", lambda *a: reads.append(a) or read(*a))
    options = {"measure": ["alff", "falff", "reho"], "save_denoised": True, "fill_censored": True}
    strategy = study.strategy(base="9p", fd_threshold=threshold)
    assert not study.run(denoise=strategy, device=device, smoothing=6, **options).failed
    keep = read_tsv(one(study.out, "*_outliers.tsv")).framewise_displacement.to_numpy() == 0
    assert len(reads) == 1 and keep.all() != bool(threshold)
    x, confounds = run.values[study.mask].T.astype("f8"), run.confounds.to_numpy()
    clean = filled(x, confounds, keep)
    saved = nib.load(one(study.out, "*mine_bold.nii.gz")).get_fdata()
    oracles.assert_within_sd(saved[study.mask].T, clean)
    series = read_tsv(one(study.out, "*meanfilled*")).to_numpy()
    oracles.assert_within_sd(series, filled(run.means(), confounds, keep))
    maps = {
        m: nib.load(one(study.out / "sub-01", f"*stat-{m}_desc-mine_boldmap.nii.gz")).get_fdata()
        for m in options["measure"]
    }
    np.testing.assert_allclose(maps["alff"][study.mask], gpufc.alff(clean, tr=2, keep=keep), 1e-4)
    unfiltered = np.zeros_like(x)
    unfiltered[keep] = oracles.clean(x, 2.0, confounds, keep)
    expected = gpufc.falff(unfiltered, tr=2, keep=keep)
    np.testing.assert_allclose(maps["falff"][study.mask], expected, 1e-4)
    places = np.argwhere(study.mask)
    for centre in (0, 17, 150):
        near = clean[keep][:, np.abs(places - places[centre]).max(axis=1) <= 1]
        w = stats.friedmanchisquare(*near).statistic / (near.shape[1] * (len(near) - 1))
        assert maps["reho"][tuple(places[centre])] == pytest.approx(w, abs=1e-4)
    table = read_tsv(one(study.out / "sub-01", "*atlas-Six_stat-reho*bold.tsv"))
    assert table.P2[0] == pytest.approx(np.nanmean(maps["reho"][study.labels == 2]))
    sigma = 6 / 3 / np.sqrt(8 * np.log(2))
    for name, plain in (
        ("stat-alff_desc-mineSmooth_boldmap", maps["alff"]),
        ("Smooth_bold", saved[..., 9]),
    ):
        blurred, share = (
            ndimage.gaussian_filter(v, sigma, mode="constant")
            for v in (np.nan_to_num(plain), 1.0 * study.mask)
        )
        found = nib.load(one(study.out / "sub-01", f"*{name}.nii.gz")).get_fdata()
        found = found if found.ndim == 3 else found[..., 9]
        np.testing.assert_allclose(found[study.mask], (blurred / share)[study.mask], atol=1e-4)
    oracles.assert_within_sd(read_tsv(one(study.out, "*_design.tsv")).to_numpy(), confounds)
    motion = read_tsv(one(study.out, "*_motion.tsv"))
    assert ((motion.framewise_displacement > (threshold or 9)) == ~keep).all()


@pytest.mark.parametrize("keys", [{"order": "sequential"}, {"high_pass": False, "low_pass": False}])
def test_filled_frames_in_other_orders(study, keys):
    [run] = study.runs
    study.run(denoise=study.strategy(base="9p", fd_threshold=0.14, **keys), fill_censored=True)
    keep = study.results.array("sub-01", "keep") > 0
    expected = oracles.fill(oracles.clean(run.means(), 2.0, run.confounds, keep), keep)
    if "order" in keys:
        expected = oracles.bandpass(expected, 2.0, 0.01, 0.08, 2, "constant")
    oracles.assert_within_sd(read_tsv(one(study.out, "*meanfilled*")).to_numpy(), expected)


def test_reho_on_a_surface(tmp_path, device):
    x = np.random.default_rng(0).normal(size=(40, 200)).astype("f4")
    scan = save_dtseries(tmp_path / "sub-1.dtseries.nii", x)
    options = {"denoise": "none", "workers": 1, "device": device}
    assert gpufc.local(scan, tmp_path / "out", **options).failed
    assert "--left-surface" in runs_table(tmp_path / "out").reason[0]
    for side in ("left", "right"):
        options[f"{side}_surface"] = save_sphere(
            tmp_path / f"{side}.surf.gii", 100, side[0].upper()
        )
    assert gpufc.local(scan, tmp_path / "out", **options).ok
    [found] = nib.load(one(tmp_path / "out/sub-1", "*reho*.dscalar.nii")).get_fdata()
    triangles = sphere(100, "R")[1]
    ring = 100 + np.unique(triangles[(triangles == 7).any(axis=1)])
    assert found[107] == pytest.approx(
        stats.friedmanchisquare(*x[:, ring]).statistic / len(ring) / 39
    )


def test_group_means_glm_and_a_later_measure(tmp_path):
    study = Study(tmp_path, [f"sub-{n}" for n in range(4)], frames=80)
    local(study, measure="reho", denoise="6p", atlas=study.atlas)
    assert local(study, measure="reho", denoise="6p").skipped == 4
    local(study, measure="alff", denoise="6p", atlas=study.atlas)
    maps = [nib.load(p).get_fdata() for p in study.out.glob("sub-*/func/*reho*.nii.gz")]
    group = nib.load(one(study.out / "group", "*reho*.nii.gz")).get_fdata()
    np.testing.assert_allclose(group, np.mean(maps, axis=0), 1e-6)
    tests = gpufc.glm(study.out, measure="reho", formula="1", test="intercept", device="cpu")
    assert tests.tested.tolist() == [280, 6]
    t = nib.load(tests.file[0]).get_fdata()[..., 0]
    np.testing.assert_allclose(t, stats.ttest_1samp(maps, 0).statistic, 1e-4)
    assert "Zang et al. 2007" in (study.out / "report.html").read_text()


def test_whole_runs_as_xcp_d(shared, data, tmp_path):
    reference = np.load(shared / "reference/xcpd/xcpd.npz")
    table = data / "openneuro-ds005239/sub-01_ses-2_task-rest_desc-confounds_timeseries.tsv"
    (confounds := tmp_path / "c.tsv").write_text("".join(table.read_text().splitlines(True)[:261]))
    shutil.copy(table.with_suffix(".json"), tmp_path / "c.json")
    stem, columns = data / "rapidtide/sub-RAPIDTIDETEST", reference["columns_24p"].tolist()
    strategies = [
        Strategy("a", columns, drop_frames=0),
        Strategy("b", columns, drop_frames=0, fd_threshold=0.2),
    ]
    given = {"atlas": f"{stem}_synthseg.nii.gz", "confounds": confounds, "device": "cpu"}
    gpufc.run(f"{stem}.nii.gz", tmp_path / "out", denoise=strategies, min_coverage=0, **given)
    labels = np.unique(nib.load(given["atlas"]).get_fdata())[1:]
    chosen, upper = np.searchsorted(labels, reference["labels"]), np.triu_indices(28, 1)
    for variant, name in ("a", "r_24p"), ("b", "r_24p_fd02"):
        z = gpufc.open_results(tmp_path / "out").connectome("sub-RAPIDTIDETEST", variant=variant)
        np.testing.assert_allclose(
            z[np.ix_(chosen, chosen)][upper], np.arctanh(reference[name][upper]), atol=1e-3
        )


@pytest.mark.parametrize("preset", ["simple", "scrubbing", "compcor"])
def test_presets_as_nilearn(preset, data, tmp_path):
    from nilearn.interfaces.fmriprep import load_confounds_strategy
    from nilearn.signal import clean

    table = data / "openneuro-ds005239/sub-01_ses-2_task-rest_desc-confounds_timeseries.tsv"
    study = Study(tmp_path, ["sub-01_ses-2_task-rest"], frames=len(read_tsv(table)))
    [run] = study.runs
    for ending in (".tsv", ".json"):
        shutil.copy(table.with_suffix(ending), run.table.with_suffix(ending))
    study.run(denoise=preset)
    with warnings.catch_warnings(action="ignore"):
        confounds, kept = load_confounds_strategy(str(run.bold), preset)
        assert sorted(confounds) == sorted(study.results.metadata("sub-01")["Regressors"])
        # nilearn fills a difference's first row from its second, where gpufc puts 0.
        steps = [name for name in confounds if "derivative" in name]
        confounds.loc[0, steps] = confounds[steps].iloc[1] - read_tsv(table)[steps].iloc[1]
        expected = clean(
            run.means(), confounds=confounds, sample_mask=kept, detrend=False, standardize=None
        )
    oracles.assert_within_sd(study.results.series("sub-01"), expected - expected.mean(axis=0), 1e-3)


def test_a_strategy_of_ones_own_may_still_be_named_simple(study):
    assert study.run(denoise=[Strategy("simple", ["csf"]), "abcd"]).ok == 2
    assert study.results.metadata("sub-01", variant="simple")["Regressors"] == ["csf"]


def test_aroma_from_a_second_folder(tmp_path):
    study, folder = Study(tmp_path, ["sub-1_task-a", "sub-2_task-a"]), tmp_path / "aroma"
    names = ["aroma_motion_01", "aroma_orth_motion_01", "aroma_orth_motion_04"]
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=names)
    (folder / "sub-1/func").mkdir(parents=True)
    noise.to_csv(
        folder / "sub-1/func/sub-1_task-a_desc-aroma_timeseries.tsv", sep="\t", index=False
    )
    assert (
        study.run(denoise="aroma").failed == 2
        and "--extra-confounds" in runs_table(study.out).reason[0]
    )
    summary = study.run(denoise="aroma", extra_confounds=folder)
    assert (summary.ok, summary.failed) == (1, 1) and "no table" in summary.problems[0][2]
    design = np.hstack([noise[names[1:]], study.runs[0].confounds[["white_matter", "csf"]]])
    oracles.assert_within_sd(
        study.results.series("sub-1"), study.runs[0].expected(confounds=design)
    )


def test_sessions_and_filter_files(tmp_path):
    names = ["sub-1_ses-a_task-r_run-01", "sub-1_ses-b_task-r", "sub-2_ses-a_task-n_run-02"]
    study, path = Study(tmp_path, names, frames=60), tmp_path / "filter.json"

    def found(**query):
        path.write_text(json.dumps({"bold": query, "t1w": {"run": 9}}))
        return [
            names.index(r.name.removesuffix(f"_{SPACE}"))
            for r in find_runs(study.root, bids_filter_file=path)
        ]

    assert found(session=["a"], datatype="func") == found(run="*") == [0, 2]
    assert found(run=[1, None]) == found(task="r") == [0, 1]
    for query, message in ({"sesion": "a"}, "Did you mean 'session'"), ({"run": 3}, "keeps no run"):
        with pytest.raises(gpufc.InputError, match=message):
            found(**query)
    assert study.run(denoise="6p", session="ses-b").ok == 1
    study.run(denoise="6p")
    assert gpufc.graph(study.out, session="a", cost=0.5, workers=1).ok == 2


def test_least_coverage(study):
    study.mask[:4, :2, :4] = False  # a third of the first parcel is left
    study.runs[0].write()
    for least, undefined in (None, 1), (0.3, 0), (0.9, 6):
        study.run(min_coverage=least, measure="reho")
        assert np.isnan(study.results.series("sub-01", atlas="Six")[0]).sum() == undefined
        assert read_tsv(one(study.out / "sub-01", "*reho*.tsv")).isna().sum().sum() == undefined


def test_atlases_from_a_dataset(study, tmp_path):
    for template, labels in (
        ("MNI152NLin6Asym", study.labels),
        ("MNI152NLin2009cAsym", study.labels[::-1]),
    ):
        stem = tmp_path / f"pack/tpl-{template}/tpl-{template}_atlas-4S156Parcels_res-01_dseg"
        save(labels.astype("i2"), f"{stem}.nii.gz")
        rows = [f"{n}\tP{n}\t{'n/a' if n > 4 else 'Vis'}\n" for n in range(1, 7)]
        stem.with_suffix(".tsv").write_text("index\tlabel\tnetwork_label\n" + "".join(rows))
    study.run(atlas="4s156", atlas_dataset=tmp_path / "pack")
    oracles.assert_within_sd(
        study.results.series("sub-01", atlas="4S156Parcels"), study.runs[0].expected()
    )
    with pytest.raises(gpufc.InputError, match="Did you mean '4S156Parcels'"):
        study.run(atlas="4S256Parcels", atlas_dataset=tmp_path / "pack")
    keys, axis = (
        np.arange(40)[None] % 2 + 1.0,
        nib.load(
            scan := save_dtseries(
                tmp_path / "sub-1.dtseries.nii", np.random.default_rng(0).normal(size=(30, 40))
            )
        ).header.get_axis(1),
    )
    table = nib.cifti2.LabelAxis(["a"], [{n: (f"P{n}", (1, 1, 1, 1)) for n in (1, 2)}])
    (tmp_path / "pack/tpl-fsLR").mkdir()
    nib.Cifti2Image(keys, (table, axis)).to_filename(
        tmp_path / "pack/tpl-fsLR/tpl-fsLR_atlas-4S156Parcels_den-91k_dseg.dlabel.nii"
    )
    assert study.run(
        input=scan,
        out=tmp_path / "o",
        atlas="4S156Parcels",
        atlas_dataset=tmp_path / "pack",
        denoise="none",
    ).ok


def test_tangent_space_is_learnt_in_the_training_fold(tmp_path, monkeypatch):
    rng, age = np.random.default_rng(0), np.linspace(-1, 1, 30)
    people = [rng.normal(size=(60, 6)) @ (np.eye(6) + a * np.eye(6, k=1)) for a in age]
    out = run_regional(tmp_path, {f"{n:02d}": x for n, x in enumerate(people)})
    table = pd.DataFrame({"participant_id": [f"{n:02d}" for n in range(30)], "age": age})
    given, trains, edges = {"participants": table, "device": "cpu"}, [], TangentSpace.edges
    monkeypatch.setattr(TangentSpace, "edges", lambda s, t=None: trains.append(t) or edges(s, t))

    def embedded(train):
        measure = ConnectivityMeasure(kind="tangent").fit(
            [people[n] for n in np.flatnonzero(train)]
        )
        return np.array([x[np.triu_indices(6, 1)] for x in measure.transform(people)])

    [row] = gpufc.glm(out, measure="tangent", formula="age", test="age", **given).itertuples()
    expected = stats.pearsonr(embedded(np.ones(30)), age[:, None]).statistic
    np.testing.assert_allclose(read_tsv(row.file).r, expected, atol=1e-4)
    given |= {"kind": "tangent", "target": "age", "workers": 1}
    assert gpufc.predict(out, kernel="linear", features=9, permutations=9, **given).p[0] == 0.1
    predicted = read_tsv(out / "group/predict-age/predictions.tsv").predicted
    for train in trains[1:6]:
        theirs = svr_loop(embedded(train), age, train * 1, "linear", 9)
        np.testing.assert_allclose(predicted[~train], theirs[~train], atol=5e-3)
    trains.clear()
    assert gpufc.predict(out, model="krr", repeats=1, **given).r[0] > 0.8
    assert [train.sum() for train in trains] == [24] * 5
