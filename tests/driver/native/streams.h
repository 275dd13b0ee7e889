// Work runs as late as it may, so that a missing wait gives wrong numbers every time.
#pragma once

#include <functional>

#include "state.h"

namespace simulated {

void enqueue(cudaStream_t stream, std::function<void()> work);
// The host waits, and this is counted if there was anything to wait for.
void wait_for_stream(cudaStream_t stream);
void wait_for_device();
// Run all that is queued, without counting a wait.
void drain_streams();

}  // namespace simulated
