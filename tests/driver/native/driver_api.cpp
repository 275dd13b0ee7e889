// The driver API: modules and launches. Its error codes have the same numbers as the runtime's.
#include <dlfcn.h>

#include "fibers.h"
#include "state.h"
#include "streams.h"
#include "translation.h"

using namespace simulated;

// From CUfunction_attribute.
enum { MAX_THREADS_PER_BLOCK = 0, SHARED_SIZE_BYTES = 1, NUM_REGS = 4 };

static bool is_within_limits(const Launch& launch) {
    dim3 grid = launch.grid;
    dim3 block = launch.block;
    u64 threads = u64(block.x) * block.y * block.z;
    if (!grid.x || !grid.y || !grid.z || !threads)
        return false;
    if (grid.x > 0x7fffffff || grid.y > 65535 || grid.z > 65535 || block.z > 64)
        return false;
    if (threads > launch.function->kernel->most_threads)
        return false;
    return launch.shared_bytes <= MOST_SHARED_BYTES;
}

extern "C" {

int cuInit(unsigned) {
    ENTER_WITHOUT_CONTEXT;
    return cudaSuccess;
}

int cuDriverGetVersion(int* version) {
    return cudaDriverGetVersion(version);
}

int cuGetErrorName(int error, const char** name) {
    *name = cudaGetErrorName(cudaError_t(error));
    return cudaSuccess;
}

int cuGetErrorString(int error, const char** text) {
    return cuGetErrorName(error, text);
}

// NVRTC 12.9 opens any libcuda.so.1 that it finds, and crashes unless this exists.
int cuGetExportTable(void** table, void*) {
    *table = nullptr;
    return cudaErrorNotSupported;
}

int cuCtxGetCurrent(void** context) {
    *context = state.has_context ? &state : nullptr;
    return cudaSuccess;
}

int cuCtxGetDevice(int* device) {
    *device = 0;
    return cudaSuccess;
}

int cuModuleLoadData(void** module, const char* ptx) {
    ENTER;
    Stopwatch stopwatch("seconds translating");
    state.counters["modules"]++;
    *module = load_ptx(ptx);
    return *module ? cudaSuccess : cudaErrorInvalidKernelImage;
}

// The module stays, since its kernels may still be queued.
int cuModuleUnload(void*) {
    return cudaSuccess;
}

int cuModuleGetFunction(Function** function, void* module, const char* name) {
    std::string symbol = std::string("kernel_") + name;
    auto kernel = (const Kernel*)dlsym(module, symbol.c_str());
    if (!kernel)
        return cudaErrorSymbolNotFound;
    *function = new Function{kernel, name};
    return cudaSuccess;
}

int cuFuncGetAttribute(int* value, int attribute, const Function* function) {
    *value = 0;
    if (attribute == MAX_THREADS_PER_BLOCK)
        *value = function->kernel->most_threads;
    else if (attribute == SHARED_SIZE_BYTES)
        *value = function->kernel->static_shared_bytes;
    else if (attribute == NUM_REGS)
        *value = 32;
    return cudaSuccess;
}

int cuLaunchKernel(
    const Function* function,
    u32 grid_x, u32 grid_y, u32 grid_z,
    u32 block_x, u32 block_y, u32 block_z,
    u32 dynamic_shared_bytes, cudaStream_t stream, char** arguments, void**
) {
    ENTER;
    const Kernel* kernel = function->kernel;
    Launch launch = {
        .function = function,
        .grid = {grid_x, grid_y, grid_z},
        .block = {block_x, block_y, block_z},
        .shared_bytes = kernel->static_shared_bytes + dynamic_shared_bytes,
    };
    if (!is_within_limits(launch))
        return cudaErrorInvalidValue;
    // The caller may overwrite its arguments before the kernel runs.
    for (u32 i = 0; i < kernel->parameters; i++)
        launch.arguments.emplace_back(arguments[i], arguments[i] + kernel->parameter_bytes[i]);
    state.counters["launches"]++;
    state.counters["launches of " + function->name]++;
    state.counters["blocks of " + function->name] += double(grid_x) * grid_y * grid_z;
    enqueue(stream, [launch = std::move(launch)] { run_grid(launch); });
    return state.fault;
}

}  // extern "C"
