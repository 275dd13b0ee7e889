"""Personalised Intrinsic Network Topography (Dickie et al. 2018)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import Array
from gpufc.backend.interface import MAX_R
from gpufc.errors import InputError, check_choice, join_some
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.smoothing import smoothed, smoothing_passes
from gpufc.scan.measures.rois import Cortex, PintTemplate

MOST_ITERATIONS = 50
OUTCOMES = ("converged", "cycled", "stopped")
_SETTLED_MM = 1.0


@dataclass(frozen=True)
class PintSettings:
    """How PINT searches. The defaults are the published settings."""

    sampling_mm: float = 6.0
    search_mm: float = 6.0
    padding_mm: float = 12.0
    search_fwhm_mm: float = 0.0
    correlation: str = "partial"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not name.endswith("_mm") or (name == "search_fwhm_mm" and value == 0):
                continue
            if not 0 < value <= 50:
                raise InputError(f"{name} must be above 0 and at most 50, not {value!r}.")
        check_choice("correlation", self.correlation, ("partial", "full"))

    @property
    def suffix(self) -> str:
        """What a variant's name gains from the settings that are not the published ones."""
        words = {
            "sampling_mm": "Sampling",
            "search_mm": "Search",
            "padding_mm": "Padding",
            "search_fwhm_mm": "Smooth",
        }
        suffix = ""
        for key, word in words.items():
            value = getattr(self, key)
            if value != getattr(PintSettings, key):
                suffix += f"{word}{value:g}".replace(".", "p")
        if self.correlation == "full":
            suffix += "Full"
        return suffix


@dataclass(frozen=True, eq=False)
class Personalised:
    """Where the search left each ROI.

    Attributes
    ----------
    vertices : array
        Zero-based, within each ROI's hemisphere.
    displacement_mm : array
        The geodesic distance from the template's vertex.
    iterations : int
        Those that were computed. A cycle is seen early, and stands for all 50.
    outcome : {"converged", "cycled", "stopped"}
    """

    vertices: np.ndarray
    displacement_mm: np.ndarray
    iterations: int
    outcome: str


class Rois:
    """A template's ROIs on one run's denoised series, which stay on the device."""

    def __init__(self, voxels: Voxels, cortex: Cortex, template: PintTemplate) -> None:
        self.voxels = voxels
        self.cortex = cortex
        self.template = template
        self.start = cortex.numbers(template)
        self._columns = cortex.columns(voxels.elements)
        self._networks = np.unique(template.networks, return_inverse=True)[1]

    @cached_property
    def _by_series(self) -> Array:
        """The series as vertices x frames, which is how `partial_correlations` reads them."""
        shape = len(self.voxels.elements), self.voxels.frames
        out = self.voxels.backend.xp.empty(shape, np.float32)
        for span, block in self.voxels.blocks():
            out[:, span] = block.T
        return out

    def members(self, centres: np.ndarray, *radii_mm: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ROI and the vertex of each usable vertex that lies in one at every radius."""
        rois, vertices = self.cortex.exclusive(centres, radii_mm)
        usable = self._columns[vertices] >= 0
        return rois[usable], vertices[usable]

    def weights(self, centres: np.ndarray, radius_mm: float) -> csr_array:
        """Return the ROIs x columns weights of their means."""
        rois, vertices = self.members(centres, radius_mm)
        sizes = np.bincount(rois, minlength=len(centres))
        if not sizes.all():
            empty = np.array(self.template.names)[sizes == 0]
            raise InputError(
                f"The ROI(s) {join_some(empty)} have no vertices at "
                f"a radius of {radius_mm:g} mm: all lie in the medial wall, have no signal, or are "
                "shared with another ROI. Check the run's coverage, move those ROIs apart, or "
                "lower the sampling radius."
            )
        shape = len(centres), len(self.voxels.elements)
        return csr_array((1 / sizes[rois], (rois, self._columns[vertices])), shape)

    def _means(self, centres: np.ndarray, radius_mm: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean series of each ROI and the sum of each network's, with time last."""
        means = self.voxels.backend.download(self.voxels.sums(self.weights(centres, radius_mm))).T
        membership = np.eye(self._networks.max() + 1)[self._networks]  # ROIs x networks
        return means, membership.T @ means

    def _correlate(
        self, rois: np.ndarray, vertices: np.ndarray, targets: np.ndarray, given: np.ndarray
    ) -> np.ndarray:
        """Correlate vertices with their ROI's target, given their network's series and a mean."""
        design = np.concatenate([np.ones((len(given), 1, given.shape[2])), given], axis=1)
        design /= np.maximum(np.linalg.norm(design, axis=2, keepdims=True), 1e-300)
        vectors, values, _ = np.linalg.svd(design.transpose(0, 2, 1), full_matrices=False)
        bases = (vectors * (values > 1e-11)[:, None]).transpose(0, 2, 1)
        targets = targets.copy()
        for network, basis in enumerate(bases):
            in_network = self._networks == network
            targets[in_network] -= targets[in_network] @ basis.T @ basis
        targets /= np.maximum(np.linalg.norm(targets, axis=1, keepdims=True), 1e-300)
        picks = np.column_stack([self._columns[vertices], rois, self._networks[rois]])
        backend = self.voxels.backend
        r = backend.partial_correlations(self._by_series, picks, targets, bases)
        return backend.download(r)

    def step(self, centres: np.ndarray, settings: PintSettings) -> np.ndarray:
        """Move each centre to the vertex that best fits the other ROIs of its network."""
        means, sums = self._means(centres, settings.sampling_mm)
        others = np.array([np.delete(sums, network, axis=0) for network in range(len(sums))])
        rois, vertices = self.members(centres, settings.search_mm, settings.padding_mm)
        given = others if settings.correlation == "partial" else others[:, :0]
        r = self._correlate(rois, vertices, sums[self._networks] - means, given)
        order = np.lexsort((vertices, -r, rois))  # NaN comes last
        first_of_roi = np.diff(rois[order], prepend=-1) > 0
        best = order[first_of_roi]
        best = best[~np.isnan(r[best])]
        moved = centres.copy()
        moved[rois[best]] = vertices[best]
        return moved

    def search(self, settings: PintSettings) -> Personalised:
        """Take steps from the template until the centres settle, cycle or run out of iterations."""
        min_frames = self._networks.max() + 4
        if self.voxels.frames < min_frames:
            raise InputError(
                f"PINT needs at least {min_frames} frames, and has {self.voxels.frames}."
            )
        states = [self.start]
        first_seen = {self.start.tobytes(): 0}
        outcome = "stopped"
        for iteration in range(1, MOST_ITERATIONS + 1):
            previous = states[-1]
            centres = self.step(previous, settings)
            states.append(centres)
            if self.cortex.all_within(previous, centres, _SETTLED_MM):
                outcome = "converged"
                break
            cycle_start = first_seen.setdefault(centres.tobytes(), iteration)
            if cycle_start < iteration:
                period = iteration - cycle_start
                centres = states[cycle_start + (MOST_ITERATIONS - cycle_start) % period]
                outcome = "cycled"
                break
        displacement_mm = [
            self.cortex.distances(np.array([start]), np.array([end])).item()
            for start, end in zip(self.start, centres, strict=True)
        ]
        vertices = centres - self.start + self.template.vertices  # within each hemisphere
        return Personalised(vertices, np.array(displacement_mm), iteration, outcome)

    def heterogeneity(self, centres: np.ndarray, radius_mm: float) -> np.ndarray:
        """Return the SD, over each ROI's vertices, of their Fisher z with its network's series."""
        _, sums = self._means(centres, radius_mm)
        rois, vertices = self.members(centres, radius_mm)
        no_covariates = sums[:, None][:, :0]
        r = self._correlate(rois, vertices, sums[self._networks], no_covariates)
        z = np.arctanh(r.clip(-MAX_R, MAX_R))
        sizes = np.bincount(rois)
        mean_z = np.bincount(rois, z) / sizes
        squares = np.bincount(rois, (z - mean_z[rois]) ** 2)
        return np.sqrt(squares / np.where(sizes > 1, sizes - 1, np.nan))


def personalise(rois: Rois, settings: PintSettings) -> Personalised:
    """Search for one run's ROIs, on smoothed series if the settings ask for them."""
    if settings.search_fwhm_mm:
        voxels, usable = rois.voxels, np.ones(len(rois.voxels.elements), bool)
        voxels = smoothed(voxels, smoothing_passes(voxels, usable, settings.search_fwhm_mm))
        rois = Rois(voxels, rois.cortex, rois.template)
    return rois.search(settings)


def network_means(matrix: np.ndarray, networks: tuple[str, ...]) -> tuple[list[str], np.ndarray]:
    """Return the networks, and the mean edge within each and between each two."""
    names = list(dict.fromkeys(networks))
    membership = 1.0 * np.equal.outer(names, networks)
    off_diagonal = 1 - np.eye(len(matrix))
    sums = membership @ (matrix * off_diagonal) @ membership.T
    counts = membership @ off_diagonal @ membership.T
    return names, sums / counts
