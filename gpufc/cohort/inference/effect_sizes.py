"""Effect sizes, with 95 % intervals."""

import numpy as np
from scipy import special

from gpufc.cohort.inference.linear import LinearTest

_UPPER = 0.975


def effect_sizes(test: LinearTest, is_difference: bool, is_paired: bool) -> dict[str, np.ndarray]:
    """Return partial eta squared; beta's interval; and, of a difference, Cohen's d and its own.

    d is beta over the residual SD. Of a change within people, it is over the SD of that change.
    """
    sizes = {"eta2_partial": np.square(test.r)}
    if test.df[0] > 1:
        return sizes
    [beta], error, t = test.beta, test.standard_error, test.statistic
    distinct, place = np.unique(
        df := np.where(test.df_error > 0, test.df_error, 1), return_inverse=True
    )
    reach = special.stdtrit(distinct, _UPPER)[place] * error
    sizes |= {"beta_low": beta - reach, "beta_high": beta + reach}
    if is_difference:
        with np.errstate(divide="ignore", invalid="ignore"):
            per_t = error / test.residual_sd / (np.sqrt(2) if is_paired else 1)
            # The normal approximation to the noncentral t (Abramowitz and Stegun, 26.7.10).
            middle = t * (1 - 1 / (4 * df))
            reach = special.ndtri(_UPPER) * np.sqrt(1 + t * t / (2 * df))
            d, low, high = per_t * [t, middle - reach, middle + reach]
        sizes |= {"d": d, "d_low": low, "d_high": high}
    return sizes
