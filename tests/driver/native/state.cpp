// The first call, which reads the environment, and the making of the context.
#include "state.h"

#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>

#include "memory.h"
#include "node.h"

namespace simulated {

static long number_from(const char* variable, long otherwise) {
    const char* text = getenv(variable);
    return text && *text ? atol(text) : otherwise;
}

static Settings read_settings() {
    Settings settings;
    settings.gpus = number_from("SIMULATED_GPUS", 1);
    settings.memory_bytes = number_from("SIMULATED_GPU_MB", 40960) << 20;
    settings.multiprocessors = number_from("SIMULATED_GPU_MULTIPROCESSORS", 108);
    settings.architecture = number_from("SIMULATED_GPU_ARCHITECTURE", 80);
    settings.fp64_ratio = number_from("SIMULATED_GPU_FP64_RATIO", 2);
    settings.is_exclusive = number_from("SIMULATED_GPU_EXCLUSIVE", 0);
    settings.is_eager = number_from("SIMULATED_GPU_EAGER", 0);
    settings.is_backwards = number_from("SIMULATED_GPU_BACKWARDS", 0);
    if (const char* node = getenv("SIMULATED_GPU_NODE"))
        settings.node = node;
    return settings;
}

cudaError_t initialise() {
    if (!state.pid) {
        // NVIDIA's driver reads CUDA_VISIBLE_DEVICES once, at the first call of any kind.
        state.pid = getpid();
        state.settings = read_settings();
        state.visible = visible_gpus(getenv("CUDA_VISIBLE_DEVICES"));
    }
    if (state.pid != getpid())
        return cudaErrorInitializationError;  // CUDA does not survive a fork
    return state.visible.empty() ? cudaErrorNoDevice : cudaSuccess;
}

cudaError_t make_context() {
    if (cudaError_t error = initialise())
        return error;
    if (state.has_context)
        return state.fault;
    if (!map_arena())
        return cudaErrorInitializationError;
    if (cudaError_t error = join_gpu(state.visible[0]))
        return error;
    state.has_context = true;
    return cudaSuccess;
}

void report_fault(int code, const std::string& what) {
    fprintf(stderr, "Simulated GPU: %s\n", what.c_str());
    state.fault = cudaError_t(code);
}

void raise_peak(const char* counter, u64 bytes) {
    double& peak = state.counters[counter];
    peak = std::max<double>(peak, bytes);
}

}  // namespace simulated
