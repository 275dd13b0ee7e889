"""Text that several public functions share, written once and filled into their docstrings."""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

SHARED: dict[str, str] = {
    # Arrays
    "x": """
        x : array-like of shape (n_frames, n_series)
            A column of real numbers for each voxel, vertex or parcel, in NumPy or CuPy. It is
            never changed. Give a single series as ``x[:, None]``.
    """,
    "y_reference": """
        y : array-like of shape (n_frames, n_references), optional
            The series to measure delays against. By default, they are those of `x`.
    """,
    "edges": """
        edges : array-like of shape (n_people, n_edges)
            A connectome in each row, as `Results.edges` gives them. An edge that is not finite
            for everyone is left out.
    """,
    "sessions": """
        a, b : array-like of shape (n_people, n_edges)
            The connectomes of a first and a second session, with people in the same order. An
            edge that is not finite for everyone in both is left out.
    """,
    "device": """
        device : {"auto", "cpu", "cuda"}, optional
            Where to compute. "auto" takes a GPU if one can be used, and else the CPU. By default,
            the work is done on the device that holds the first array.
    """,
    "tr": """
        tr : float
            The repetition time: seconds from one frame to the next.
    """,
    "keep": """
        keep : array-like of bool or of int, optional
            The frames that are not censored: a flag for each frame, or their indices, counted
            from 0. Values in the other frames cannot reach the result. By default, all are kept.
    """,
    "max_lag": """
        max_lag : float, default=4.0
            The longest delay to look for, in seconds. With L = round(max_lag / tr + 1), only
            unbroken stretches of more than L kept frames are used.
    """,
    "kind": """
        kind : {"fisherz", "correlation", "partial", "covariance", "shrunk", "precision"}
            The measure of connectivity; by default "fisherz".
            "correlation" is Pearson's r, without shrinkage, and
            "fisherz" is its arctanh, with a diagonal of 0. "partial" comes from the Ledoit-Wolf
            precision of the z-scored series. "covariance" divides by n_frames - 1. "shrunk" is
            the Ledoit-Wolf correlation, which is nilearn's default, and "precision" the inverse
            of the Ledoit-Wolf covariance.
    """,
    "spectrum": """
        tr : float
            The repetition time, in seconds.
        high_pass : float or None, default=0.01
            The lower edge of the band, in Hz.
        low_pass : float or None, default=0.08
            The upper edge of the band, in Hz.
        keep : array, optional
            A boolean for each frame, or the kept frames' indices. The spectrum is then fitted to
            those alone; `x` must still hold the censored frames, filled.
    """,
    "lag_references": """
        .. [1] Mitra et al. (2014), for time delays and their projections.
        .. [2] Raut et al. (2019), for their estimation from censored series.
    """,
    # Denoising
    "detrend": """
        detrend : int, default=1
            The degree of the polynomial trend to remove, up to 20. 0 removes only the mean.
    """,
    "filter_order": """
        filter_order : int, default=2
            The order of the Butterworth filter, from 1 to 10. It runs forward and then backward,
            so it shifts no phase.
    """,
    "padding": """
        padding : {"constant", "odd"}, default="constant"
            How the filter extends a series past its ends: with the end value, as XCP-D does, or
            with the series reflected through that value, as nilearn does.
    """,
    "order": """
        order : {"orthogonal", "sequential", "joint"}, default="orthogonal"
            How filtering and regression are combined. "orthogonal" filters both the data and the
            regressors, and then regresses. "sequential" regresses, and then filters the
            residuals. "joint" is one regression, with a sine and a cosine for each frequency
            outside the band; it does not use `filter_order` or `padding`.
    """,
    "denoising_references": """
        .. [1] Lindquist et al. (2019), for the "orthogonal" order.
        .. [2] Enguix et al. (2022), for the "joint" order of NeoRS.
    """,
    # Estimators
    "X_train": """
        X : array-like of shape (n_people, n_edges)
            The connectomes of at least 3 people, on the host. Every value must be finite.
        y : array-like of shape (n_people,)
            The target, such as age.
    """,
    "X_new": """
        X : array-like of shape (n_people, n_edges)
            Connectomes with the same edges, in the same order, as those given to `fit`.
    """,
    "predictions": """
        numpy.ndarray of shape (n_people,)
            Each person's prediction, in the unit of the target.
    """,
    "n_features_in": """
        n_features_in_ : int
            The number of edges that `fit` was given.
    """,
    # Results
    "results_out": """
        out : str or path-like
            The OUT folder of a command such as `gpufc.run`, or the results.zarr in it.
    """,
    "name": """
        name : str
            A result's name, from `Results.names`, or enough of its entities to tell it from the
            others, such as "sub-01_ses-1".
    """,
    "atlas": """
        atlas : str, optional
            The name of the atlas. It may be left out where only one fits.
    """,
    "variant": """
        variant : str, optional
            The strategy's name, followed by "Eigen" and "Voxel" where those apply, such as "36p".
            It may be left out where the atlas has only one.
    """,
}


def fill_doc(thing: Documented) -> Documented:
    """Replace each line ``%(name)s`` of a docstring by that entry of `SHARED`."""

    def entry(match: re.Match[str]) -> str:
        return textwrap.indent(textwrap.dedent(SHARED[match[2]]).strip(), match[1])

    if thing.__doc__:  # `python -OO` drops docstrings
        thing.__doc__ = re.sub(r"(?m)^( *)%\((\w+)\)s$", entry, thing.__doc__)
    return thing
