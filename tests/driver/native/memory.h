// Device memory and pinned memory.
#pragma once

#include "state.h"

namespace simulated {

bool map_arena();
// Whether all the bytes are within one allocation.
bool is_on_device(const void* start, u64 bytes = 1);
// Bring the shadow up to date, before a kernel reads it.
void mark_new_allocations();
void raise_memory_peaks();

}  // namespace simulated
