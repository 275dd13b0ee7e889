// The node's GPUs, and what the processes on one of them share.
#pragma once

#include "state.h"

namespace simulated {

cudaUUID_t uuid_of(int gpu);
// Return the GPUs that a value of CUDA_VISIBLE_DEVICES names. Null names them all.
std::vector<int> visible_gpus(const char* list);

cudaError_t join_gpu(int gpu);
u64 bytes_held_by_others();
// Make this process's share that many bytes, unless the others leave too little.
bool grow_share(u64 bytes);
void shrink_share(u64 bytes);

}  // namespace simulated
