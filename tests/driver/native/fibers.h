// Running a kernel. Blocks run one after another, and a block's threads are fibers.
#pragma once

#include "state.h"

namespace simulated {

constexpr int WARP = 32;
constexpr int MOST_THREADS = 1024;

struct Function {
    const Kernel* kernel;
    std::string name;
};

struct Launch {
    const Function* function;
    dim3 grid;
    dim3 block;
    u32 shared_bytes;  // static and dynamic
    std::vector<std::vector<char>> arguments;
};

void run_grid(const Launch& launch);

}  // namespace simulated
