"""Run benchmarks, each in a process of its own, and print a table for each question."""

import argparse
import multiprocessing
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.harness import HEADER, Bench, measure

QUESTIONS = {
    "How soon do I have connectomes?": {
        "run": "main_job.whole_command",
        "store": "main_job.from_the_store",
        "second": "main_job.second_strategy",
        "variants": "cohorts.variants",
        "cifti": "main_job.cifti",
    },
    "Does it scale, and stay within its memory?": {
        "workers": "cohorts.workers",
        "cohort": "cohorts.many_runs",
        "streaming": "main_job.streaming",
        "memory": "cohorts.memory",
        "imports": "imports.control_groups",
    },
    "How fast are the methods within a scan?": {
        "clean": "arrays.clean",
        "eigen": "arrays.eigenvariates",
        "local": "local.voxel_methods",
        "linc": "local.linc_mode",
        "delays": "pairs.delays",
        "projection": "pairs.projection",
        "graph": "pairs.graphs",
        "pint": "surfaces.pint",
    },
    "How long does it take to compare pipelines?": {
        "sweep": "sweeps.pipelines",
        "fingerprint": "people.fingerprinting",
        "compare": "people.comparison",
    },
    "How long do the statistics take?": {
        "glm": "inference.permutations",
        "bootstrap": "inference.bootstrap",
        "mixed": "inference.mixed_models",
        "combat": "inference.harmonising",
        "tangent": "local.tangent_space",
        "svr": "people.permutations",
        "cpm": "people.cpm_permutations",
        "krr": "people.ridge",
    },
    "What happens at ten times the size?": {
        "local-large": "local.long_run",
        "glm-large": "inference.large_cohort",
        "classes-large": "people.large_classification",
        "sweep-large": "sweeps.large_cohort",
        "krr-large": "people.large_ridge",
    },
}
NAMES = {name: function for names in QUESTIONS.values() for name, function in names.items()}
QUICK = ("run", "clean", "local", "graph", "sweep", "glm", "svr")
ONLY_BY_NAME = ("krr-large",)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"quick, or any of: {', '.join(NAMES)}")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--data", type=Path, help="keep the simulated input here, for reuse")
    parser.add_argument("--no-peers", action="store_true", help="time gpufc alone")
    parser.add_argument("--scale", type=int, default=1, help="times the usual size")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version, to time too")
    options = parser.parse_args()
    is_quick = options.names == ["quick"]
    names = set(QUICK if is_quick else options.names or NAMES.keys() - ONLY_BY_NAME)
    if unknown := names - NAMES.keys():
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    failed = []
    with tempfile.TemporaryDirectory(prefix="gpufc-bench-") as scratch:
        folders = (options.data or Path(scratch)).absolute(), Path(scratch)
        settings = not options.no_peers, options.scale, options.baseline, is_quick
        bench = Bench(options.device, *folders, *settings)
        for question, benchmarks in QUESTIONS.items():
            if names & benchmarks.keys():
                print(f"\n### {question}\n\n{HEADER}", flush=True)
            for name in filter(names.__contains__, benchmarks):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    rows = pool.submit(measure, NAMES[name], bench)
                    if error := rows.exception():  # an hour's other rows are still wanted
                        traceback.print_exception(error)
                        failed.append(name)
                    else:
                        print(*rows.result(), sep="\n", flush=True)
    if failed:
        parser.exit(1, f"Failed: {', '.join(failed)}\n")


if __name__ == "__main__":
    main()
