// The process's CUDA state, and the way into each call.
#pragma once

#include <cuda_runtime_api.h>

#include <chrono>
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "device.h"

namespace simulated {

struct Settings {
    int gpus;
    u64 memory_bytes;
    int multiprocessors;
    int architecture;
    int fp64_ratio;
    bool is_exclusive;
    bool is_eager;
    bool is_backwards;
    std::string node;  // empty if the process is a node of its own
};

struct State {
    std::recursive_mutex lock;
    int pid = 0;  // of the process that made the first call
    Settings settings;
    std::vector<int> visible;  // the node's numbers for the GPUs that this process sees
    bool has_context = false;
    bool is_idle = false;
    cudaError_t fault = cudaSuccess;  // sticky: after a kernel's fault, every call fails
    std::map<std::string, double> counters;
};

// Never destroyed, since CuPy frees memory while the process ends.
inline State& state = *new State;

cudaError_t initialise();
cudaError_t make_context();
void report_fault(int code, const std::string& what);
void raise_peak(const char* counter, u64 bytes);

// Adds the length of its life to a counter.
class Stopwatch {
  public:
    explicit Stopwatch(const char* counter) : counter(counter) {}

    ~Stopwatch() {
        state.counters[counter] += std::chrono::duration<double>(Clock::now() - start).count();
    }

  private:
    using Clock = std::chrono::steady_clock;
    const char* counter;
    Clock::time_point start = Clock::now();
};

}  // namespace simulated

// Each call starts with one of these, which holds the lock until it returns.
#define ENTER_AFTER(prepare)                      \
    std::lock_guard guard(simulated::state.lock); \
    if (cudaError_t error = prepare())            \
        return error
#define ENTER_WITHOUT_CONTEXT ENTER_AFTER(simulated::initialise)
#define ENTER ENTER_AFTER(simulated::make_context)
