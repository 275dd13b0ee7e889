// From PTX to a loaded shared object.
#pragma once

namespace simulated {

// Return a handle for dlsym, or null after printing why there is none.
void* load_ptx(const char* ptx);

}  // namespace simulated
