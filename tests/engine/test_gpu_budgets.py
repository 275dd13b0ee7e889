"""What each command asks of a GPU, counted in the emulator. Lower a budget when it can be.

`python -m pytest -s` prints the counts. A scan is 200 frames x 280 voxels: 224 kB.
"""

import gpufc
from gpufc.backend import get_backend
from tests import emulator, surfaces
from tests.commands.test_pint import Brain

# Our kernels, CuPy's operations, waits for the device, kB up, kB down.
BUDGETS = {
    "run": (8, 2, 2, 83, 5),
    "a second strategy": (8, 2, 2, 39, 5),
    "eigenvariates": (18, 25, 11, 379, 22),
    "run from a store": (11, 12, 9, 310, 22),
    "smoothed seed maps": (20, 50, 11, 437, 11),
    "dense connectome": (8, 45, 8, 306, 321),
    "lag between parcels": (8, 43, 3, 83, 1),
    "despiked local maps": (22, 48, 10, 698, 12),
    "lag map": (9, 48, 8, 306, 10),
    "pint": (23, 32, 23, 1104, 102),
    "compare": (4, 97, 24, 1118, 166),
    "glm": (0, 12, 4, 101, 32),
    "glm, 128 permutations": (1, 11, 2, 143, 4),
    "glm, 128 of the wild bootstrap": (0, 29, 2, 223, 4),
    "glm, robust": (1, 38, 6, 209, 44),
    "predict svr": (0, 1260, 26, 193, 4736),
    "predict krr": (0, 7, 4, 200, 9),
    "predict cpm": (0, 188, 11, 131, 83),
}
ON_GPU = {"device": "cuda", "workers": 1}


def check(name, work):
    with emulator.emulated():
        get_backend("cuda")
        emulator.launches.clear()
        emulator.traffic.clear()
        assert not getattr(work(), "failed", 0)
    operations, waits, up, down = map(
        emulator.traffic.__getitem__, ("operations", "waits", "up", "down")
    )
    used = emulator.launches.total(), operations, waits, -(-up // 1000), -(-down // 1000)
    print(f'\n    "{name}": {used},')
    assert all(0.8 * most <= count <= most for count, most in zip(used, BUDGETS[name], strict=True))


def test_commands_on_a_scan(study):
    scan = study.root, study.folder / "maps"
    check("run", lambda: study.run(device="cuda"))
    check("a second strategy", lambda: study.run(device="cuda", denoise="9p"))
    check("eigenvariates", lambda: study.run(device="cuda", aggregate="eigen", level="voxel"))
    gpufc.ingest(study.root, store := study.folder / "scans.zarr", workers=1)
    check("run from a store", lambda: study.run(input=store, out=scan[1], device="cuda"))
    seed = {"seed": f"{study.atlas}:1", "denoise": study.strategy(fwhm_mm=6)}
    check("smoothed seed maps", lambda: gpufc.seed(*scan, **seed, **ON_GPU))
    check("dense connectome", lambda: gpufc.seed(*scan, dense=True, **ON_GPU))
    check("lag between parcels", lambda: gpufc.lag(study.out, study.out, **ON_GPU))
    check("despiked local maps", lambda: gpufc.local(*scan, denoise="linc", **ON_GPU))
    check("lag map", lambda: gpufc.lag(*scan, voxels=True, **ON_GPU))


def test_pint(tmp_path):
    brain = Brain(tmp_path)
    scan = surfaces.save_dtseries(tmp_path / "sub-1.dtseries.nii", brain.simulate(0)[0])
    check("pint", lambda: brain.run(scan, device="cuda"))


def test_commands_on_a_cohort(copy_of_demo):
    people = copy_of_demo / "sourcedata/simulated/participants.tsv"
    given = {"out": copy_of_demo, "participants": people, "variant": "36p", "device": "cuda"}
    check("compare", lambda: gpufc.compare(**given))
    check("glm", lambda: gpufc.glm(formula="age + sex", test="age", **given))
    model = {"formula": "age + sex", "test": "age", "permutations": 128, "workers": 1}
    check("glm, 128 permutations", lambda: gpufc.glm(**model, **given))
    check("glm, 128 of the wild bootstrap", lambda: gpufc.glm(**model, **given, robust=True))
    check("glm, robust", lambda: gpufc.glm(formula="age + sex", test="age", robust=True, **given))
    given |= {"target": "age", "workers": 1}
    svr = {"kernel": "linear", "features": 20, "permutations": 10}
    check("predict svr", lambda: gpufc.predict(**given, **svr))
    check("predict krr", lambda: gpufc.predict(**given, model="krr", repeats=1))
    check("predict cpm", lambda: gpufc.predict(**given, model="cpm", permutations=99))
