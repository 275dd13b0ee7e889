// Allocations and copies.
#include "memory.h"

#include <sys/mman.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <set>

#include "node.h"
#include "streams.h"

namespace simulated {

constexpr u64 PAGE = 4096;
constexpr u64 FIRST_ADDRESS = ARENA + PAGE;
constexpr u64 LARGEST_IDLE_DOWNLOAD = 1 << 20;

struct Allocations {
    std::map<u64, u64> sizes;  // by address
    u64 bytes = 0;

    void add(u64 address, u64 size) {
        sizes[address] = size;
        bytes += size;
    }

    u64 remove(u64 address) {
        u64 size = sizes.extract(address).mapped();
        bytes -= size;
        return size;
    }

    bool contain(const void* start, u64 size) const {
        auto after = sizes.upper_bound(u64(start));
        if (after == sizes.begin())
            return false;
        auto [address, allocated] = *std::prev(after);
        return u64(start) + size <= address + allocated;
    }
};

static auto& on_device = *new Allocations;
static auto& pinned = *new Allocations;
// Allocations enter the shadow only when a kernel runs, so that idle ones cost nothing.
static auto& unmarked = *new std::set<u64>;

static u64 round_up(u64 x, u64 unit) {
    return (x + unit - 1) / unit * unit;
}

// An empty granule follows each allocation, so that an overrun does not land in the next.
static u64 footprint(u64 size) {
    return round_up(size, GRANULE) + GRANULE;
}

// Return the first gap that is large enough at or after a free address, or 0.
static u64 find_gap(u64 address, u64 size) {
    auto next = on_device.sizes.lower_bound(address);
    for (; next != on_device.sizes.end() && address + footprint(size) > next->first; ++next)
        address = next->first + footprint(next->second);
    return address + footprint(size) <= ARENA + ARENA_BYTES ? address : 0;
}

// Addresses are reused only after a lap of the arena, so that a use after free is a fault.
static u64 choose_address(u64 size) {
    static u64 cursor = FIRST_ADDRESS;
    u64 address = find_gap(cursor, size);
    if (!address)
        address = find_gap(FIRST_ADDRESS, size);
    if (address)
        cursor = address + footprint(size);
    return address;
}

// Give the system back the whole pages of a range.
static void release_pages(u64 start, u64 size) {
    u64 first = round_up(start, PAGE);
    u64 end = (start + size) / PAGE * PAGE;
    if (end > first)
        madvise((void*)first, end - first, MADV_DONTNEED);
}

static u16* shadow_of(u64 address) {
    return SHADOW + (address - ARENA) / GRANULE;
}

void mark_new_allocations() {
    for (u64 address : unmarked) {
        u64 size = on_device.sizes.at(address);
        u16* last = std::fill_n(shadow_of(address), size / GRANULE, GRANULE);
        *last = size % GRANULE;
    }
    unmarked.clear();
}

static void unmark(u64 address, u64 size) {
    if (unmarked.erase(address))
        return;
    u64 shadow_bytes = (size / GRANULE + 1) * sizeof(u16);
    memset(shadow_of(address), 0, shadow_bytes);
    release_pages(u64(shadow_of(address)), shadow_bytes);
}

bool map_arena() {
    int access = PROT_READ | PROT_WRITE;
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED_NOREPLACE;
    static void* arena = mmap((void*)ARENA, ARENA_BYTES + SHADOW_BYTES, access, flags, -1, 0);
    if (arena != (void*)ARENA)
        fprintf(stderr, "Simulated GPU: cannot reserve addresses for device memory\n");
    return arena == (void*)ARENA;
}

bool is_on_device(const void* start, u64 bytes) {
    return on_device.contain(start, bytes);
}

void raise_memory_peaks() {
    raise_peak("peak bytes", on_device.bytes);
    raise_peak("peak pinned bytes", pinned.bytes);
}

static cudaMemcpyKind kind_of_copy(bool from_device, bool to_device) {
    if (from_device)
        return to_device ? cudaMemcpyDeviceToDevice : cudaMemcpyDeviceToHost;
    return to_device ? cudaMemcpyHostToDevice : cudaMemcpyHostToHost;
}

static void enqueue_copy(cudaStream_t stream, void* to, const void* from, u64 size) {
    enqueue(stream, [=] {
        Stopwatch stopwatch("seconds copying");
        memmove(to, from, size);
    });
}

// CUDA has read pageable memory by the time that the call returns.
static void enqueue_staged_copy(cudaStream_t stream, void* to, const void* from, u64 size) {
    Stopwatch stopwatch("seconds copying");
    enqueue(stream, [to, staged = std::string((const char*)from, size)] {
        memcpy(to, staged.data(), staged.size());
    });
}

}  // namespace simulated

using namespace simulated;

extern "C" {

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
    ENTER;
    state.counters["memory queries"]++;
    *total = state.settings.memory_bytes;
    *free = *total - std::min<u64>(*total, on_device.bytes + bytes_held_by_others());
    return cudaSuccess;
}

cudaError_t cudaMalloc(void** pointer, size_t size) {
    ENTER;
    *pointer = nullptr;
    if (!size)
        return cudaSuccess;
    u64 address = size <= state.settings.memory_bytes ? choose_address(size) : 0;
    if (!address || !grow_share(on_device.bytes + size))
        return cudaErrorMemoryAllocation;
    *pointer = (void*)address;
    on_device.add(address, size);
    unmarked.insert(address);
    state.counters["allocations"]++;
    raise_memory_peaks();
    if (!state.is_idle) {
        // NaN as a float and -1 as an integer, so that reading what was never written shows.
        Stopwatch stopwatch("seconds copying");
        memset(*pointer, 0xff, size);
    }
    return cudaSuccess;
}

cudaError_t cudaFree(void* pointer) {
    ENTER;
    u64 address = u64(pointer);
    if (!address)
        return cudaSuccess;
    if (!on_device.sizes.count(address))
        return cudaErrorInvalidValue;
    wait_for_device();
    u64 size = on_device.remove(address);
    unmark(address, size);
    release_pages(address, size);
    shrink_share(on_device.bytes);
    return state.fault;
}

cudaError_t cudaHostAlloc(void** pointer, size_t size, unsigned) {
    ENTER;
    *pointer = aligned_alloc(GRANULE, round_up(size, GRANULE));
    if (!*pointer)
        return cudaErrorMemoryAllocation;
    pinned.add(u64(*pointer), size);
    raise_memory_peaks();
    return cudaSuccess;
}

cudaError_t cudaFreeHost(void* pointer) {
    ENTER;
    if (!pinned.sizes.count(u64(pointer)))
        return pointer ? cudaErrorInvalidValue : cudaSuccess;
    wait_for_device();
    pinned.remove(u64(pointer));
    free(pointer);
    return state.fault;
}

cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* attributes, const void* pointer) {
    ENTER;
    *attributes = {};
    attributes->devicePointer = (void*)pointer;
    if (is_on_device(pointer))
        attributes->type = cudaMemoryTypeDevice;
    else if (pinned.contain(pointer, 1))
        attributes->type = cudaMemoryTypeHost;
    return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(
    void* to, const void* from, size_t size, cudaMemcpyKind kind, cudaStream_t stream
) {
    ENTER;
    if (!size)
        return cudaSuccess;
    bool from_device = is_on_device(from, size);
    bool to_device = is_on_device(to, size);
    if (kind != cudaMemcpyDefault && kind != kind_of_copy(from_device, to_device))
        return cudaErrorInvalidValue;
    state.counters["copies"]++;
    state.counters[!from_device ? "bytes up" : to_device ? "bytes across" : "bytes down"] += size;

    if (!from_device && !pinned.contain(from, size) && !state.is_idle)
        enqueue_staged_copy(stream, to, from, size);
    else
        enqueue_copy(stream, to, from, size);
    // Small results steer the host, as counts and flags, so they should not be left to chance.
    if (state.is_idle && !to_device && size <= LARGEST_IDLE_DOWNLOAD)
        memset(to, 0, size);
    // A copy to pageable memory is never asynchronous.
    if (!to_device && !pinned.contain(to, size))
        wait_for_stream(stream);
    return state.fault;
}

cudaError_t cudaMemcpy(void* to, const void* from, size_t size, cudaMemcpyKind kind) {
    if (cudaError_t error = cudaMemcpyAsync(to, from, size, kind, nullptr))
        return error;
    return cudaStreamSynchronize(nullptr);
}

cudaError_t cudaMemsetAsync(void* pointer, int value, size_t size, cudaStream_t stream) {
    ENTER;
    if (size && !is_on_device(pointer, size))
        return cudaErrorInvalidValue;
    enqueue(stream, [=] { memset(pointer, value, size); });
    return state.fault;
}

cudaError_t cudaMemset(void* pointer, int value, size_t size) {
    return cudaMemsetAsync(pointer, value, size, nullptr);
}

}  // extern "C"
