// What Python calls besides CUDA. None of it counts as a first CUDA call.
#include "memory.h"
#include "state.h"
#include "streams.h"

using namespace simulated;

extern "C" {

int simulated_is_idle() {
    return state.is_idle;
}

void simulated_set_idle(int is_idle) {
    std::lock_guard guard(state.lock);
    drain_streams();  // so that earlier work is neither lost nor paid for while idle
    state.is_idle = is_idle;
}

void simulated_drain() {
    std::lock_guard guard(state.lock);
    drain_streams();
}

void simulated_count(const char* counter, double amount) {
    std::lock_guard guard(state.lock);
    state.counters[counter] += amount;
}

// Return a line of name, tab and value for each counter. It lasts until the thread's next call.
const char* simulated_counters() {
    std::lock_guard guard(state.lock);
    thread_local std::string lines;
    lines.clear();
    for (const auto& [name, value] : state.counters)
        lines += name + "\t" + std::to_string(value) + "\n";
    return lines.c_str();
}

void simulated_reset_counters() {
    std::lock_guard guard(state.lock);
    state.counters.clear();
    raise_memory_peaks();
}

}  // extern "C"
