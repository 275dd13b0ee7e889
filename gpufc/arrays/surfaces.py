"""PINT on an array."""

import os
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gpufc.arrays.devices import DevicePlacement, takes_cupy
from gpufc.backend import Array
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError
from gpufc.io.atlases.pint_templates import read_template
from gpufc.io.images.gifti import read_mesh
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import CORTEX, Grayordinates, Structure
from gpufc.scan.data.voxels import Voxels, usable_columns
from gpufc.scan.data.workspace import Workspace
from gpufc.scan.measures.personalisation import Personalised, PintSettings, Rois, personalise
from gpufc.scan.measures.rois import Cortex
from gpufc.store.scratch import FrameAllocator


@fill_doc
@takes_cupy("x")
def personalise_rois(
    x: ArrayLike | Array,
    left_surface: str | os.PathLike[str],
    right_surface: str | os.PathLike[str],
    *,
    template: str | os.PathLike[str] | None = None,
    sampling_mm: float = 6.0,
    search_mm: float = 6.0,
    padding_mm: float = 12.0,
    search_fwhm_mm: float = 0.0,
    correlation: str = "partial",
    device: str | None = None,
) -> Personalised:
    """Move each ROI of a template to where it best fits its network in one person, by PINT.

    In each iteration, every ROI's centre moves to the nearby vertex that correlates best with
    the other ROIs of its network. The search ends when no centre moves more than 1 mm, or after
    50 iterations. All radii are geodesic, and at most 50 mm.

    Parameters
    ----------
    x : array-like of shape (n_frames, n_vertices)
        The denoised series of every vertex of the left mesh, and then of the right, in NumPy or
        CuPy. Those that are constant or not finite, as in the medial wall, are left out.
    left_surface : str or path-like
        The left midthickness surface, as a .surf.gii file.
    right_surface : str or path-like
        The right midthickness surface, as a .surf.gii file.
    template : str or path-like, optional
        A table with a row for each ROI, and the columns "network", "hemi" (L or R) and "vertex"
        (from 0); ciftify's CSV also does. Each network needs at least two ROIs. By default, the
        80 published vertices on the fs_LR 32k mesh.
    sampling_mm : float, default=6.0
        The radius, in mm, within which an ROI's series is averaged.
    search_mm : float, default=6.0
        The furthest that a centre may move in one iteration, in mm.
    padding_mm : float, default=12.0
        A centre moves only to a vertex that is within this many mm of it, and of no other centre.
    search_fwhm_mm : float, default=0.0
        The full width at half maximum, in mm, of Gaussian smoothing before the search. 0 is none.
    correlation : {"partial", "full"}, default="partial"
        Whether the correlation is given the series of the other networks, or is plain Pearson.
    %(device)s

    Returns
    -------
    Personalised
        An object with these attributes, whose ROIs are in the template's order:

        vertices : numpy.ndarray of shape (n_rois,)
            The final centres, counted from 0 within each ROI's hemisphere.
        displacement_mm : numpy.ndarray of shape (n_rois,)
            The geodesic distance of each from the template's vertex.
        iterations : int
            How many were computed.
        outcome : {"converged", "cycled", "stopped"}
            Whether the centres settled, came back to an earlier state, or did neither. A cycle
            ends the search early, with the centres that iteration 50 would have had.

    References
    ----------
    .. [1] Dickie et al. (2018), for Personalised Intrinsic Network Topography and its template.

    Examples
    --------
    Each hemisphere is a flat sheet of 11 x 11 vertices, 2 mm apart:

    >>> import tempfile
    >>> from pathlib import Path
    >>> import gpufc
    >>> import nibabel as nib
    >>> import numpy as np
    >>> from scipy.spatial import Delaunay
    >>> scratch = tempfile.TemporaryDirectory()
    >>> folder = Path(scratch.name)
    >>> sheet = 2.0 * np.indices((11, 11)).reshape(2, -1).T
    >>> triangles = Delaunay(sheet).simplices.astype(np.int32)
    >>> left, right = folder / "left.surf.gii", folder / "right.surf.gii"
    >>> for path, x_mm in ((left, -30), (right, 30)):
    ...     points = np.column_stack([np.full(121, x_mm), sheet]).astype(np.float32)
    ...     arrays = [
    ...         nib.gifti.GiftiDataArray(points, "pointset"),
    ...         nib.gifti.GiftiDataArray(triangles, "triangle"),
    ...     ]
    ...     nib.save(nib.GiftiImage(darrays=arrays), path)

    The template has one network, with an ROI in the middle of each sheet. In this person, the
    network's signal lies two vertices away from there on the left:

    >>> template = folder / "template.csv"
    >>> _ = template.write_text("network,hemi,vertex\\nDMN,L,60\\nDMN,R,60\\n")
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 2 * 121))
    >>> x[:, [62, 121 + 60]] += 5 * rng.normal(size=(200, 1))
    >>> result = gpufc.personalise_rois(x, left, right, template=template)
    >>> result.vertices, result.displacement_mm.round(1), result.outcome
    (array([62, 60]), array([4., 0.]), 'converged')
    >>> scratch.cleanup()
    """
    settings = PintSettings(sampling_mm, search_mm, padding_mm, search_fwhm_mm, correlation)
    paths = {CORTEX["L"]: str(left_surface), CORTEX["R"]: str(right_surface)}
    anatomy = Anatomy(meshes={name: partial(read_mesh, path, name) for name, path in paths.items()})
    sizes = {name: len(read().points_mm) for name, read in anatomy.meshes.items()}
    structures = tuple(Structure(name, np.arange(size), size) for name, size in sizes.items())
    geometry = Grayordinates(structures, grid=None)
    placement = DevicePlacement.of(x, device)
    backend = placement.backend
    series = placement.series(x)
    if series.shape[1] != geometry.size:
        raise InputError(
            f"x has {series.shape[1]:,} series, and the two surfaces have {geometry.size:,} "
            "vertices. Give a column for each, with zeros in the medial wall."
        )
    # Without its offset, a series loses fewer digits in float32.
    series = (series - series[0]).astype(np.float32, copy=False)
    usable = usable_columns(backend, [(np.arange(len(series)), series)], geometry.size)
    elements, workspace = np.flatnonzero(usable), Workspace(backend, FrameAllocator(2**62), 2**28)
    held = workspace.hold(len(series), len(elements))
    held.append(backend.xp.take(series, backend.upload(elements), axis=1))
    voxels = Voxels(workspace, geometry, anatomy, elements, held)
    return personalise(Rois(voxels, Cortex(geometry, anatomy), read_template(template)), settings)
