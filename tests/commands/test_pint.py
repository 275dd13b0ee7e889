import runpy

import nibabel as nib
import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

import gpufc
from gpufc.io.atlases.pint_templates import read_template
from gpufc.io.images.gifti import read_mesh
from tests import oracles
from tests.studies import cli, one, read_tsv, runs_table
from tests.surfaces import (
    needs_workbench,
    real_surfaces,
    save_dtseries,
    save_gifti,
    save_sphere,
    sphere,
    workbench,
)

SIZE, RADIUS = 1500, 32


class Brain:
    """Two balls, each with two ROIs of each of three networks, planted near their templates."""

    def __init__(self, folder):
        self.folder, self.points = (
            folder,
            np.vstack([sphere(SIZE, side, RADIUS)[0] for side in "LR"]),
        )
        axes = np.vstack([np.eye(3), -np.eye(3)])
        own = ((self.points[:SIZE] - self.points[:SIZE].mean(axis=0)) @ axes.T).argmax(axis=0)
        self.start, self.networks = np.concatenate([own, own + SIZE]), np.arange(12) % 3
        self.surfaces = {
            f"{side}_surface": save_sphere(
                folder / f"{side}.surf.gii", SIZE, side[0].upper(), RADIUS
            )
            for side in ("left", "right")
        }
        self.write_template()

    def write_template(self):
        rows = [
            f"{'LR'[v // SIZE]},{n + 2},{i + 1},{v % SIZE}"
            for i, (v, n) in enumerate(zip(self.start, self.networks, strict=True))
        ]
        self.template = self.folder / "template.csv"
        self.template.write_text("\n".join(["hemi,NETWORK,roiidx,tvertex", *rows]))

    def simulate(self, person, session=0, strength=2.0):
        own, rng = np.random.default_rng(person), np.random.default_rng([person, session])
        x, signals = rng.normal(size=(80, 2 * SIZE)), rng.normal(size=(3, 80))
        planted = [
            own.choice(np.flatnonzero(np.linalg.norm(self.points - self.points[v], axis=1) < 7))
            for v in self.start
        ]
        for vertex, network in zip(planted, self.networks, strict=True):
            blob = np.exp(-((self.points - self.points[vertex]) ** 2).sum(axis=1) / 18)
            x += strength * np.outer(signals[network], blob)
        return x.astype(np.float32), np.array(planted)

    def run(self, source, **options):
        options = {
            "template": self.template,
            "denoise": "none",
            "workers": 1,
            **self.surfaces,
            **options,
        }
        return gpufc.pint(source, self.folder / "out", **options)

    def plain(self, x, partial=True):
        """The definition, with all 50 iterations and dense distances."""
        graph = read_mesh(str(self.surfaces["left_surface"]), "CORTEX_LEFT")._graph
        far = np.full((SIZE, SIZE), np.inf)
        distances = np.block([[(near := dijkstra(graph.toarray(), limit=13)), far], [far, near]])
        centres, x = self.start, x.astype(float)
        for _ in range(50):
            rois, padded = (
                (inside := distances[centres] <= r) & (inside.sum(axis=0) == 1) for r in (6, 12)
            )
            means, moved = np.array([x[:, roi].mean(axis=1) for roi in rois]), centres.copy()
            for i, network in enumerate(self.networks):
                others = [
                    means[self.networks == n].mean(axis=0)
                    for n in range(3)
                    if n != network and partial
                ]
                target = means[(self.networks == network) & (np.arange(12) != i)].mean(axis=0)
                if len(candidates := np.flatnonzero(rois[i] & padded[i])):
                    left = oracles.residual(
                        np.column_stack([target, x[:, candidates]]),
                        np.column_stack([np.ones(80), *others]),
                    )
                    moved[i] = candidates[np.corrcoef(left.T)[0, 1:].argmax()]
            settled, centres = (distances[centres, moved] <= 1).all(), moved
            if settled:
                break
        return centres


@pytest.fixture
def brain(tmp_path):
    return Brain(tmp_path)


def test_all_80_vertices_of_ciftify(shared, data, device, tmp_path):
    surfaces, [grayordinates] = real_surfaces(data), data.glob("cabnp/*.dlabel.nii")
    simulate = runpy.run_path(str(shared / "reference/pint/simulate.py"))["simulate"]
    simulate(*surfaces.values(), grayordinates, 1).to_filename(scan := tmp_path / "s.dtseries.nii")
    gpufc.pint(scan, tmp_path / "out", denoise="none", device=device, **surfaces)
    ours, theirs = (
        read_tsv(one(tmp_path, "*_pint.tsv")),
        read_tsv(shared / "reference/pint/ciftify_seed1.tsv"),
    )
    assert ours[["name", "vertex"]].equals(theirs[["name", "vertex"]])
    np.testing.assert_allclose(ours.displacement_mm, theirs.displacement_mm, atol=2e-3)
    assert set(ours.iterations) == {7} and set(ours.outcome) == {"converged"}
    assert read_template(next(data.glob("ciftify/*.csv"))).vertices == read_template(None).vertices


def test_noise_follows_the_definition_through_cycles(brain, device):
    outcomes = set()
    for seed, correlation in enumerate(["partial", "full"] * 3):
        x, _ = brain.simulate(seed, strength=0)
        found = gpufc.personalise_rois(
            x, **brain.surfaces, template=brain.template, correlation=correlation, device=device
        )
        assert found.vertices.tolist() == (brain.plain(x, correlation == "partial") % SIZE).tolist()
        outcomes.add(found.outcome)
    assert "cycled" in outcomes


def test_a_cohort(brain):
    planted = {}
    for person, session in np.ndindex(3, 2):
        x, planted[person] = brain.simulate(person, session)
        save_dtseries(
            brain.folder
            / f"in/sub-{person}/ses-{session}/func/sub-{person}_ses-{session}_bold.dtseries.nii",
            x,
        )
    assert brain.run(brain.folder / "in", search_fwhm_mm=[0, 4]).ok == 12
    out, results = brain.folder / "out", gpufc.open_results(brain.folder / "out")
    assert (results.atlases, results.variants) == (
        ["pintPersonal", "pintTemplate"],
        ["none", "noneSmooth4"],
    )
    for variant in results.variants:
        table = read_tsv(one(out, f"sub-2_ses-1_desc-{variant}_pint.tsv"))
        found = table.vertex + SIZE * (table.hemi == "R")
        assert (found == planted[2]).mean() > 0.7
        labels = nib.load(one(out, f"sub-2_ses-1_desc-{variant}_pint.dlabel.nii")).get_fdata()[0]
        means = np.transpose([x[:, labels == n].mean(axis=1, dtype=float) for n in range(1, 13)])
        series = results.series("sub-2_ses-1", atlas="pintPersonal", variant=variant)
        oracles.assert_within_sd(series, means - means.mean(axis=0))  # and so is not smoothed
    z = oracles.fisherz(np.column_stack([means[:, ::3].mean(axis=1), x[:, labels == 1]]))[0, 1:]
    assert table.heterogeneity[0] == pytest.approx(z.std(ddof=1), rel=1e-4)
    within = read_tsv(one(out, "sub-2_ses-1*Personal_stat-networkmean_desc-noneSmooth4*")).iloc[
        0, 1
    ]
    assert within == pytest.approx(oracles.fisherz(means[:, ::3]).sum() / 12, rel=1e-4)
    runs, people = (
        read_tsv(out / f"group/pint/desc-none_{name}.tsv") for name in ("runs", "distances")
    )
    assert (runs.within_after > runs.within_before + 0.1).all()
    assert (
        (people.within_mm < 1).all()
        and (people.between_mm > 4).all()
        and (people.distinctiveness > 1).all()
    )
    shares = nib.load(one(out, "stat-probability_desc-none_*")).get_fdata()
    assert shares.shape == (3, 2 * SIZE) and (shares[brain.networks, planted[0]] > 0.3).all()
    assert gpufc.compare(out, variant="none").people.tolist() == [3, 3]
    assert gpufc.graph(out, variant="none", cost=0.3).ok == 12


@needs_workbench
def test_a_gifti_pair_and_the_dlabel_in_workbench(brain):
    x, _ = brain.simulate(0)
    for side, half in zip("LR", np.hsplit(x, 2), strict=True):
        scan = save_gifti(brain.folder / f"sub-1_hemi-{side}_bold.func.gii", half, side)
    words = [f"--{name.replace('_', '-')}={path}" for name, path in brain.surfaces.items()]
    assert (
        cli(
            "pint",
            scan,
            brain.folder / "out",
            "--template",
            brain.template,
            "--denoise",
            "none",
            *words,
        ).returncode
        == 0
    )
    assert (
        read_tsv(one(brain.folder, "*_pint.tsv")).vertex.tolist()
        == (brain.plain(x) % SIZE).tolist()
    )
    assert "pintTemplate" in workbench("-file-information", one(brain.folder, "*.dlabel.nii"))


def test_mistakes_get_clear_messages(brain):
    x, _ = brain.simulate(0)
    x[:, np.linalg.norm(brain.points - brain.points[brain.start[4]], axis=1) < 7] = 0
    scan, (left, right) = save_dtseries(brain.folder / "a.dtseries.nii", x), brain.surfaces.values()
    unmarked = save_gifti(
        brain.folder / "u.surf.gii", sphere(SIZE, "R", 40), None, ["pointset", "triangle"]
    )
    for options, message in (
        ({"left_surface": save_sphere(brain.folder / "few.surf.gii", 99, "L")}, "has 99 vertices"),
        ({"left_surface": right, "right_surface": left}, "hemispheres are swapped"),
        ({"left_surface": unmarked}, "hemispheres are swapped"),
        ({"left_surface": None}, "--left-surface"),
        ({"template": None}, "mesh of 32492"),
        ({}, "ROI(s) 5 have no vertices"),
    ):
        assert (
            brain.run(scan, **options).failed
            and message in runs_table(brain.folder / "out").reason[0]
        )
    brain.networks[0] = 7
    brain.write_template()
    with pytest.raises(gpufc.InputError, match=r"network\(s\) 9 have one ROI"):
        brain.run(scan)


def test_the_demos_people_are_told_apart_by_their_places(demo, tmp_path):
    folder = demo / "sourcedata/simulated/surface"
    options = {"template": folder / "template.tsv", "denoise": "baseline", "device": "cpu"}
    assert gpufc.pint(folder / "runs.tsv", tmp_path, **options).ok == 8
    runs, people = (
        read_tsv(tmp_path / f"group/pint/desc-baseline_{name}.tsv")
        for name in ("runs", "distances")
    )
    assert (runs.within_after > runs.within_before).all()
    assert (people.within_mm < people.between_mm).all()
