"""Linear models and their permutations, on arrays."""

import bct
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gpufc
from benchmarks.inference import permuted
from gpufc.backend import get_backend
from gpufc.cohort.inference import familywise, terms
from gpufc.cohort.inference.linear import Design, linear_test
from gpufc.cohort.inference.notation import Formula
from gpufc.cohort.permutations import permutation, sign_flips
from gpufc.cohort.rows import ArraySource, CohortMatrix
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import Grid
from gpufc.scan.data.neighbours import neighbourhoods


def term_of(formula, *arguments, **options):
    return terms.tested_term(Formula(formula), *arguments, **options)


def with_gaps(rng, people, values, share=0.15):
    x = rng.normal(3, 1, (people, values))
    x[:, 1:][rng.random((people, values - 1)) < share] = np.nan
    return x


def rows_of(x):
    return CohortMatrix.with_gaps(get_backend("cpu"), ArraySource(x))


@given(st.integers(0, 999), st.sampled_from([[3], [1, 2], [0]]))
def test_each_value_is_tested_on_those_who_have_it(seed, tested):
    rng = np.random.default_rng(seed)
    x, site = with_gaps(rng, 30, 6), np.arange(30) % 3
    design = np.column_stack([np.ones(30), site == 1, site == 2, rng.normal(size=30)])
    x[site == 2, 1], x[:, 4], x[3:, 5] = np.nan, np.nan, np.nan
    found = gpufc.linear_test(x, design, tested)
    assert_array_equal(found.n, np.isfinite(x).sum(axis=0))
    assert np.isnan(found.p[4:]).all()
    for k in range(4):
        has = np.isfinite(x[:, k])
        used = design[has].any(axis=0)  # one site lacks the second value
        fit = sm.OLS(x[has, k], design[has][:, used]).fit()
        test = fit.f_test(np.eye(4)[[c for c in tested if used[c]]][:, used])
        assert_allclose([found.p[k], found.df_error[k]], [test.pvalue, fit.df_resid], rtol=1e-7)
        if used.all():
            assert_allclose(found.beta[:, k], fit.params[tested])


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    dx = np.array(["control", "non-verbal", "patient"], object)[np.arange(36) % 3]
    return {"dx": dx, "age": rng.uniform(20, 60, 36), "code": 1.0 + np.arange(36) % 2}


@pytest.mark.parametrize("formula", ["dx + age", "0 + dx + age", "C(dx, contr.sum) + age"])
@pytest.mark.parametrize(
    ("contrast", "weights"),
    [
        ("Patient - non-verbal", [-1, 1]),
        ("non-verbal-control", [1, 0]),
        ("patient, non-verbal - control", [0.5, 0.5]),
    ],
)
def test_contrasts_between_named_levels(people, formula, contrast, weights):
    y = np.random.default_rng(1).normal(size=36)
    found = linear_test(rows_of(y[:, None]), term_of(formula, people, 36, "dx", contrast).design)
    test = smf.ols("y ~ dx + age", pd.DataFrame(people).assign(y=y)).fit().t_test([0, *weights, 0])
    assert_allclose(
        [found.statistic, found.beta[0], found.standard_error],
        [test.tvalue[0], test.effect, test.sd[0]],
    )


@pytest.mark.parametrize(
    ("formula", "test", "meaning", "remedy"),
    [
        ("C(code) + age", "code", "C(code): 2 - 1", ""),
        ("dx", "dx", "dx: non-verbal, patient against control", ""),
        ("C(code) * age", "code", "C(code): 2 - 1, at age = 0", "center(age)"),
        ("C(code) * center(age)", "code", "C(code): 2 - 1, at center(age) = 0", ""),
        ("dx * age", "age", "the slope of age, at dx = control", "C(dx, contr.sum)"),
        ("C(code) * age", "age:code", "(C(code): 2 - 1) x (the slope of age)", ""),
        ("age + I(age**2)", "age", "the slope of age, at age = 0", "center(age)"),
        ("0 + dx", "dx", "dx[control], dx[non-verbal], dx[patient]", "every level"),
        ("age - 1", "age", "the slope of age", "no intercept"),
        (
            "age + dx:code",
            "dx:code",
            "dx[control]:code, dx[non-verbal]:code, dx[patient]:code",
            "dx * code",
        ),
        ("age", "intercept", "the mean, at age = 0", "center(age)"),
    ],
)
def test_a_term_says_what_it_compares(people, formula, test, meaning, remedy):
    term = term_of(formula, people, 36, test)
    assert term.meaning == meaning and remedy in term.caveat and bool(remedy) == bool(term.caveat)


def test_wrong_contrasts(people):
    for test, contrast, message in (
        ("dx", "sick - control", "are control, non"),
        ("age", "a - b", "is not one"),
    ):
        with pytest.raises(gpufc.InputError, match=message):
            term_of("dx + age", people, 36, test, contrast)


def test_peoples_means_keep_every_term_that_they_can():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(13), 3)
    group = np.array(["a", "b"], object)[person % 2]
    columns = {"time": np.arange(39.0) % 3, "group": group, "fd": rng.random(39)}
    means = rng.normal(size=(13, 1))
    term = term_of("time * group", columns, 39, "group", averaged=person)
    assert term.meaning == "group: b - a, between people" and "time, time:group" in term.caveat
    expected = stats.ttest_ind(means[::2], means[1::2]).pvalue
    assert_allclose(linear_test(rows_of(means), term.design).p, expected)
    term = term_of("group * center(fd)", columns, 39, "group", averaged=person)
    assert len(term.matrix) == 4 and not term.caveat


@pytest.mark.parametrize(
    "name", ["age.at.scan", "21003-2.0", "class", "center", "C", "a:b ~ (c|d)^2", "Treatment", "é"]
)
def test_any_name_is_a_term(people, name):
    columns = {name: people["age"], "dx": people["dx"]}
    plain = term_of("dx * center(age) + I(age**2)", people, 36, "dx:age")
    for written in (f"`{name}`", name) if name.replace(".", "").isidentifier() else [f"`{name}`"]:
        formula = f"y ~ dx * center({written}) + I({written}^2)"
        assert Formula(formula).columns == ["dx", name]
        found = term_of(formula, columns, 36, f"dx:{written}")
        assert_array_equal([*found.matrix.values()], [*plain.matrix.values()])
        assert term_of(written, columns, 36, name).meaning == f"the slope of {name}"


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("C(dx, contr.treatment('patient')) + np.log(age)", 4),
        ("C(dx, Treatment(reference='patient')) + I(age - age.mean())", 4),
        ("C(dx, Sum) + bs(age, df=4) + I(code > 1e0)", 8),
        ("(dx + age)^2 + Q('code')", 7),
    ],
)
def test_functions_and_their_arguments_are_no_columns(people, formula, columns):
    assert set(Formula(formula).columns) <= people.keys()
    assert len(term_of(formula, people, 36, "dx").matrix) == columns


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *((square, r"write I\(age\*\*2\)") for square in ("age^2", "dx + (age)**2", "age * age")),
        ("center(age)**3", r"I\(center\(age\)\*\*3\)"),
        *((f"age + ({term})", "no random intercept") for term in ("age|dx", "1 + age|dx", "1||dx")),
        ("age + (1|)", "has no groups"),
        ("age + 1|dx", "its own brackets"),
    ],
)
def test_what_would_be_dropped_from_a_formula_is_refused(formula, message):
    with pytest.raises(gpufc.InputError, match=message):
        Formula(formula)


def test_names_that_differ_only_in_case_are_two_columns(people):
    term = term_of("age + Age", {"age": people["age"], "Age": people["code"]}, 36, "Age")
    assert_array_equal(term.design.tested[:, 0], people["code"])


def test_random_terms_and_a_column_in_no_term(people):
    formula = Formula("(1|site/C(family)) + 0 + age + (1 | `a b`:c)")
    assert formula.groupings == [("site",), ("site", "family"), ("a b", "c")]
    assert formula.fixed_columns == ["age"] and Formula("(1|a)").fixed == "1"
    assert "'code' is in no term" in term_of("age - code", people, 36, "age").caveat


def plain_null(x, design, blocks, flips, count):
    """Freedman and Lane's procedure, for one value and one shuffle at a time."""
    p, both = np.empty((count, x.shape[1])), np.hstack([design.nuisance, design.tested])
    tested = np.eye(both.shape[1])[design.nuisance.shape[1] :]
    for index, k in np.ndindex(p.shape):
        has, y = np.isfinite(x[:, k]), np.zeros(len(x))
        fitted = design.nuisance[has] @ np.linalg.lstsq(design.nuisance[has], x[has, k])[0]
        if flips:
            y[has] = (x[has, k] - fitted) * sign_flips(blocks, 0, index)[has]
        else:
            move = permutation(np.arange(len(x)), 0, index, blocks)
            places = move[has]
            while not has[places].all():
                places = np.where(has[places], places, move[places])
            y[places] = x[has, k] - fitted
        p[index, k] = sm.OLS(y[has] + fitted, both[has]).fit().f_test(tested).pvalue
    return p


@pytest.mark.parametrize("tested", [[2], [2, 3], [0]])
def test_permutations_equal_the_plain_procedure(device, tested):
    rng, site = np.random.default_rng(0), np.arange(28) % 2
    both = np.column_stack([np.ones(28), site, rng.normal(size=(28, 3))])
    design = Design(np.delete(both, tested, axis=1), both[:, tested])
    x = with_gaps(rng, 28, 7) - 3 + 0.4 * both[:, 2:3] + 2 * both[:, 4:]
    flips = tested == [0]
    blocks = np.arange(28) // 2 if flips else site
    found = permuted(x, design, 39, blocks=blocks, device=device)
    null, observed = plain_null(x, design, blocks, flips, 39), linear_test(rows_of(x), design).p
    assert_allclose(found["p_perm"], (1 + (null <= observed).sum(axis=0)) / 40)
    assert_allclose(found["p_fwe"], (1 + (null.min(axis=1)[:, None] <= observed).sum(axis=0)) / 40)


def test_shuffles_that_change_nothing_count_as_extreme():
    x = np.array([[5.0], [5.1], [5.3]]) + np.zeros(3)
    found = permuted(x, Design(np.empty((3, 0)), np.ones((3, 1))), 2000)
    assert_allclose(found["p_fwe"], 2 / 8, atol=0.03)


def test_nbs_against_bctpy(device):
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(14, 1)
    x, group = rng.normal(size=(30, 91)), np.arange(30) < 12
    x[group] += 1.2 * (second < 4) - 1.2 * (first > 8)
    design = Design(np.ones((30, 1)), 1.0 * group[:, None])
    nbs = familywise.NetworkBased(np.array([first, second]), 2.2)
    found, t = (
        permuted(x, design, 500, nbs, device=device),
        linear_test(rows_of(x), design).statistic,
    )
    numbers, sizes = nbs.components(t)
    matrices = np.zeros((14, 14, 30))
    matrices[first, second] = matrices[second, first] = x.T
    nulls = []
    for tail, sign in (("right", 1), ("left", -1)):
        _, theirs, null = bct.nbs_bct(
            matrices[..., group], matrices[..., ~group], 2.2, 200, tail, seed=0
        )
        theirs, ours = theirs[first, second], numbers * (sign * t > 0)
        assert_array_equal(np.equal.outer(ours, ours), np.equal.outer(theirs, theirs))
        nulls.append(null)
    assert_array_equal(sizes[numbers > 0], np.bincount(numbers)[numbers[numbers > 0]])
    expected = (np.maximum(*nulls)[:, None] >= sizes).mean(axis=0)  # from the same seed
    assert_allclose(found["p_fwe"], expected, atol=0.08)
    assert (found["p_fwe"][numbers == 0] == 1).all() and found["p_fwe"].min() < 0.05


@pytest.mark.parametrize("is_voxel", [True, False])
def test_tfce_against_mne(is_voxel):
    from mne.stats import permutation_cluster_1samp_test
    from scipy.ndimage import gaussian_filter

    t = 12 * gaussian_filter(np.random.default_rng(0).normal(size=(7, 6, 5)), 1)
    t = t.round(2)  # so that no step of MNE's sum straddles a value
    t[:2] = t[:2].round()  # more ties, and zeros
    adjacency = neighbourhoods(Grid(t.shape, np.eye(4)), Anatomy(), np.arange(t.size), "", axes=1)
    ours = familywise.ClusterEnhancement(adjacency, np.full(t.size, is_voxel)).scores(t.ravel("F"))
    steps = {"start": 0.0025, "step": 0.005, "h_power": 2, "e_power": 0.5 if is_voxel else 1}
    theirs, *_ = permutation_cluster_1samp_test(
        np.array([t, t]), steps, 1, stat_fun=lambda x: x[0], verbose="error"
    )
    assert_allclose(ours, np.abs(theirs).ravel("F"), rtol=1e-4, atol=1e-4)


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 2)), min_size=2, max_size=30),
    st.integers(0, 99),
)
def test_no_one_leaves_their_block(rows, index):
    families, blocks = np.transpose(rows)
    order = permutation(families, 0, index, blocks)
    assert sorted(order) == list(range(len(rows))) and (blocks[order] == blocks).all()


def test_values_that_few_people_have_cost_tfce_no_power(device):
    rng, blob = np.random.default_rng(0), np.zeros((10, 10, 5), bool)
    blob[3:7, 3:7, 1:4] = True
    x = rng.normal(size=(30, 500)) + 0.7 * blob.ravel("F")
    x[3:, :20] = np.nan
    adjacency = neighbourhoods(Grid(blob.shape, np.eye(4)), Anatomy(), np.arange(500), "", axes=1)
    tfce = familywise.ClusterEnhancement(adjacency, np.ones(500, bool))
    found = permuted(x, Design(np.empty((30, 0)), np.ones((30, 1))), 60, tfce, device=device)
    assert (found["p_fwe"][blob.ravel("F")] < 0.05).mean() > 0.8


def test_each_part_of_a_map_has_its_own_null():
    rng, parts = np.random.default_rng(0), [np.arange(3), np.arange(3, 5)]
    found = []
    for _ in range(2000):
        scores = rng.random((40, 5)) * [1000, 1000, 1000, 1, 1]
        largest = np.transpose([scores[1:, part].max(axis=1) for part in parts])
        found.append(familywise.familywise_p(scores[0], largest, parts) <= 0.1)
    of_parts = [np.array(found)[:, part].any(axis=1).mean() for part in parts]
    assert_allclose(of_parts, 0.05, atol=0.015)


@pytest.mark.parametrize("seed", [7, 2**40])
def test_a_seed_gives_the_shuffles_that_it_always_has(seed):
    rng = np.random.default_rng([seed, 1, 3])
    rng.random(50)
    assert permutation(np.arange(50), seed, 3).tolist() == np.argsort(rng.permutation(50)).tolist()
