"""`gpufc doctor`: what is installed, and whether each kernel gives the right numbers here."""

import platform
from dataclasses import dataclass, field
from importlib import metadata
from typing import Annotated

from gpufc.backend import choose_device, get_backend, has_cuml, machine
from gpufc.backend.selftest import Check, self_test
from gpufc.backend.speedtest import speed_test
from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command
from gpufc.commands.common.parameters import Option
from gpufc.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "nibabel", "isal", "imagecodecs", "zarr", "distributed")
_GPU_PACKAGES = ("cupy", "cuml")


@dataclass(frozen=True)
class DoctorReport:
    facts: list[tuple[str, str]]
    checks: dict[str, list[Check]]  # by device
    seconds: dict[str, dict[str, float]] = field(default_factory=dict)  # by device and operation

    @property
    def passed(self) -> bool:
        return all(check.passed for checks in self.checks.values() for check in checks)


@command()
def doctor(
    *,
    device: shared.Device = shared.DEFAULT_DEVICE,
    speed: Annotated[bool, Option("Also time each operation, in about a minute.")] = False,
) -> DoctorReport:
    """Test the CPU, and the GPU too if `device` leads to one."""
    chosen, why = choose_device(device)
    installed = {
        d.name.lower().replace("_", "-"): d.version for d in metadata.distributions() if d.name
    }
    facts = [
        ("gpufc", __version__),
        ("Python", f"{platform.python_version()} on {platform.platform()}"),
        ("CPU", f"{machine.cores()} cores, {machine.memory_bytes() / 1e9:.1f} GB free"),
        ("Device", why),
        *((name, installed.get(name, "not installed")) for name in _PACKAGES),
    ]
    for name in _GPU_PACKAGES:  # their distributions carry the CUDA version, as in cupy-cuda12x
        builds = [
            f"{v} ({n})" for n, v in installed.items() if n == name or n.startswith(f"{name}-cu")
        ]
        facts.append((name, ", ".join(builds) or "not installed"))
    checks = {
        name: self_test(get_backend(name), svr=name == "cpu" or has_cuml())
        for name in dict.fromkeys(["cpu", chosen])
    }
    sound = [name for name in checks if all(check.passed for check in checks[name])]
    seconds = {name: speed_test(get_backend(name)) for name in sound if speed}
    return DoctorReport(facts, checks, seconds)
