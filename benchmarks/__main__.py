"""Run benchmarks, each in a process of its own, and print one table."""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.harness import HEADER, Bench, measure

NAMES = {
    "run": "main_job.whole_command",
    "store": "main_job.from_the_store",
    "second": "main_job.second_strategy",
    "cifti": "main_job.cifti",
    "streaming": "main_job.streaming",
    "imports": "imports.control_groups",
    "clean": "arrays.clean",
    "eigen": "arrays.eigenvariates",
    "workers": "cohorts.workers",
    "cohort": "cohorts.many_runs",
    "variants": "cohorts.variants",
    "memory": "cohorts.memory",
    "fingerprint": "people.fingerprinting",
    "compare": "people.comparison",
    "sweep": "sweeps.pipelines",
    "sweep-large": "sweeps.large_cohort",
    "local": "local.voxel_methods",
    "tangent": "local.tangent_space",
    "linc": "local.linc_mode",
    "delays": "pairs.delays",
    "projection": "pairs.projection",
    "graph": "pairs.graphs",
    "pint": "surfaces.pint",
    "svr": "people.permutations",
    "krr": "people.ridge",
    "krr-large": "people.large_ridge",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of: {', '.join(NAMES)}; default: all but the last"
    )
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--data", type=Path, help="keep the simulated input here, for reuse")
    parser.add_argument("--no-peers", action="store_true", help="time gpufc alone")
    parser.add_argument("--scale", type=int, default=1, help="times the usual size")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version, to time too")
    options = parser.parse_args()
    if unknown := set(options.names) - NAMES.keys():
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    print(HEADER, flush=True)
    with tempfile.TemporaryDirectory(prefix="gpufc-bench-") as scratch:
        data = (options.data or Path(scratch)).absolute()
        bench = Bench(
            options.device,
            data,
            Path(scratch),
            not options.no_peers,
            options.scale,
            options.baseline,
        )
        for name in options.names or list(NAMES)[:-1]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                for result in pool.submit(measure, NAMES[name], bench).result():
                    print(result.line(), flush=True)


if __name__ == "__main__":
    main()
