"""Every kernel compiles under NVRTC as CuPy would compile it, and stays within registers."""

import re
from dataclasses import dataclass

import pytest
from cuda.bindings import nvrtc

from gpufc.backend.cuda import table
from gpufc.backend.cuda.denoise import Plan

ARCHITECTURES = (70, 80, 90, 100)
FILES = sorted({kernel.file for kernel in table.KERNELS.values()})
ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")


class CompileError(Exception):
    pass


@dataclass
class Usage:
    registers: int
    local_bytes: int  # stack and spills
    spilled_bytes: int
    shared_bytes: int


def succeeded(result):
    status, *values = result
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, status
    return values[0] if values else None


def compile_kernels(source, names, architecture, *extra):
    """Return what ptxas reports for each name. A warning is an error."""
    # A result from NVRTC's cache would come without ptxas's report.
    options = (*table.OPTIONS, *ADDED_BY_CUPY, f"-arch=sm_{architecture}", "--no-cache", *extra)
    options = [option.encode() for option in (*options, "--ptxas-options=-v")]
    program = succeeded(nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], []))
    try:
        for name in names:
            succeeded(nvrtc.nvrtcAddNameExpression(program, name.encode()))
        [status] = nvrtc.nvrtcCompileProgram(program, len(options), options)
        buffer = b" " * succeeded(nvrtc.nvrtcGetProgramLogSize(program))
        succeeded(nvrtc.nvrtcGetProgramLog(program, buffer))
        log = buffer.decode()
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS or "warning #" in log:
            raise CompileError(log)
        assert succeeded(nvrtc.nvrtcGetCUBINSize(program)) > 0
        lowered = [succeeded(nvrtc.nvrtcGetLoweredName(program, name.encode())) for name in names]
    finally:
        nvrtc.nvrtcDestroyProgram(program)
    reports = dict(part.split("'", 1) for part in log.split("Compiling entry function '")[1:])
    assert len(reports) == len(names), "a kernel is missing from the table"
    return {name: usage(reports[low.decode()]) for name, low in zip(names, lowered, strict=True)}


def usage(report):
    def total(what):
        return sum(map(int, re.findall(rf"(\d+) {what}", report)))

    assert "bytes stack frame" in report and "bytes spill stores" in report, report
    spilled = total("bytes spill")
    local = total("bytes stack frame") + spilled
    return Usage(total("registers"), local, spilled, total("bytes smem"))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("file", FILES)
def test_kernels_compile_without_local_memory(file, architecture):
    compiled = compile_kernels(table.source(file), table.instantiations(file), architecture)
    for name, used in compiled.items():
        assert used.registers > 0, name
        assert used.local_bytes == 0, name
        assert used.shared_bytes < 48 * 1024, name
        if file == "lags.cu":  # two of its blocks must fit a multiprocessor
            assert 2 * 256 * used.registers <= 2**16 and 2 * used.shared_bytes <= 2**16, name


def test_the_table_has_every_kernel_with_its_signature():
    declaration = re.compile(
        r"(?:template <([^>]*)>\s*)?__global__ void\s+(?:__launch_bounds__\(.*?\)\s*)?"
        r"(\w+)\(([^)]*)\)"
    )
    assert sorted(path.name for path in table.folder().glob("*.cu")) == FILES
    found = {}
    for file in FILES:
        for template, name, signature in declaration.findall(table.source(file)):
            words = [word for word in signature.split() if word not in ("const", "__restrict__")]
            found[name] = (file, " ".join(words), re.findall(r"\w+ (\w+)", template))
    assert found == {
        k.name: (k.file, k.signature, list(k.template)) for k in table.KERNELS.values()
    }


def test_plans_have_the_same_fields_on_both_sides():
    body = re.search(r"enum PlanField \{(.*?)\};", table.source("filter.cu"), re.DOTALL)[1]
    assert tuple(name.lower() for name in re.findall(r"^ +(\w+),", body, re.M)) == Plan._fields


def test_what_only_nvcc_knows_is_refused():
    with pytest.raises(CompileError, match="INFINITY"):
        compile_kernels("__global__ void k(float* x) { *x = INFINITY; }", ["k"], 80)


def test_spills_are_seen():
    source, name = table.source("filter.cu"), "zero_phase<10>"
    assert compile_kernels(source, [name], 80, "--maxrregcount=32")[name].spilled_bytes > 0


def test_a_stack_and_shared_memory_are_seen():
    source = """__global__ void k(int* x) {
        __shared__ int common[1000];
        int own[500];
        for (int i = 0; i < 500; ++i) own[i] = x[i];
        common[threadIdx.x] = own[x[threadIdx.x]];
        __syncthreads();
        x[threadIdx.x] = common[x[0]];
    }"""
    used = compile_kernels(source, ["k"], 80)["k"]
    assert (used.local_bytes, used.shared_bytes) == (2000, 4000)


if __name__ == "__main__":  # the figures in docs/performance.md
    for file in FILES:
        for name, used in compile_kernels(
            table.source(file), table.instantiations(file), 80
        ).items():
            print(name, used)
