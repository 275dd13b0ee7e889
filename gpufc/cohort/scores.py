"""The scores by which pipelines are judged: motion artefact, signal kept, and reliability."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from gpufc.cohort import identity, motion
from gpufc.cohort.modularity import modularity
from gpufc.cohort.rows import CohortMatrix
from gpufc.errors import InputError
from gpufc.scan.data.workspace import Frames

SCORES = (
    *("qcfc_median", "qcfc_share", "distance_dependence", "dof_lost", "id_accuracy", "idiff"),
    *("tfc_fd", "qcfc_share_fdr", "distinctiveness", "i2c2", "variance_explained", "seconds"),
    *("qcfc_chance", "modularity", "icc_median"),
)


@dataclass
class Scores:
    """A score that the cohort cannot give stays NaN, with a note."""

    values: dict[str, float] = field(default_factory=lambda: dict.fromkeys(SCORES, np.nan))
    of_people: dict[str, np.ndarray] = field(default_factory=dict)
    of_paired: dict[str, np.ndarray] = field(default_factory=dict)  # people with two sessions
    notes: list[str] = field(default_factory=list)
    qcfc: np.ndarray | None = None  # of each edge
    qcfc_df: np.ndarray | None = None
    qcfc_people: np.ndarray | None = None
    fingerprint: identity.Fingerprint | None = None
    icc: identity.EdgeIcc | None = None

    @contextmanager
    def where_supported(self, what: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.notes.append(f"No {what}: {error}")

    def add_motion(
        self, rows: CohortMatrix, fd: np.ndarray, covariates: np.ndarray, lengths: np.ndarray
    ) -> None:
        typical = motion.typicality(rows) if rows.shape[1] > 1 else np.full(len(fd), np.nan)
        self.of_people |= {"mean_fd": fd, "typicality": typical}
        with self.where_supported("QC-FC or typicality against motion"):
            found = motion.motion_correlations(rows, fd, covariates)
            self.qcfc, self.qcfc_df, self.qcfc_people = found
            self.values |= motion.qcfc_scores(self.qcfc, self.qcfc_df, lengths)
            self.values["tfc_fd"] = motion.spearman(typical, fd)
            if np.isfinite(lengths).sum() < 3:
                self.notes.append(
                    "No distance dependence: The parcels have no places. Give `run` the atlas or "
                    "the surfaces."
                )

    def add_signal(self, rows: CohortMatrix, networks: Sequence[str], kind: str) -> None:
        with self.where_supported("modularity"):
            if kind == "precision":
                raise InputError(
                    "A positive precision is a negative partial correlation. Use partial."
                )
            self.of_people["modularity"] = each = modularity(rows, networks, kind == "fisherz")
            self.values["modularity"] = float(each.mean())

    def add_identity(
        self,
        a: CohortMatrix,
        b: CohortMatrix,
        allocate: Callable[[int, int], Frames],
        shown: int,
        tile_bytes: int | None = None,
    ) -> None:
        with self.where_supported("identification, I2C2 or ICC"):
            self.fingerprint = found = identity.fingerprint(a, b, allocate, shown, tile_bytes)
            self.values |= {
                "id_accuracy": found.accuracy,
                "idiff": found.idiff,
                "i2c2": identity.i2c2(a, b),
                "distinctiveness": float(found.distinctiveness.mean()),
            }
            for name in ("within", "between", "distinctiveness"):
                self.of_paired[name] = getattr(found, name)
            self.icc = identity.edge_icc(a.backend, a.source, b.source)
            if np.isfinite(self.icc.icc).any():
                self.values["icc_median"] = float(np.nanmedian(self.icc.icc))
