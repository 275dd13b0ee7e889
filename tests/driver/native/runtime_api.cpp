// The runtime API's errors, versions and devices. Memory and streams have their own files.
#include <cstring>

#include "fibers.h"
#include "node.h"
#include "state.h"

using namespace simulated;

static bool is_visible(int device) {
    return device >= 0 && device < int(state.visible.size());
}

static int attribute_of(int gpu, cudaDeviceAttr attribute) {
    const Settings& settings = state.settings;
    switch (attribute) {
        case cudaDevAttrMaxThreadsPerBlock:
        case cudaDevAttrMaxBlockDimX:
        case cudaDevAttrMaxBlockDimY:
            return MOST_THREADS;
        case cudaDevAttrMaxBlockDimZ:
            return 64;
        case cudaDevAttrMaxGridDimX:
            return 0x7fffffff;
        case cudaDevAttrMaxGridDimY:
        case cudaDevAttrMaxGridDimZ:
            return 65535;
        case cudaDevAttrMaxSharedMemoryPerBlock:
            return MOST_SHARED_BYTES;
        case cudaDevAttrWarpSize:
            return WARP;
        case cudaDevAttrMultiProcessorCount:
            return settings.multiprocessors;
        case cudaDevAttrMaxThreadsPerMultiProcessor:
            return 2048;
        case cudaDevAttrComputeMode:
            return settings.is_exclusive ? cudaComputeModeExclusiveProcess : cudaComputeModeDefault;
        case cudaDevAttrUnifiedAddressing:
            return 1;
        case cudaDevAttrComputeCapabilityMajor:
            return settings.architecture / 10;
        case cudaDevAttrComputeCapabilityMinor:
            return settings.architecture % 10;
        case cudaDevAttrSingleToDoublePrecisionPerfRatio:
            return settings.fp64_ratio;
        case cudaDevAttrPciBusId:
            return gpu + 1;
        default:
            return 0;
    }
}

extern "C" {

const char* cudaGetErrorName(cudaError_t error) {
#define NAMED(code) {code, #code}
    static const std::pair<cudaError_t, const char*> names[] = {
        NAMED(cudaSuccess),
        NAMED(cudaErrorInvalidValue),
        NAMED(cudaErrorMemoryAllocation),
        NAMED(cudaErrorInitializationError),
        NAMED(cudaErrorDevicesUnavailable),
        NAMED(cudaErrorNoDevice),
        NAMED(cudaErrorInvalidDevice),
        NAMED(cudaErrorInvalidKernelImage),
        NAMED(cudaErrorSymbolNotFound),
        NAMED(cudaErrorIllegalAddress),
        NAMED(cudaErrorLaunchTimeout),
        NAMED(cudaErrorAssert),
        NAMED(cudaErrorIllegalInstruction),
        NAMED(cudaErrorMisalignedAddress),
    };
#undef NAMED
    for (auto [code, name] : names)
        if (code == error)
            return name;
    return "cudaErrorUnknown";
}

const char* cudaGetErrorString(cudaError_t error) {
    return cudaGetErrorName(error);
}

cudaError_t cudaGetLastError() {
    return state.fault;
}

cudaError_t cudaDriverGetVersion(int* version) {
    *version = CUDART_VERSION;
    return cudaSuccess;
}

cudaError_t cudaRuntimeGetVersion(int* version) {
    return cudaDriverGetVersion(version);
}

cudaError_t cudaGetDeviceCount(int* count) {
    ENTER_WITHOUT_CONTEXT;
    *count = state.visible.size();
    return cudaSuccess;
}

cudaError_t cudaGetDevice(int* device) {
    ENTER_WITHOUT_CONTEXT;
    *device = 0;
    return cudaSuccess;
}

// Only the first visible GPU can compute. As in CUDA 12, choosing it makes its context.
cudaError_t cudaSetDevice(int device) {
    ENTER_WITHOUT_CONTEXT;
    return device == 0 ? make_context() : cudaErrorInvalidDevice;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device) {
    ENTER_WITHOUT_CONTEXT;
    if (!is_visible(device))
        return cudaErrorInvalidDevice;
    *value = attribute_of(state.visible[device], attribute);
    return cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device) {
    ENTER_WITHOUT_CONTEXT;
    if (!is_visible(device))
        return cudaErrorInvalidDevice;
    int gpu = state.visible[device];
    *properties = {};
    strcpy(properties->name, "PTX on the CPU");
    properties->uuid = uuid_of(gpu);
    properties->totalGlobalMem = state.settings.memory_bytes;
    properties->pciBusID = attribute_of(gpu, cudaDevAttrPciBusId);
    properties->major = attribute_of(gpu, cudaDevAttrComputeCapabilityMajor);
    properties->minor = attribute_of(gpu, cudaDevAttrComputeCapabilityMinor);
    properties->warpSize = attribute_of(gpu, cudaDevAttrWarpSize);
    properties->multiProcessorCount = attribute_of(gpu, cudaDevAttrMultiProcessorCount);
    properties->computeMode = attribute_of(gpu, cudaDevAttrComputeMode);
    return cudaSuccess;
}

}  // extern "C"
