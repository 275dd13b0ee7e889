"""What the report says of a prediction: its conclusion, and its paragraph for the methods."""

from collections.abc import Sequence

import numpy as np

from gpufc.commands.common.tangents import TANGENT
from gpufc.commands.predict.study import PredictionStudy, Target
from gpufc.commands.predict.svr_tasks import SvrOptions
from gpufc.report.methods import in_words
from gpufc.store.derivatives import Row

OF_KRR = "kernel ridge regression, with a Pearson kernel and a penalty from five inner folds"


def how_well(target: Target, row: Row) -> str:
    if target.labels:
        return (
            f"{target.name} {target.labels[1]} is told from {target.labels[0]} with AUC = "
            f"{row['auc']:.2f} and a balanced accuracy of {row['balanced_accuracy']:.2f}"
        )
    return (
        f"{target.name} is predicted with r = {row['r']:.2f} and a mean error of {row['mae']:.3g}"
    )


def conclusion(study: PredictionStudy, rows: Sequence[Row]) -> str:
    score = study.target.main_score
    chosen = [row for row in rows if row.get("chosen", True)]
    best = max(chosen, key=lambda row: np.nan_to_num(row[score], nan=-2))
    p = (
        "; --permutations would give a p-value"
        if np.isnan(best["p"])
        else f" (p = {best['p']:.2g})"
    )
    inflated = f", with {best['select_once']}" if "select_once" in best else ""
    return (
        f"In {best['people']:,} people, from {best['atlas']} {best['variant']}, "
        f"{how_well(study.target, best)}{inflated}{p}."
    )


def methods(study: PredictionStudy, model: str, repeats: int) -> str:
    """`model` is one of this module's descriptions."""
    target, done = study.target, "classified" if study.target.labels else "predicted"
    folds = f"{study.folds}-fold cross-validation" + f", repeated {repeats} times" * (repeats > 1)
    if study.fold_by or not study.folds:
        folds = f"leave-one-{study.fold_by or study.family or 'person'}-out cross-validation"
    edges = (
        "tangent-space edges (Varoquaux et al. 2010)"
        if study.kind == TANGENT
        else f"{study.kind} edges"
    )
    text = [
        f"In {len(target.y):,} people, {target.name} was {done} from {edges} by "
        f"{model}, in {folds}."
    ]
    if study.family and study.folds:
        text.append(f"People of one {study.family} shared a fold.")
    if study.harmonise:
        text.append(
            f"Edges were harmonised over {study.harmonise} by ComBat (Johnson et al. 2007; Fortin "
            "et al. 2018), which was fitted to each training fold and never saw the target."
        )
    if study.covariate:
        text.append(
            f"The fit of {in_words(study.covariate)} in each training fold was removed from the "
            f"{'edges' if target.labels else 'target'}."
        )
    if study.permutations:
        within = " and ".join(dict.fromkeys(filter(None, [study.fold_by, study.harmonise])))
        text.append(
            f"p is from {study.permutations:,} permutations of the "
            f"target{f' within {within}' * bool(within)}, each of which repeated every choice of "
            "the model."
        )
    if not target.labels:
        text.append("Gaps were corrected by their line on the target (Beheshti et al. 2019).")
    text.append("Each edge's weight was its covariance with the prediction (Haufe et al. 2014).")
    return " ".join(text)


def of_cpm(study: PredictionStudy, edge_p: float) -> str:
    return (
        "connectome-based predictive modelling (Shen et al. 2017): a "
        f"{'logistic curve' if study.target.labels else 'line'} on the sum of the edges whose "
        f"{'partial ' * bool(study.covariate)}correlation with it was positive at p < {edge_p:g} "
        "in the training fold, less that of the negative ones"
    )


def of_svr(study: PredictionStudy, options: SvrOptions) -> str:
    kernels, counts = ([*dict.fromkeys(map(str, x))] for x in zip(*options.cells, strict=True))
    solver, classifies = options.solver, bool(study.target.labels)
    settings = [
        f"kernel {' or '.join(kernels)}",
        f"C = {solver.c or (1 if classifies else 'IQR / 1.349')}",
    ]
    if not classifies:
        settings.append(f"epsilon = {'IQR / 13.49' if solver.epsilon is None else solver.epsilon}")
    settings += [f"a Gaussian width of {solver.width:g}"] * ("rbf" in kernels)
    where = (
        "in everyone, which inflates the scores" if options.select_once else "in each training fold"
    )
    return (
        f"support vector {'classification' if classifies else 'regression'} "
        f"({'; '.join(settings)}) on the {' or '.join(counts)} edges that correlated most with it "
        f"{where}"
    )
