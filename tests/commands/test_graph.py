import time

import bct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufc
from gpufc.store.results import packs
from tests import oracles
from tests.studies import cli, one, read_tsv


def toolbox(matrix, cost, local=True):
    w, n = bct.threshold_proportional(np.maximum(matrix, 0), cost), len(matrix)
    between = bct.betweenness_wei(bct.invert(w)) / ((n - 1) * (n - 2))
    return [bct.strengths_und(w), between, bct.clustering_coef_wu(w), bct.efficiency_wei(w, local)]


@pytest.mark.parametrize(("efficiency", "local"), [("wang", True), ("original", "original")])
def test_a_real_connectome_as_in_bctpy(data, efficiency, local):
    r = np.tanh(oracles.fisherz(np.loadtxt(next(data.glob("abide/*.1D")))[:, :32]))
    r, costs = (r + r.T) / 2, [0.02, 0.1, 0.3, 1]
    ours = np.array([*gpufc.graph_measures(r, costs=costs, efficiency=efficiency).values()])
    assert (ours[0, 0] == 0).any()  # so it is disconnected
    for step, cost in enumerate(costs):
        assert_allclose(ours[:, step], toolbox(r, cost, local), atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_islands_tied_paths_and_missing_nodes(seed):
    w = np.triu(np.random.default_rng(seed).choice([-1, 0, 0.25, 0.5, 1], (14, 14)), 1)
    w[:6, 6:] = 0
    padded = np.pad(w + w.T, (0, 1), constant_values=np.nan)
    ours = np.array([*gpufc.graph_measures(padded, costs=1).values()])[:, 0]
    assert_allclose(ours[:, :-1], toolbox(w + w.T, 1), atol=1e-12)
    assert np.isnan(ours[:, -1]).all()


def test_the_command(study):
    study.run()
    assert cli("graph", study.out, "--cost", 0.4, "--cost", 0.8).returncode == 0
    r = np.tanh(study.results.connectome("sub-01").astype(float))
    expected = np.mean([toolbox(r, cost) for cost in (0.4, 0.8)], axis=0)
    for folder in ("sub-01", "group"):
        nodes, networks = (
            read_tsv(one(study.out / folder, f"*_{name}.tsv")).query("cost == 'mean'")
            for name in ("nodes", "networks")
        )
        assert_allclose(nodes.iloc[:, 3:], expected.T, rtol=1e-6)
        assert_allclose(
            networks.set_index("network").loc["A"][1:].astype(float),
            expected[:, 1::2].mean(axis=1),
            rtol=1e-6,
        )
    assert gpufc.graph(study.out, cost=[0.8, 0.4]).skipped == 1
    assert len(study.results.runs) == 1


def test_the_variants_of_one_run_on_a_slow_disk(study, monkeypatch):
    def slowly(*arguments, write=packs.write_array, **options):
        write(*arguments, **options)
        time.sleep(0.2)

    study.run(aggregate=["mean", "eigen"], denoise=["6p", "24p", "9p"])
    monkeypatch.setattr(packs, "write_array", slowly)
    made = gpufc.graph(study.out, cost=0.5).ok
    assert made == gpufc.graph(study.out, cost=0.5).skipped == 6


def test_structural_matrices(study):
    counts = np.triu(np.random.default_rng(0).integers(1, 900, (6, 6)))
    np.savetxt(path := study.folder / "sub-07_connectome.csv", counts, "%d", ",")
    np.savetxt(wrong := study.folder / "sub-08_connectome.csv", counts[1:, 1:], "%d", ",")
    summary = gpufc.graph(
        study.out, structural=[path, wrong], structural_atlas=study.atlas, cost=0.6
    )
    assert (summary.ok, summary.failed) == (1, 1) and "5 nodes" in summary.problems[0][2]
    places = np.array([3 * np.argwhere(study.labels == n).mean(axis=0) for n in range(1, 7)])
    expected = (
        (counts + counts.T)
        / (np.linalg.norm(places[:, None] - places, axis=2) + np.diag([np.inf] * 6))
        / (48 * 27)
    )
    assert_allclose(gpufc.normalise_structural(counts, places, [48 * 27] * 6), expected)
    assert_allclose(
        study.results.array("sub-07", "by_cost")[:, 0], toolbox(expected, 0.6), rtol=1e-6
    )


def test_a_bad_cell_is_not_taken_for_a_header(tmp_path):
    (tmp_path / "bad.csv").write_text("#DIV/0!,12,15\n12,0,7\n15,7,0\n")
    (tmp_path / "named.csv").write_text("Node,a,b,c\na,0,12,15\nb,12,0,7\nc,15,7,0\n")
    summary = gpufc.graph(tmp_path / "out", structural=tmp_path.glob("*.csv"), cost=1)
    assert "neither all numbers nor all names" in summary.problems[0][2]
    assert gpufc.open_results(tmp_path / "out").array("sub-named", "strength").tolist() == [
        27,
        19,
        22,
    ]
