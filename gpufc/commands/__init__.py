"""The commands. Each declares itself in its own module, which is imported when it is needed."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gpufc.commands.common.declaration import Command

# Each command's module, and its line in `gpufc --help`. The report's sections are in this order.
COMMANDS = {
    "demo": ("demo", "Simulate a small cohort, then run, compare and report."),
    "ingest": ("ingest", "Chunk masked scans into a Zarr store that later runs read faster."),
    "run": ("run", "Compute regional series and connectomes, for every combination of options."),
    "compare": ("compare", "Rank the variants by motion artefacts, identification and cost."),
    "sweep": ("sweep", "Score every denoising pipeline of a grid, on the whole cohort."),
    "lag": ("lag", "Compute time delays between parcels, and maps of lag projections."),
    "local": ("local", "Map ALFF, fALFF and ReHo, and take their parcel means."),
    "seed": ("seed", "Compute seed-to-voxel maps and their matrix, or the dense connectome."),
    "pint": ("pint", "Personalise network ROIs on the surface, and compute their connectomes."),
    "graph": ("graph", "Compute strength, betweenness, clustering and local efficiency."),
    "predict": ("predict", "Predict a trait from the connectomes, with cross-validation."),
    "glm": ("glm", "Fit one linear model to every edge, node or map value, with FDR."),
    "report": ("report_runs", "Show single runs: motion, carpets, registration and matrix."),
    "status": ("status", "Show what is finished, stale, failed or unknown in OUT, and why."),
    "remove": ("remove", "Take people, atlases or variants out of OUT, with all made from them."),
    "strategies": ("strategies", "List the denoising strategies, or print one as TOML."),
    "doctor": ("doctor", "Show the devices and versions, and test every kernel here."),
}


def load_command(name: str) -> "Command":
    """Return a command's declaration. Its function has the name of its module.

    OUT may hold results of a command that this version lacks. That one declares nothing.
    """
    if name not in COMMANDS:
        from gpufc.commands.common.declaration import Command

        return Command(lambda: None, [])
    module, _ = COMMANDS[name]
    return getattr(import_module(f"{__name__}.{module}"), module).declaration
