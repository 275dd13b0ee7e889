"""A run's tissues and surfaces. Most jobs need neither, so each is read when first asked for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from gpufc.errors import InputError
from gpufc.scan.data.geometry import CORTEX, Structure
from gpufc.scan.data.mesh import Mesh

TISSUES = ("wm", "csf", "gm")
SURFACES = {CORTEX["L"]: "left_surface", CORTEX["R"]: "right_surface"}


@dataclass(frozen=True, eq=False)
class Anatomy:
    # The ascending elements with a probability above 0.5, by the names in TISSUES.
    tissues: Mapping[str, Callable[[], np.ndarray]] = field(default_factory=dict)
    meshes: Mapping[str, Callable[[], Mesh]] = field(default_factory=dict)  # by structure

    def mesh(self, structure: Structure, purpose: str) -> Mesh:
        if structure.name not in self.meshes:
            raise InputError(
                f"{purpose} needs the midthickness surface of {structure.name}, and none was "
                "found. Give --left-surface and --right-surface, or those columns in a manifest."
            )
        mesh = self.meshes[structure.name]()
        if len(mesh.points_mm) != structure.mesh_size:
            raise InputError(
                f"{mesh.source} has {len(mesh.points_mm):,} vertices, and the run's "
                f"{structure.name} has {structure.mesh_size:,}. Give the surface on the run's "
                "mesh, or make it with `wb_command -surface-resample`."
            )
        return mesh
