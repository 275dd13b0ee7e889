"""The same models in R, by clubSandwich and by lme4: an oracle for the tests, and a peer."""

import io
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

_START = """
rows <- read.csv("rows.csv", stringsAsFactors = TRUE)
values <- as.matrix(read.csv("values.csv", header = FALSE))
each <- function(fit) {
    found <- lapply(seq_len(ncol(values)), function(k) {
        own <- cbind(rows, y = values[, k])
        fit(droplevels(own[!is.na(own$y), ]))
    })
    write.csv(do.call(rbind, found), row.names = FALSE)
}
"""
_SANDWICH = """
suppressMessages(library(clubSandwich))
each(function(own) {{
    model <- lm(y ~ {formula}, own)
    tested <- grep("{pattern}", names(coef(model)))
    errors <- vcovCR(model, own${cluster}, type = "CR2")
    test <- Wald_test(model, constrain_zero(tested), errors, test = "HTZ")
    data.frame(f = test$Fstat, df = test$df_denom, p = test$p_val,
               beta = coef(model)[tested[1]], error = sqrt(errors[tested[1], tested[1]]))
}})
"""
_MIXED = """
suppressMessages(library(lme4))
each(function(own) {{
    started <- proc.time()[["elapsed"]]
    model <- suppressMessages(lmer(y ~ {formula}, own, control = lmerControl(calc.derivs = FALSE)))
    tested <- grep("{pattern}", names(fixef(model)))
    beta <- fixef(model)[tested]
    errors <- as.matrix(vcov(model))[tested, tested, drop = FALSE]
    variances <- as.data.frame(VarCorr(model))
    data.frame(f = sum(beta * solve(errors, beta)) / length(beta), beta = beta[1],
               error = sqrt(errors[1, 1]), seconds = proc.time()[["elapsed"]] - started,
               t(setNames(variances$vcov / sum(variances$vcov), variances$grp)))
}})
"""


def _of_each_value(
    script: str, values: np.ndarray, columns: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(columns).to_csv(Path(folder, "rows.csv"), index=False)
        pd.DataFrame(values).to_csv(
            Path(folder, "values.csv"), index=False, header=False, na_rep="NA"
        )
        Path(folder, "fit.R").write_text(_START + script)
        done = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return pd.read_csv(io.StringIO(done.stdout))


def sandwich(
    values: np.ndarray, columns: Mapping[str, np.ndarray], formula: str, pattern: str, cluster: str
) -> pd.DataFrame:
    """Test the coefficients whose names match a pattern, with CR2 errors, in each value."""
    script = _SANDWICH.format(formula=formula, pattern=pattern, cluster=cluster)
    return _of_each_value(script, values, columns)


def mixed(
    values: np.ndarray, columns: Mapping[str, np.ndarray], formula: str, pattern: str
) -> pd.DataFrame:
    """Fit each value by REML. The last columns are each level's share of the variance."""
    return _of_each_value(_MIXED.format(formula=formula, pattern=pattern), values, columns)
