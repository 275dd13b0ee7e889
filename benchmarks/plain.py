"""The plain fold-by-fold scikit-learn loop: the peer of `predict`, and its tests' oracle."""

import numpy as np
from scipy import stats
from sklearn.svm import SVR


def svr_loop(
    x: np.ndarray,
    y: np.ndarray,
    fold: np.ndarray,
    kernel: str,
    count: int,
    fd: np.ndarray | None = None,
    instead: np.ndarray | None = None,
) -> np.ndarray:
    """Return each person's prediction. With `fd`, edges that follow it are dropped first."""
    predicted, target = np.empty(len(y)), y if instead is None else instead
    settings = {
        "linear": {"kernel": "poly", "degree": 1, "gamma": 1 / count},
        "quadratic": {"kernel": "poly", "degree": 2, "gamma": 1 / count, "coef0": 1},
        "cubic": {"kernel": "poly", "degree": 3, "gamma": 1 / count, "coef0": 1},
        "rbf": {"kernel": "rbf", "gamma": 1 / (16 * count)},
    }[kernel]
    for train in (fold != one for one in np.unique(fold)):
        centred = x[train]
        centred -= centred.mean(axis=0)
        norms = np.sqrt(np.einsum("ij,ij->j", centred, centred))
        strength = np.abs((y[train] - y[train].mean()) @ centred) / norms
        if fd is not None:
            strength[stats.pearsonr(centred, fd[train, None]).pvalue < 0.05] = -1
        z = stats.zscore(x[:, np.argpartition(-strength, count)[:count]], axis=1)
        z = (z - z[train].mean(axis=0)) / z[train].std(axis=0, ddof=1)
        c = stats.iqr(target[train]) / 1.349
        model = SVR(C=c, epsilon=c / 10, **settings).fit(z[train], target[train])
        predicted[~train] = model.predict(z[~train])
    return predicted


def cpm_loop(x: np.ndarray, y: np.ndarray, fold: np.ndarray, edge_p: float = 0.01) -> np.ndarray:
    """Return each person's prediction by CPM, as Shen and colleagues' protocol has it."""
    predicted = np.empty(len(y))
    for held_out in range(fold.max() + 1):
        train = fold != held_out
        edges, target, df = x[train], y[train] - y[train].mean(), train.sum() - 2
        edges -= edges.mean(axis=0)
        r = target @ edges / np.sqrt(np.einsum("pe,pe->e", edges, edges) * (target @ target))
        p = 2 * stats.t.sf(np.abs(r) * np.sqrt(df / (1 - r * r)), df)
        strength = x @ (np.sign(r) * (p < edge_p))
        predicted[~train] = np.polyval(np.polyfit(strength[train], y[train], 1), strength[~train])
    return predicted
